"""The event messages of ROS 1 and ROS 2, read straight into arrays.

rosbags would make a Python object of each event of an EventArray, which takes microseconds apiece.
"""

from dataclasses import dataclass

import numpy as np

from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.prophesee import evt3
from esl_jax.formats.events.prophesee.words import Counter

ARRAY_TYPES = {f"{package}/msg/EventArray" for package in ("dvs_msgs", "prophesee_event_msgs", "dv_ros_msgs")}
PACKET_TYPES = {"event_camera_msgs/msg/EventPacket", "event_array_msgs/msg/EventArray"}
ENCODINGS = ("array", "evt3", "mono", "trigger", "libcaer", "libcaer_cmp")


@dataclass(frozen=True)
class Message:
    size: tuple[int, int]  # (width, height)
    encoding: str  # "array" for a list of events
    payload: bytes  # an array's events are laid out as in ROS 1
    base_ns: int = 0
    number: int | None = None  # the driver counts its messages, except in ROS 2's arrays of events


class _Cursor:
    """Steps through a message. ROS 2 aligns each number to its size; ROS 1 packs them."""

    def __init__(self, data: bytes, ros2: bool) -> None:
        if ros2 and not data.startswith(b"\x00\x01"):
            raise ValueError("a message is not little-endian CDR")
        self._data, self._at, self._aligned = memoryview(data)[4 if ros2 else 0 :], 0, ros2

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._data):
            raise ValueError("a message is shorter than its type demands")
        return bytes(self._data[self._at - count : self._at])

    def last(self, count: int) -> bytes:
        """The message's final field. More than padding after it means that the type is not as assumed."""
        if len(self._data) - self._at - count > 7:
            raise ValueError("a message is longer than its type allows")
        return self.take(count)

    def number(self, width: int = 4) -> int:
        self._at += -self._at % width if self._aligned else 0
        return int.from_bytes(self.take(width), "little")


def parse_message(data: bytes, message_type: str, ros2: bool) -> Message:
    """Raises ValueError for one that does not fit its type."""
    cursor = _Cursor(data, ros2)
    number = None if ros2 else cursor.number()
    cursor.take(8)  # the header's stamp
    cursor.take(cursor.number())  # the frame's name
    height, width = cursor.number(), cursor.number()
    if message_type in ARRAY_TYPES:
        count = cursor.number()
        if not ros2 or not count:
            return Message((width, height), "array", cursor.last(13 * count), number=number)
        # The first event is packed. Each later one takes 16 bytes: a pad, x, y, two pads, time, polarity.
        first, later = cursor.take(13), np.frombuffer(cursor.last(16 * (count - 1)), np.uint8).reshape(-1, 16)
        return Message((width, height), "array", first + np.hstack([later[:, 1:5], later[:, 7:]]).tobytes())
    number, base_ns = cursor.number(8), cursor.number(8)
    encoding = cursor.take(cursor.number()).rstrip(b"\0").decode(errors="replace")
    if cursor.number(1) or base_ns >= 1 << 62:
        raise ValueError("a message is big-endian, or its time is out of range")
    return Message((width, height), encoding, cursor.last(cursor.number()), base_ns, number)


def after_gap(payload: bytes) -> bytes | None:
    """EVT3 words that follow lost ones, without those that need the lost time or row. None if all do."""
    words = np.frombuffer(payload, "<u2", len(payload) // 2)
    if not len(times := np.flatnonzero(words >> 12 == evt3.TIME_HIGH)):
        return None
    return (evt3.OTHER_ROW << 12).to_bytes(2, "little") + payload[2 * times[0] :]


def decode_message(message: Message) -> Chunk:
    """For every encoding but "evt3", whose state runs on from one message to the next."""
    if message.encoding == "array":
        rows = np.frombuffer(message.payload, [("x", "<u2"), ("y", "<u2"), ("t", "<u4", 2), ("on", "u1")])
        t_us = rows["t"][:, 0].astype(np.int64) * 1_000_000 + _nearest_us(rows["t"][:, 1].astype(np.int64))
        return Chunk(Events(t_us, rows["x"].copy(), rows["y"].copy(), rows["on"] != 0))
    if message.encoding == "libcaer_cmp":
        return _decode_columns(message)
    low, high = np.frombuffer(message.payload, "<u4").reshape(-1, 2).T
    if message.encoding == "libcaer":
        t_us = Counter(31, 1 << 30).extend(high & 0x7FFF_FFFF)[1:] + _nearest_us(message.base_ns)
        x, y = (low >> 17).astype(np.uint16), (low >> 2 & 0x7FFF).astype(np.uint16)
        return Chunk(Events(t_us, x, y, (low & 2) != 0))
    t_us, y, on = _nearest_us(low.astype(np.int64) + message.base_ns), high >> 16 & 0x7FFF, high >= 1 << 31
    if message.encoding == "trigger":
        return Chunk(Events.empty(), Triggers(t_us, on, y.astype(np.uint8)))
    return Chunk(Events(t_us, high.astype(np.uint16), y.astype(np.uint16), on))


def _decode_columns(message: Message) -> Chunk:
    """libcaer_cmp is EVT3 with other type numbers, x and y swapped, and times from the message's base."""
    kinds = np.full(16, 0xE, np.uint16)
    kinds[:6] = evt3.TIME_HIGH, evt3.TIME_LOW, evt3.ROW, evt3.EVENT, evt3.BASE, evt3.VECTOR_8
    words = np.frombuffer(b"\0\0" + message.payload, "<u2")  # led by a time of zero
    events = evt3.Evt3Decoder().decode((kinds[words >> 12] << 12 | words & 0xFFF).tobytes()).events
    return Chunk(Events(events.t_us + _nearest_us(message.base_ns), events.y, events.x, events.on))


def _nearest_us(t_ns: np.ndarray | int) -> np.ndarray:
    return np.asarray((t_ns + 500) // 1000)

"""ROS 1 and ROS 2 bags of event messages, through rosbags."""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from esl_jax.errors import EslError, require
from esl_jax.formats.events.contents import Contents, Hints, Reading, choose_topic, warn_cut_short
from esl_jax.formats.events.prophesee.evt3 import Evt3Decoder
from esl_jax.formats.events.prophesee.words import BLOCK_WORDS
from esl_jax.formats.events.ros.bag_messages import (
    ARRAY_TYPES,
    ENCODINGS,
    PACKET_TYPES,
    Message,
    after_gap,
    decode_message,
    parse_message,
)
from esl_jax.formats.events.ros.bag_readers import open_reader
from esl_jax.formats.events.ros.bag_salvage import Found, salvage
from esl_jax.formats.events.ros.lost_packets import LostPackets
from esl_jax.formats.events.unpacking import ZSTD_MAGIC, TooLargeError, unpack

_EVENT_TYPES = ARRAY_TYPES | PACKET_TYPES
_REPAIRS = {
    "ros1": "'rosbag reindex'",
    "folder": "'ros2 bag reindex', or give its .mcap or .db3 file itself",
    "mcap": "'mcap recover'",
    "sqlite": "sqlite3's .recover",
}


class _Bag:
    """The messages of a bag by its index or, where a cut has taken that, from its start."""

    def __init__(self, path: Path, storage: str) -> None:
        self.path, self._storage, self.ros2 = path, storage, storage != "ros1"
        require("rosbags.rosbag2", "files", f"Reading {path}")
        self.indexed = True
        with self.explained():
            try:
                with self._opened() as reader:
                    self.types = {c.topic: c.msgtype for c in reader.connections}
            except Exception:
                if storage not in ("ros1", "mcap"):
                    raise
                self.indexed = False
                self.types = {topic: kind for (topic, kind, _), _ in salvage(path, self.ros2)}

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Message, float]]:
        with self.explained():
            for (topic, kind, data), progress in self._all(topics):
                if topic in topics:
                    is_packed = self.ros2 and data[:4] == ZSTD_MAGIC
                    message = unpack(data, "zstd") if is_packed else bytes(data)
                    yield topic, parse_message(message, kind, self.ros2), progress

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except TooLargeError as error:
            raise error.explained(self.path, "write it again with smaller messages and chunks") from None
        except Exception as error:  # rosbags lets its codecs' and its database's own errors through
            raise EslError(
                f"{self.path} is a damaged or cut-short bag ({str(error)[:200] or type(error).__name__}). "
                f"Copy it again, or repair it with {_REPAIRS[self._storage]}."
            ) from error

    def _all(self, topics: Collection[str]) -> Iterator[tuple[Found, float]]:
        if not self.indexed:
            yield from salvage(self.path, self.ros2)
            return
        with self._opened() as reader:
            connections = [c for c in reader.connections if c.topic in topics]
            total = sum(c.msgcount for c in connections)
            for count, (connection, _, data) in enumerate(reader.messages(connections), 1):
                yield (connection.topic, connection.msgtype, data), count / max(total, count)

    def _opened(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.closing(open_reader(self.path, self._storage))


def open_bag(path: Path, storage: str, hints: Hints) -> Contents:
    """`storage` is "ros1", or ROS 2's "folder", "mcap" or "sqlite"."""
    if storage == "folder" and len(stores := [*path.glob("*.mcap"), *path.glob("*.db3")]) == 1:
        metadata = path / "metadata.yaml"
        if (
            not metadata.is_file() or b"zstd" not in metadata.read_bytes()
        ):  # else only it tells of compression
            path, storage = stores[0], "mcap" if stores[0].suffix == ".mcap" else "sqlite"
    bag = _Bag(path, storage)
    topics = [topic for topic, kind in bag.types.items() if kind in _EVENT_TYPES]
    firsts = {topic: first[1] for topic in topics if (first := next(bag.messages([topic]), None))}
    cameras = [topic for topic, message in firsts.items() if message.encoding != "trigger"]
    if not cameras:
        raise EslError(
            f"{path} holds no event messages{'' if bag.indexed else ' before it is cut short'} "
            f"(its topics: {', '.join(sorted(bag.types)[:20]) or 'none'}). "
            "Record a topic of event_camera_msgs/EventPacket or dvs_msgs/EventArray."
        )
    topic = choose_topic(path, cameras, hints.topic)
    node = topic.rpartition("/")[0]
    wanted = [
        topic,
        *(other for other in firsts if other not in cameras and other.rpartition("/")[0] == node),
    ]
    details: dict[str, Any] = {"topic": topic, "message_type": bag.types[topic]}

    def read() -> Reading:
        decoder, words = Evt3Decoder(), bytearray()
        packets, adrift = {name: LostPackets() for name in wanted}, False
        for name, message, progress in bag.messages(wanted):
            follows_gap = packets[name].follows_gap(message.number)
            if message.encoding not in ENCODINGS:
                raise EslError(
                    f"{path} holds events in the encoding {message.encoding[:20]!r}, which is not read. "
                    f"Record or convert them as one of {', '.join(ENCODINGS[1:])}."
                )
            if message.encoding != "evt3":
                with bag.explained():
                    chunk = decode_message(message)
                yield chunk, progress
                continue
            payload = after_gap(message.payload) if adrift or follows_gap else message.payload
            adrift = payload is None
            words += payload or b""  # messages are small: decode many at once
            if len(words) >= BLOCK_WORDS:
                yield decoder.decode(words), progress
                words = bytearray()
        yield decoder.decode(words), 1.0
        if firsts[topic].encoding == "evt3":
            details["skipped_words"] = decoder.skipped_words
        details["lost_packets"] = sum(counts.lost for counts in packets.values())
        for name, counts in packets.items():
            counts.warn(path, name)
        if not bag.indexed:
            warn_cut_short(path, "the index at its end is missing")

    size = firsts[topic].size
    return Contents("ROS 2 bag" if bag.ros2 else "ROS 1 bag", size if all(size) else None, read, details)

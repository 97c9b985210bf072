"""ROS 1 and ROS 2 bags of event messages, through rosbags."""

import contextlib
from collections.abc import Callable, Collection, Iterator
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
    decode_message,
    parse_message,
)
from esl_jax.formats.events.ros.bag_salvage import Found, salvage
from esl_jax.limits import MAX_MESSAGE_BYTES

_EVENT_TYPES = ARRAY_TYPES | PACKET_TYPES
_READERS = {
    "ros1": ("rosbags.rosbag1", "Reader"),
    "folder": ("rosbags.rosbag2", "Reader"),
    "mcap": ("rosbags.rosbag2.storage_mcap", "McapReader"),
    "sqlite": ("rosbags.rosbag2.storage_sqlite3", "Sqlite3Reader"),
}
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
        module, name = _READERS[storage]
        self._make_reader: Callable[[Path], Any] = getattr(require(module, "files", f"Reading {path}"), name)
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

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Message, float]]:
        with self.explained():
            for (topic, kind, data), progress in self._all(topics):
                if len(data) > MAX_MESSAGE_BYTES:
                    raise ValueError(f"a message is over {MAX_MESSAGE_BYTES >> 20} MiB")
                if topic in topics:
                    yield parse_message(bytes(data), kind, self.ros2), progress

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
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

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        reader = self._make_reader(self.path)
        reader.open()
        with contextlib.closing(reader):
            yield reader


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
    firsts = {topic: first[0] for topic in topics if (first := next(bag.messages([topic]), None))}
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
        for message, progress in bag.messages(wanted):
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
            words += message.payload  # messages are small: decode many at once
            if len(words) >= BLOCK_WORDS:
                yield decoder.decode(words), progress
                words = bytearray()
        yield decoder.decode(words), 1.0
        if firsts[topic].encoding == "evt3":
            details["skipped_words"] = decoder.skipped_words
        if not bag.indexed:
            warn_cut_short(path, "the index at its end is missing")

    size = firsts[topic].size
    return Contents("ROS 2 bag" if bag.ros2 else "ROS 1 bag", size if all(size) else None, read, details)

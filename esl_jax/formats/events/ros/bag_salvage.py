"""Walks a ROS 1 bag or an MCAP file that was cut short: rosbags needs the index at its end."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from esl_jax.formats.events.unpacking import check_unpacked_size, open_packed

ROS1_MAGIC, MCAP_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n"
Found = tuple[str, str, bytes]  # topic, message type, serialised message
_Names = dict[Any, Any]


def salvage(path: Path, ros2: bool) -> Iterator[tuple[Found, float]]:
    """Each whole message before the cut, and the share of the file passed."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(len(MCAP_MAGIC if ros2 else ROS1_MAGIC))
        try:
            for found in (_mcap_messages if ros2 else _ros1_messages)(file, {}):
                yield found, file.tell() / max(size, file.tell())
        except EOFError:
            return


def _ros1_messages(file: BinaryIO, topics: _Names, nested: bool = False) -> Iterator[Found]:
    while length := int.from_bytes(file.read(4), "little"):
        header = _ros1_fields(_take(file, length))
        operation, compression = header[b"op"][0], header.get(b"compression", b"none").decode()
        (length,) = struct.unpack("<I", _take(file, 4))
        if operation == 5 and compression == "none":
            continue  # a plain chunk's records follow as if it were not there, even if it is cut
        data = _take(file, length)
        if operation == 5 and not nested:
            yield from _ros1_messages(_expand(data, compression), topics, True)
        elif operation == 7:
            message_type = _ros1_fields(data)[b"type"].decode().replace("/", "/msg/")
            topics[header[b"conn"]] = header[b"topic"].decode(), message_type
        elif operation == 2:
            topic, message_type = topics[header[b"conn"]]
            yield topic, message_type, data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    stream, fields = io.BytesIO(data), {}
    while field := _sized(stream) if stream.tell() < len(data) else b"":
        name, _, fields[name] = field.partition(b"=")
    return fields


def _mcap_messages(file: BinaryIO, names: _Names, nested: bool = False) -> Iterator[Found]:
    while (operation := file.read(1)) not in (b"", b"\x00", b"\x0f"):
        (length,) = struct.unpack("<Q", _take(file, 8))
        if operation == b"\x06" and not nested:
            _take(file, 28)  # the chunk's times, size and checksum
            compression, (length,) = _sized(file).decode(), struct.unpack("<Q", _take(file, 8))
            if compression:
                yield from _mcap_messages(_expand(_take(file, length), compression), names, True)
            continue
        record = io.BytesIO(_take(file, length))
        number = record.read(2)
        if operation == b"\x03":
            names["type", number] = _sized(record).decode()
        elif operation == b"\x04":
            message_type = names.get(("type", record.read(2)), "")
            names[number] = _sized(record).decode(), message_type
        elif operation == b"\x05":
            topic, message_type = names[number]
            yield topic, message_type, record.read()[20:]  # after its number and two times


def _expand(data: bytes, compression: str) -> BinaryIO:
    """A stream of a chunk's records."""
    if not data:
        raise EOFError  # the chunk that was open when the recorder stopped
    return open_packed(data, compression)


def _sized(file: BinaryIO) -> bytes:
    return _take(file, int.from_bytes(_take(file, 4), "little"))


def _take(file: BinaryIO, count: int) -> bytes:
    check_unpacked_size(count)
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data

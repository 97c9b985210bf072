"""iniVation's AEDAT4 files, through the `aedat` package."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.contents import Contents, Hints, Reading, choose_topic, warn_cut_short
from esl_jax.formats.events.unpacking import TooLargeError, check_packed, check_unpacked_size
from esl_jax.limits import MAX_HEADER_BYTES

MAGIC = b"#!AER-DAT4.0\r\n"
_SHORTEST_PACKET_BYTES = 12
_CODECS = {1: "lz4", 2: "lz4", 3: "zstd", 4: "zstd"}  # by the header's number; each has two strengths
_RISING, _FALLING, _PULSE = 1, 2, 3  # the trigger input's; the other sources mark frames and exposures


def open_aedat4(path: Path, hints: Hints) -> Contents:
    aedat = require("aedat", "files", f"Reading {path}")
    start, end, codec = _read_header(path)
    try:
        streams = aedat.Decoder(str(path)).id_to_stream()
    except RuntimeError as error:
        raise _damaged(path, str(error)) from error
    cameras = {str(number): stream for number, stream in streams.items() if stream["type"] == "events"}
    if not cameras:
        raise EslError(f"{path} holds no events, only other streams. Record the camera's event output.")
    name = choose_topic(path, cameras, hints.topic)
    # DV numbers each camera's streams in turn, its events first.
    following = min((int(other) for other in cameras if int(other) > int(name)), default=1 << 32)
    own = range(1 << 32) if len(cameras) == 1 else range(int(name), following)

    def read() -> Reading:
        decoder, position, size = aedat.Decoder(str(path)), start, path.stat().st_size
        with path.open("rb") as file:
            while position != (size if end is None else end):
                # The package trusts each packet's length, and takes a missing packet for the end.
                file.seek(position + 4)
                length = int.from_bytes(file.read(4), "little")
                position += 8 + length
                if position > size:
                    warn_cut_short(path, "it ends before its last packet")
                    return
                if length < _SHORTEST_PACKET_BYTES:  # as where a crash left zeros
                    warn_cut_short(path, "its packets break off before its end")
                    return
                _check_packet(path, file, length, codec)
                packet = _next_packet(path, decoder)
                if packet["stream_id"] == int(name):
                    yield Chunk(_events(packet["events"])), position / size
                elif "triggers" in packet and packet["stream_id"] in own:
                    yield Chunk(Events.empty(), _triggers(packet["triggers"])), position / size

    return Contents("AEDAT4", (cameras[name]["width"], cameras[name]["height"]), read, {"topic": name})


def _check_packet(path: Path, file: BinaryIO, length: int, codec: str | None) -> None:
    try:
        check_unpacked_size(length)
        if codec:
            check_packed(file.read(length), codec)
    except TooLargeError as error:
        raise error.explained(path, "record it with shorter packets") from None


def _read_header(path: Path) -> tuple[int, int | None, str | None]:
    """Where the packets begin and, if the file was closed, end; and their codec.

    The package reads this header (a flatbuffer) unchecked, so its offsets and text are checked here first.
    """
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        length = int.from_bytes(file.read(4), "little")
        header = file.read(min(length, MAX_HEADER_BYTES))
    if len(header) < length:
        raise _damaged(path, f"its header is cut short, or over {MAX_HEADER_BYTES >> 20} MiB")

    def number(code: str, at: int) -> int:
        return struct.unpack_from(f"<{code}", header, at if at >= 0 else len(header))[0]

    try:
        table = number("I", 0)
        offsets = table - number("i", table)
        if number("H", offsets) != 10:
            raise ValueError
        compression_at, end_at, text_at = (number("H", offsets + at) for at in (4, 6, 8))
        codec = _CODECS.get(number("i", table + compression_at)) if compression_at else None
        text = table + text_at + number("I", table + text_at)
        struct.unpack_from(f"{number('I', text)}s", header, text + 4)[0].decode()
        end = number("q", table + end_at) if end_at else -1
    except (struct.error, ValueError) as error:
        raise _damaged(path, "its header is malformed") from error
    return len(MAGIC) + 4 + length, end if end >= 0 else None, codec


def _next_packet(path: Path, decoder: Any) -> dict[str, Any]:
    try:
        return next(decoder)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the package's Rust is not an Exception
        raise _damaged(path, str(error)) from error


def _events(packet: np.ndarray) -> Events:
    return Events(packet["t"].astype(np.int64), packet["x"].copy(), packet["y"].copy(), packet["on"].copy())


def _triggers(packet: np.ndarray) -> Triggers:
    edges = packet[np.isin(packet["source"], (_RISING, _FALLING, _PULSE))]
    return Triggers(edges["t"].astype(np.int64), edges["source"] != _FALLING, np.zeros(len(edges), np.uint8))


def _damaged(path: Path, cause: str) -> EslError:
    return EslError(
        f"{path} cannot be read as AEDAT4: {cause[:200]}. Copy it again, or export it anew from DV."
    )

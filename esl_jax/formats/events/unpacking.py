"""Unpacks compressed packets in bounded memory. A stated size may be false, so each is measured."""

import bz2
import importlib
import io
import sys
from pathlib import Path
from typing import BinaryIO

from esl_jax.errors import EslError
from esl_jax.limits import MAX_MESSAGE_BYTES

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_PIECE_BYTES = 1 << 20
_USUAL_BYTES = 1 << 24  # a packet up to this size is unpacked at the first go
_BEST_RATIOS = {"lz4": 256, "zstd": 1 << 15}  # that the formats allow


class TooLargeError(Exception):
    """A packet is over the limit. The format's reader adds the file's name and a remedy."""

    def explained(self, path: Path, remedy: str) -> EslError:
        return EslError(
            f"{path} has a packet of over {MAX_MESSAGE_BYTES >> 20} MiB, which is more than is read at once. "
            f"It may be damaged. If not, {remedy}."
        )


def check_unpacked_size(count: int) -> None:
    if count > MAX_MESSAGE_BYTES:
        raise TooLargeError


def open_packed(data: bytes, codec: str) -> BinaryIO:
    """A stream of what "bz2", "lz4" or "zstd" data holds. The last two come with the extra `files`."""
    if codec == "bz2":
        return io.BufferedReader(bz2.BZ2File(io.BytesIO(data)))
    zstd = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return importlib.import_module({"lz4": "lz4.frame", "zstd": zstd}[codec]).open(io.BytesIO(data), "rb")


def check_packed(data: bytes, codec: str) -> None:
    """Raise TooLargeError if the data holds too much, keeping none of it. Damage is left to its reader."""
    if len(data) * _BEST_RATIOS.get(codec, MAX_MESSAGE_BYTES) <= MAX_MESSAGE_BYTES:
        return
    with open_packed(data, codec) as file:
        count = 0
        while piece := _next_piece(file):
            check_unpacked_size(count := count + len(piece))


def unpack(data: bytes, codec: str) -> bytes:
    with open_packed(data, codec) as file:
        pieces = []
        while piece := file.read(_PIECE_BYTES):
            pieces.append(piece)
            if len(pieces) * _PIECE_BYTES == _USUAL_BYTES:
                check_packed(data, codec)
    return b"".join(pieces)


def _next_piece(file: BinaryIO) -> bytes:
    try:
        return file.read(_PIECE_BYTES)
    except MemoryError:
        raise
    except Exception:  # each codec has an error of its own
        return b""

"""The scan stream: msgpack maps, one after another. See docs/stream.md. It needs no JAX."""

import contextlib
import io
import math
import os
import socket
import sys
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.address import is_address, parse_address
from esl_jax.limits import MAX_MESSAGE_BYTES, MAX_SENSOR_SIDE

FORMAT, VERSION = "esl-scan-stream", 1
END = msgpack.packb({"type": "end"})
_ARRAYS = ("valid", "filled", "depth", "sigma")
_NUMBERS = ("number", "t_us", "sweep_us", "unix_time_s", "latency_ms")
_DAMAGE = (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException)
_BLOCK_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class TimedScan:
    """A `Scan` in NumPy arrays of (height, width), with when it was taken and by which camera."""

    depth: NDArray[np.float32]  # Z in the camera's frame in metres, NaN for none
    sigma: NDArray[np.float32]  # its standard deviation in metres
    valid: NDArray[np.bool_]
    filled: NDArray[np.bool_]  # True where the depth comes from hole filling
    number: int  # counts the projector's periods, so a gap shows missing scans
    t_us: int  # the sweep's start on the camera's clock
    sweep_us: float
    unix_time_s: float  # the sweep's start on the host's clock
    latency_ms: float  # from the sweep's end to its depth
    intrinsics: dict[str, Any]  # width, height, fx, fy, cx, cy, distortion, as in OpenCV


def encode_header(intrinsics: dict[str, Any]) -> bytes:
    return msgpack.packb({"format": FORMAT, "version": VERSION, "intrinsics": _checked(intrinsics)})


def encode_scan(scan: TimedScan) -> bytes:
    """Only pixels with depth are stored: the laser lights about a quarter of the image."""
    index = np.flatnonzero(scan.valid)
    arrays = [np.packbits(scan.valid), np.packbits(scan.filled.take(index))]
    arrays += [image.take(index).astype("<f4", copy=False) for image in (scan.depth, scan.sigma)]
    message: dict[str, Any] = {"type": "scan", "number": int(scan.number), "t_us": int(scan.t_us)}
    message |= {name: float(getattr(scan, name)) for name in _NUMBERS[2:]}
    message |= {name: array.data for name, array in zip(_ARRAYS, arrays, strict=True)}
    return msgpack.packb(message | {"crc32": _checksum(message)})


def read_scans(source: str | os.PathLike[str] | io.BufferedIOBase) -> Iterator[TimedScan]:
    """The scans of a file, of "tcp://HOST:PORT", of "-" for standard input, or of an open binary file.

    A stream that was cut off gives its whole scans and a warning. Damage elsewhere raises, once reached.
    """
    name = "The stream" if isinstance(source, io.IOBase) or source == "-" else str(source)
    with _open(source) as file:
        blocks = _blocks(file)
        unpacker = msgpack.Unpacker(
            max_buffer_size=MAX_MESSAGE_BYTES, max_array_len=64, max_map_len=64, max_ext_len=0
        )
        intrinsics, count, ended, block = None, 0, False, b""
        try:
            for block in blocks:
                unpacker.feed(block)
                for message in unpacker:
                    if intrinsics is None or "format" in message:  # streams may be joined end to end
                        intrinsics, ended = _decode_header(message, name), False
                    elif not (ended := message["type"] == "end"):
                        yield _decode_scan(message, intrinsics)
                        count += 1
        except EslError:
            raise
        except _DAMAGE as error:
            # After a power failure, a file system may give zeros for what it had not yet written.
            if intrinsics is not None and not (block.endswith(b"\0") and _only_zeros(unpacker, blocks)):
                raise EslError(
                    f"{name} is damaged after {count} whole scans, which are sound. Copy or record it again."
                ) from error
            ended = False
    if intrinsics is None:
        raise EslError(f"{name} is empty or not a scan stream. Give one that `esl scan --out` wrote.")
    if not ended:
        warnings.warn(f"{name} was cut off after {count} whole scans.", EslWarning, stacklevel=2)


@contextlib.contextmanager
def _open(source: Any) -> Iterator[Any]:
    if isinstance(source, io.IOBase) or source == "-":
        yield sys.stdin.buffer if source == "-" else source
        return
    try:
        if is_address(source):
            with socket.create_connection(parse_address(source), timeout=10) as connection:
                connection.settimeout(None)  # the projector may be dark for hours
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                file = connection.makefile("rb")
        else:
            file = Path(source).open("rb")  # noqa: SIM115 (closed below)
    except (OSError, UnicodeError) as error:
        raise EslError(
            f"{source} cannot be opened: {getattr(error, 'strerror', None) or error}. "
            "Give a file or an address that `esl scan --out` writes to."
        ) from error
    with file:
        yield file


def _blocks(file: Any) -> Iterator[bytes]:
    read = getattr(file, "read1", file.read)  # whatever has arrived, so that a live scan is not held back
    with contextlib.suppress(ConnectionError, TimeoutError):
        while block := read(_BLOCK_BYTES):
            yield block


def _only_zeros(unpacker: msgpack.Unpacker, blocks: Iterator[bytes]) -> bool:
    while rest := unpacker.read_bytes(_BLOCK_BYTES):
        if rest.strip(b"\0"):
            return False
    return not any(block.strip(b"\0") for block in blocks)


def _checksum(message: dict[str, Any]) -> int:
    crc = 0
    for name in _ARRAYS:
        crc = zlib.crc32(message[name], crc)
    return crc


def _checked(intrinsics: dict[str, Any]) -> dict[str, Any]:
    size = {name: int(intrinsics[name]) for name in ("width", "height")}
    lens = {name: float(intrinsics[name]) for name in ("fx", "fy", "cx", "cy")}
    distortion = [float(value) for value in intrinsics["distortion"]]
    if not (
        all(0 < side <= MAX_SENSOR_SIDE for side in size.values())
        and all(map(math.isfinite, [*lens.values(), *distortion]))
        and min(lens["fx"], lens["fy"]) > 0
        and len(distortion) == 5
    ):
        raise ValueError(f"unusable intrinsics {intrinsics}")
    return size | lens | {"distortion": distortion}


def _decode_header(message: Any, name: str) -> dict[str, Any]:
    if message["format"] != FORMAT or message["version"] < 1:
        raise ValueError("another format")
    if message["version"] > VERSION:
        raise EslError(
            f"{name} is a scan stream of version {message['version']}, and this release reads up to "
            f"{VERSION}. Upgrade esl-jax."
        )
    return _checked(message["intrinsics"])


def _decode_scan(message: dict[str, Any], intrinsics: dict[str, Any]) -> TimedScan:
    shape = intrinsics["height"], intrinsics["width"]
    if message["type"] != "scan" or message["crc32"] != _checksum(message):
        raise ValueError("wrong type or checksum")
    valid = _bits(message["valid"], shape[0] * shape[1])
    index = np.flatnonzero(valid)
    filled = np.zeros(shape, bool)
    filled.reshape(-1)[index] = _bits(message["filled"], len(index))
    depth, sigma = np.full(shape, np.nan, np.float32), np.full(shape, np.nan, np.float32)
    for image, name in ((depth, "depth"), (sigma, "sigma")):
        image.reshape(-1)[index] = np.frombuffer(message[name], "<f4").reshape(len(index))
    number, t_us = (int(message[name]) for name in _NUMBERS[:2])
    sweep_us, unix_time_s, latency_ms = (float(message[name]) for name in _NUMBERS[2:])
    return TimedScan(
        depth,
        sigma,
        valid.reshape(shape),
        filled,
        number,
        t_us,
        sweep_us,
        unix_time_s,
        latency_ms,
        intrinsics,
    )


def _bits(packed: bytes, count: int) -> NDArray[np.bool_]:
    if len(packed) != (count + 7) // 8:
        raise ValueError("a mask of the wrong length")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).view(bool)

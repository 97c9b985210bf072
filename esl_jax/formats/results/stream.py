"""The scan stream: msgpack maps, one after another. See docs/stream.md. It needs no JAX."""

import contextlib
import io
import json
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
from esl_jax.optics import Optics

FORMAT = "esl-scan-stream"
VERSION = 2  # adds lenses other than the one of five coefficients
END = msgpack.packb({"type": "end"})
_ARRAYS = ("valid", "filled", "depth", "sigma")
_NUMBERS = ("number", "t_us", "sweep_us", "unix_time_s", "latency_ms")
_REST = "crc32_rest"
_DAMAGE = (ValueError, TypeError, KeyError, OverflowError, RecursionError, msgpack.UnpackException)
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
    intrinsics: dict[str, Any]  # width, height, fx, fy, cx, cy, distortion, as in OpenCV; a fisheye's model
    reflectance: NDArray[np.float32] | None = None  # from 0 to 1, NaN where unknown; None if not measured
    setup: dict[str, Any] | None = None  # what made it: esl_jax (the version), rig, options


class StreamEncoder:
    """Send `header`, then any number of encoded scans, then END."""

    def __init__(self, intrinsics: dict[str, Any], setup: dict[str, Any] | None = None) -> None:
        lens = _checked(intrinsics)
        # The lowest version that holds the lens, so that earlier releases open the stream if they can use it.
        header = {"format": FORMAT, "version": 1 if lens.is_plumb_bob else 2, "intrinsics": lens.intrinsics()}
        if setup is not None:
            header["setup"] = json.dumps(setup)  # as text, since readers limit the length of lists
        self._header_crc = _crc_of_rest(header, 0)
        self.header: bytes = msgpack.packb(header | {_REST: self._header_crc})

    def encode(self, scan: TimedScan) -> bytes:
        """Only pixels with depth are stored: the laser lights about a quarter of the image."""
        index = np.flatnonzero(scan.valid)
        arrays = [np.packbits(scan.valid), np.packbits(scan.filled.take(index))]
        arrays += [image.take(index).astype("<f4", copy=False) for image in (scan.depth, scan.sigma)]
        message: dict[str, Any] = {"type": "scan", "number": int(scan.number), "t_us": int(scan.t_us)}
        message |= {name: float(getattr(scan, name)) for name in _NUMBERS[2:]}
        message |= {name: array.data for name, array in zip(_ARRAYS, arrays, strict=True)}
        if scan.reflectance is not None:
            message["reflectance"] = scan.reflectance.take(index).astype("<f2").tobytes()
        message["crc32"] = _crc_of_arrays(message)
        return msgpack.packb(message | {_REST: _crc_of_rest(message, self._header_crc)})


def is_scan_stream(path: Path) -> bool:
    """By its first bytes alone."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(64)[1:].startswith(msgpack.packb("format") + msgpack.packb(FORMAT))


def read_scans(source: str | os.PathLike[str] | io.BufferedIOBase) -> Iterator[TimedScan]:
    """The scans of a scan stream.

    A stream that was cut off gives its whole scans and a warning. Damage elsewhere raises, once reached.

    Args:
        source: a path, "tcp://HOST:PORT", "-" for standard input, or an open binary file.
    """
    name = getattr(source, "name", None) if isinstance(source, io.IOBase) else str(source)
    name = name if isinstance(name, str) and name != "-" else "The stream"
    with _open(source) as file:
        blocks = _blocks(file)
        unpacker = msgpack.Unpacker(
            max_buffer_size=MAX_MESSAGE_BYTES, max_array_len=64, max_map_len=64, max_ext_len=0
        )
        decoder, count, ended, block = None, 0, False, b""
        try:
            for block in blocks:
                unpacker.feed(block)
                for message in unpacker:
                    if decoder is None or "format" in message:  # streams may be joined end to end
                        decoder, ended = _Decoder(message, name), False
                    elif not (ended := message["type"] == "end"):
                        yield decoder.decode(message)
                        count += 1
        except _NewerStreamError:
            raise
        except _DAMAGE as error:
            # After a power failure, a file system may give zeros for what it had not yet written.
            if decoder is not None and not (block.endswith(b"\0") and _only_zeros(unpacker, blocks)):
                raise EslError(
                    f"{name} is damaged after {count} whole scans, which are sound. Copy or record it again."
                ) from error
            ended = False
    if decoder is None:
        raise EslError(
            f"{name} is empty, damaged at its start, or not a scan stream. "
            "Give one that `esl scan --out` wrote."
        )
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


def _crc_of_arrays(message: dict[str, Any]) -> int:
    crc = 0
    for name in _ARRAYS:
        crc = zlib.crc32(message[name], crc)
    return crc


def _crc_of_rest(message: dict[str, Any], start: int) -> int:
    """Of every other key and value. A scan's starts from its header's, so that it covers the header too."""
    rest = {key: value for key, value in message.items() if key not in (*_ARRAYS, _REST)}
    return zlib.crc32(msgpack.packb(rest), start)


def _checked(intrinsics: dict[str, Any]) -> Optics:
    if not isinstance(intrinsics, dict):
        raise ValueError("no intrinsics")
    lens = Optics.of(intrinsics)
    if not (
        all(0 < side <= MAX_SENSOR_SIDE for side in (lens.width, lens.height))
        and all(map(math.isfinite, [lens.fx, lens.fy, lens.cx, lens.cy, *lens.distortion]))
        and min(lens.fx, lens.fy) > 0
    ):
        raise ValueError(f"unusable intrinsics {intrinsics}")
    return lens


class _NewerStreamError(EslError):
    pass


class _Decoder:
    """Of the scans that follow one header. Damage raises one of _DAMAGE."""

    def __init__(self, header: Any, name: str) -> None:
        if header["format"] != FORMAT or header["version"] < 1:
            raise ValueError("another format")
        if header["version"] > VERSION:
            raise _NewerStreamError(
                f"{name} is a scan stream of version {header['version']}, and this release reads up to "
                f"{VERSION}. Upgrade esl-jax."
            )
        # The first release wrote only the arrays' checksum.
        self._header_crc, self._covered = _crc_of_rest(header, 0), _REST in header
        if self._covered and header[_REST] != self._header_crc:
            raise ValueError("wrong checksum")
        self._intrinsics = _checked(header["intrinsics"]).intrinsics()
        self._shape = self._intrinsics["height"], self._intrinsics["width"]
        self._setup = dict(json.loads(header["setup"])) if "setup" in header else None

    def decode(self, message: dict[str, Any]) -> TimedScan:
        if message["type"] != "scan" or message["crc32"] != _crc_of_arrays(message):
            raise ValueError("wrong type or checksum")
        if (self._covered or _REST in message) and message[_REST] != _crc_of_rest(message, self._header_crc):
            raise ValueError("wrong checksum")
        valid = _bits(message["valid"], math.prod(self._shape)).reshape(self._shape)
        index = np.flatnonzero(valid)
        filled = np.zeros(self._shape, bool)
        filled.reshape(-1)[index] = _bits(message["filled"], len(index))

        def image(name: str, stored: str) -> NDArray[np.float32]:
            values = np.full(self._shape, np.nan, np.float32)
            values.reshape(-1)[index] = np.frombuffer(message[name], stored).reshape(len(index))
            return values

        return TimedScan(
            depth=image("depth", "<f4"),
            sigma=image("sigma", "<f4"),
            valid=valid,
            filled=filled,
            number=int(message["number"]),
            t_us=int(message["t_us"]),
            sweep_us=float(message["sweep_us"]),
            unix_time_s=float(message["unix_time_s"]),
            latency_ms=float(message["latency_ms"]),
            intrinsics=self._intrinsics,
            reflectance=image("reflectance", "<f2") if "reflectance" in message else None,
            setup=self._setup,
        )


def _bits(packed: bytes, count: int) -> NDArray[np.bool_]:
    if len(packed) != (count + 7) // 8:
        raise ValueError("a mask of the wrong length")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).view(bool)

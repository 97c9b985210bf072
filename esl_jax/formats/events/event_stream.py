"""Event Stream (.es) files of version 2, from DVS and ATIS cameras.

An event is five bytes: the time since the last one above its flags, then x and y. Between events, a byte
whose time is all ones adds to the time instead. Rows count from the bottom.
"""

import struct
from pathlib import Path

import numpy as np

from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.contents import Contents, Reading, warn_cut_short

MAGIC = b"Event Stream"
_HEADER = struct.Struct("<12s4B2H")  # the magic, a version of three parts, the type, width and height
_FLAG_BITS = {1: 1, 2: 2}  # by type. DVS: the polarity. ATIS: that, above a bit that marks an exposure
_EVENT = np.dtype([("head", "u1"), ("x", "<u2"), ("y", "<u2")])
_BLOCK_BYTES = 1 << 19


def open_event_stream(path: Path) -> Contents:
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
    if len(header) < _HEADER.size:
        raise EslError(f"{path} is an Event Stream file that is cut short inside its header. Copy it again.")
    _, version, _, _, kind, width, height = _HEADER.unpack(header)
    if version != 2:
        raise EslError(
            f"{path} is an Event Stream file of version {version}, and only version 2 is read. "
            "Save its events as text with the program that made it."
        )
    if kind not in _FLAG_BITS:
        raise EslError(
            f"{path} is an Event Stream file of generic, display or colour events. "
            "Give a DVS or ATIS recording, which holds changes of brightness."
        )

    def read() -> Reading:
        size, t_us, rest = path.stat().st_size, 0, b""
        with path.open("rb") as file:
            file.seek(_HEADER.size)
            while block := file.read(_BLOCK_BYTES):
                events, t_us, rest = _decode(rest + block, _FLAG_BITS[kind], t_us, height)
                yield Chunk(events), file.tell() / max(size, file.tell())
        if rest:
            warn_cut_short(path, "it ends inside an event")

    return Contents("Event Stream", (width, height), read)


def _decode(block: bytes, flag_bits: int, t_us: int, height: int) -> tuple[Events, int, bytes]:
    """The whole events, the time after them, and the bytes that are left."""
    data, longest, flags = np.frombuffer(block, np.uint8), 0xFF >> flag_bits, (1 << flag_bits) - 1
    # Such a byte may also be part of a coordinate. Only its place after the last true one tells.
    fillers, start = [], 0
    for at in np.flatnonzero(data >> flag_bits == longest).tolist():
        if (at - start) % _EVENT.itemsize == 0:
            fillers.append(at)
            start = at + 1
    end = len(data) - (len(data) - start) % _EVENT.itemsize
    rows = np.delete(data[:end], fillers).view(_EVENT)
    steps = np.append(rows["head"] >> flag_bits, 0).astype(np.int64)
    following = (np.array(fillers, np.int64) - np.arange(len(fillers))) // _EVENT.itemsize
    np.add.at(steps, following, longest * (data[fillers] & flags).astype(np.int64))
    times = t_us + np.cumsum(steps)
    y = np.where(rows["y"] < height, np.uint16(height - 1) - rows["y"], rows["y"])
    events = Events(times[:-1], rows["x"].copy(), y, rows["head"] >> (flag_bits - 1) & 1 == 1)
    return events if flag_bits == 1 else events[rows["head"] & 1 == 0], int(times[-1]), block[end:]

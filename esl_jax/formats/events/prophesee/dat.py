"""Prophesee DAT files: a header, a byte each for the records' type and size, then records of 8 bytes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.contents import Contents, Reading, warn_cut_short, with_triggers
from esl_jax.formats.events.prophesee.raw_header import Header, read_header, stated_size
from esl_jax.formats.events.prophesee.words import BLOCK_WORDS, Counter

_EVENT_MARKS, _TRIGGER_MARK = (b"\x00\x08", b"\x0c\x08"), b"\x0e\x08"
_RECORD_BYTES = 8


def is_dat(header: Header) -> bool:
    if header.fields.get("data", "").startswith("file containing"):
        return True
    marked = header.following.startswith((*_EVENT_MARKS, _TRIGGER_MARK))
    return marked and header.length > 0 and not header.fields.keys() & {"evt", "format", "system_id"}


def is_bare_dat(path: Path, header: Header) -> bool:
    """Without a header, only the name and times that run forward tell a DAT file."""
    records = np.frombuffer(header.following, "<u4", len(header.following) // _RECORD_BYTES * 2)
    steps = np.diff(records[0::2].astype(np.int64))
    forward = len(steps) >= 8 and steps.min() >= 0 and steps.max() > 0
    return path.suffix.lower() == ".dat" and not header.length and bool(forward)


def open_dat(path: Path, header: Header) -> Contents:
    mark = header.following[:2] if header.length else _EVENT_MARKS[0]
    if mark == _TRIGGER_MARK:
        raise EslError(
            f"{path} holds only triggers. Give the file beside it that ends in _cd.dat or _td.dat."
        )
    if len(mark) == 2 and mark not in _EVENT_MARKS:
        raise EslError(
            f"{path} is a DAT file of records of type {mark[0]} and {mark[1]} bytes, which are not events. "
            "Give the file that ends in _cd.dat or _td.dat."
        )
    if header.fields.get("version") in ("0", "1"):
        raise EslError(f"{path} is a DAT file older than version 2, packed differently. Export it as text.")
    companion = _companion(path)

    def read_events() -> Reading:
        for t_us, payload, progress in _records(path, header):
            x, y = (payload & 0x3FFF).astype(np.uint16), (payload >> 14 & 0x3FFF).astype(np.uint16)
            yield Chunk(Events(t_us, x, y, payload >= 1 << 28)), progress

    def read() -> Reading:
        return with_triggers(read_events(), _triggers(companion)) if companion else read_events()

    size = stated_size(path, header.fields.get("width"), header.fields.get("height"))
    return Contents("DAT", size, read, {"trigger_file": str(companion)} if companion else {})


def _companion(path: Path) -> Path | None:
    stem = re.sub(r"_(cd|td)$", "", path.stem, flags=re.IGNORECASE)
    names = (f"{stem}{end}{suffix}" for end in ("_trigger", "_TRIGGER") for suffix in (".dat", ".DAT"))
    return next(
        (path.with_name(name) for name in names if len(name) < 255 and path.with_name(name).is_file()), None
    )


def _triggers(path: Path) -> Iterator[Triggers]:
    header = read_header(path)
    if len(header.following) >= 2 and not header.following.startswith(_TRIGGER_MARK):
        raise EslError(f"{path} is named as a DAT file of triggers, but is not one. Rename or remove it.")
    for t_us, payload, _ in _records(path, header):
        yield Triggers(t_us, (payload & 0xF) != 0, (payload >> 26).astype(np.uint8))


def _records(path: Path, header: Header) -> Iterator[tuple[NDArray[np.int64], NDArray[Any], float]]:
    clock, total = Counter(32, (1 << 32) - (1 << 28)), path.stat().st_size
    with path.open("rb") as file:
        file.seek(header.length + 2 if header.length else 0)
        while data := file.read(BLOCK_WORDS * _RECORD_BYTES):
            records = np.frombuffer(data, "<u4", len(data) // _RECORD_BYTES * 2)
            yield clock.extend(records[0::2])[1:], records[1::2], file.tell() / max(total, file.tell())
            if len(data) % _RECORD_BYTES:
                warn_cut_short(path, "it ends in the middle of a record")
                return

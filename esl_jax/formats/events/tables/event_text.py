"""Events as text, one a line, however a person or a spreadsheet saved them, plain or gzipped."""

import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.contents import Contents, Hints, Reading, warn_cut_short
from esl_jax.formats.events.tables.event_table import US_PER_UNIT, Table
from esl_jax.formats.events.tables.text_layout import TableLayout, find_layout, is_row
from esl_jax.formats.text import detect_encoding
from esl_jax.limits import MAX_HEADER_BYTES

GZIP_MAGIC = b"\x1f\x8b"
_BLOCK_CHARACTERS = 1 << 20
_EXACT_US = 2.0**42  # float64 holds larger times, such as dates, to less than a nanosecond's precision


def open_text(path: Path, hints: Hints) -> Contents | None:
    """None if the file is not a table of numbers."""
    with _opened(path) as file:
        head = file.read(MAX_HEADER_BYTES)
    layout = None if "\0" in head[:256] else find_layout(head)
    if layout is None:
        return None
    first = "".join(head.split("\n", layout.title_lines)[layout.title_lines :])
    whole = first[: first.rfind("\n") + 1] or first
    last = layout.plain(first[len(whole) :])
    sample = _numbers(path, layout, whole, layout.title_lines)[0]
    if len(sample) < 10 and is_row(last, layout.columns):  # in a longer file it adds nothing, and may be cut
        sample = _numbers(path, layout, first, layout.title_lines)[0]
    blocks = (list(_numbers(path, layout, text, line)[0].T) for text, line, _ in _blocks(path, layout))
    table = Table.understand(path, list(sample.T), layout.names, hints, blocks)

    def read() -> Reading:
        latest_us = None
        for text, line, progress in _blocks(
            path, layout, lambda: warn_cut_short(path, "its gzip data breaks off")
        ):
            unended = not text.endswith("\n")
            if unended and 0 < len(layout.plain(text).split()) < layout.columns:
                warn_cut_short(path, f"line {line + 1} lacks some of its values")
                return
            if unended and layout.plain(text).rstrip().endswith("-"):
                warn_cut_short(path, f"line {line + 1} ends inside a number")
                return
            events = _events(table, *_numbers(path, layout, text, line))
            if unended and len(events) and table.roles[-1] == "t" and events.t_us[0] < (latest_us or 0) // 2:
                warn_cut_short(path, f"the time on line {line + 1} lacks its last digits")
                return
            latest_us = int(events.t_us[-1]) if len(events) else latest_us
            yield Chunk(events), progress

    return Contents("text", layout.size, read, table.details)


class _Unzipped(io.RawIOBase):
    """What a gzip file holds, up to any cut."""

    def __init__(self, path: Path) -> None:
        self._path, self._file, self.is_cut = path, gzip.GzipFile(path), False

    def readable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def readinto(self, buffer: Any) -> int:
        try:
            return self._file.readinto1(buffer)
        except EOFError:
            self.is_cut = True
            return 0
        except (gzip.BadGzipFile, zlib.error) as error:
            raise EslError(f"{self._path} is a damaged gzip file ({error}). Copy it again.") from error

    def close(self) -> None:
        self._file.close()
        super().close()


def _opened(path: Path) -> io.TextIOWrapper:
    with path.open("rb") as file:
        is_zipped = file.read(2) == GZIP_MAGIC

    def binary() -> io.BufferedReader:
        return io.BufferedReader(_Unzipped(path) if is_zipped else io.FileIO(path))

    with binary() as start:
        encoding = detect_encoding(start.read(256))
    return io.TextIOWrapper(binary(), encoding, errors="replace")


def _is_cut(file: io.TextIOWrapper) -> bool:
    """Whether the reading has met the end of a gzip file that is not whole."""
    return getattr(getattr(file.buffer, "raw", None), "is_cut", False)


def _blocks(
    path: Path, layout: TableLayout, on_cut: Callable[[], None] = lambda: None
) -> Iterator[tuple[str, int, float]]:
    """Whole lines, the count of lines before them, and the progress. A last line with no end comes alone."""
    size, line, rest = path.stat().st_size, layout.title_lines, ""
    with _opened(path) as file:
        for _ in range(layout.title_lines):
            file.readline()
        while text := file.read(_BLOCK_CHARACTERS):
            whole, end, rest = (rest + text).rpartition("\n")
            if len(rest) > MAX_HEADER_BYTES:
                raise EslError(
                    f"{path} has a line of over {MAX_HEADER_BYTES >> 20} MiB. Write one event a line."
                )
            if end:
                yield whole + end, line, min(os.lseek(file.fileno(), 0, os.SEEK_CUR) / size, 1.0)
                line += whole.count("\n") + 1
        if _is_cut(file):
            on_cut()
        elif rest:
            yield rest, line, 1.0


def _numbers(path: Path, layout: TableLayout, text: str, lines_before: int) -> tuple[np.ndarray, str]:
    """The values (rows, columns), and the plain text that they came from."""
    numbers = layout.plain(text)
    if not numbers.strip():
        return np.empty((0, layout.columns)), numbers
    try:
        values = np.loadtxt(io.StringIO(numbers), ndmin=2, comments=None)
        if values.shape[1] == layout.columns and np.isfinite(values).all():
            return values, numbers
    except ValueError:
        pass
    lines = numbers.split("\n")
    bad = next((i for i, line in enumerate(lines) if line.strip() and not is_row(line, layout.columns)), None)
    if bad is None:
        raise EslError(f"{path} has a number too large to read after line {lines_before}. Correct it.")
    shown = text.split("\n")[bad][:80]
    raise EslError(
        f"{path}, line {lines_before + bad + 1}: {shown!r} is not {layout.columns} plain numbers, as the "
        "other rows are. Correct or remove the line; write numbers without thousands separators."
    )


def _events(table: Table, values: np.ndarray, numbers: str) -> Events:
    events = table.events(list(values.T))
    if np.abs(events.t_us).max(initial=0) < _EXACT_US or "e" in numbers:
        return events
    digits = np.loadtxt(io.StringIO(numbers), "S48", ndmin=1, comments=None, usecols=table.roles.index("t"))
    whole, _, fraction = np.char.partition(digits, b".").T
    if events.t_us.min() < _EXACT_US / 2 or np.char.str_len(digits).max() == digits.itemsize:
        return events
    part = np.char.add(b"0.", fraction).astype(np.float64) * US_PER_UNIT[table.unit]
    t_us = table.to_us(whole.astype(np.int64)) + np.floor(part + 0.5 + 1e-7).astype(np.int64)
    return Events(t_us, events.x, events.y, events.on)

"""Events in NumPy files: an array with named fields, a matrix, or an archive of columns."""

import contextlib
import functools
import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.events.contents import Contents, Hints, Reading, choose_topic, warn_cut_short
from esl_jax.formats.events.prophesee.raw_header import stated_size
from esl_jax.formats.events.tables.event_table import (
    BLOCK_ROWS,
    Table,
    event_names,
    is_xy,
    split_fields,
    split_names,
)

_MOST_COLUMNS, _LONGEST_ROW_BYTES, _LONGEST_HEADER_BYTES = 8, 256, 1 << 14
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (
    ValueError,
    TypeError,
    SyntaxError,
    TokenError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)
_Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class _Run:
    """Rows stored one after another. They are read, not mapped, so that memory stays flat."""

    open: _Opener
    offset: int
    row: np.dtype[Any]
    rows: int

    def blocks(self) -> Iterator[list[np.ndarray]]:
        with self.open() as file:
            file.seek(self.offset)
            for start in range(0, self.rows, BLOCK_ROWS):
                data = file.read(min(BLOCK_ROWS, self.rows - start) * self.row.itemsize)
                block = np.frombuffer(data, self.row, len(data) // self.row.itemsize)
                yield (list(split_fields(block).values()) if self.row.names else list(np.atleast_2d(block.T)))
                if len(block) < BLOCK_ROWS:
                    return


def open_npy(path: Path, hints: Hints) -> Contents:
    with _explained(path):
        return _contents(path, *_table_runs(path, lambda: path.open("rb")), None, hints)


def open_npz(path: Path, hints: Hints) -> Contents:
    @contextlib.contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            yield file

    with _explained(path):
        with zipfile.ZipFile(path) as archive:
            # zipfile unpacks the other methods without bound.
            if any(item.compress_type not in _ZIP_METHODS for item in archive.infolist()):
                raise EslError(
                    f"{path} is an archive packed with a method that NumPy does not use. "
                    "Unpack it, or save it with np.savez_compressed."
                )
            stored = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        openers = {name: functools.partial(member, name) for name in stored}
        if names := event_names(stored):
            runs = [
                run
                for name in names
                for run in (
                    _pair_runs(path, openers[name]) if is_xy(name) else [_column_run(path, openers[name])]
                )
            ]
            names = split_names(names)
        elif tables := [name for name in stored if _is_table(_describe(openers[name])[0])]:
            runs, names = _table_runs(path, openers[choose_topic(path, tables, hints.topic)])
        else:
            raise EslError(
                f"{path} is an archive with no table of events and no arrays named t, x, y and p. "
                "Save the events so, or unpack the event file that it holds."
            )
        sides = [
            next(_column_run(path, openers[n]).blocks())[0][0] for n in ("width", "height") if n in stored
        ]
        size = stated_size(path, *(f"{side:g}" for side in sides)) if len(sides) == 2 else None
        return _contents(path, runs, names, size, hints)


def _contents(
    path: Path, runs: list[_Run], names: list[str], size: tuple[int, int] | None, hints: Hints
) -> Contents:
    rows = runs[0].rows
    if any(run.rows != rows for run in runs):
        raise EslError(f"{path} has arrays of different lengths. Give t, x, y and p one value an event.")

    def blocks() -> Iterator[list[np.ndarray]]:
        with _explained(path):
            for parts in zip(*(run.blocks() for run in runs), strict=False):
                shortest = min(len(part[0]) for part in parts)
                yield [column[:shortest] for part in parts for column in part]

    table = Table.understand(path, next(blocks(), []), names, hints, blocks())

    def read() -> Reading:
        done = 0
        for columns in blocks():
            done += len(columns[0])
            yield Chunk(table.events(columns)), done / rows
        table.warn_if_coarse(columns[table.roles.index("t")][-1:])
        if done < rows:
            warn_cut_short(path, f"it holds {done} of its {rows} events")

    return Contents("NumPy", size, read, table.details)


def _describe(opener: _Opener) -> tuple[tuple[tuple[int, ...], np.dtype[Any]], bool, int]:
    """The array's shape and type, whether its columns are stored whole, and where its values start."""
    with opener() as file:
        head = io.BytesIO(file.read(_LONGEST_HEADER_BYTES))  # NumPy would read any length that it claims
    read = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # of headers written by Python 2
        shape, by_column, dtype = read(head)
    if dtype.hasobject or not 0 < dtype.itemsize <= _LONGEST_ROW_BYTES or min(shape, default=0) < 0:
        shape, dtype = (0, 0, 0), np.dtype(np.uint8)  # never unpickled, and never a table
    return (shape, dtype), by_column, head.tell()


def _is_table(form: tuple[tuple[int, ...], np.dtype[Any]]) -> bool:
    shape, dtype = form
    if dtype.names:
        return len(shape) == 1
    return len(shape) == 2 and any(3 <= side <= _MOST_COLUMNS for side in shape)


def _table_runs(path: Path, opener: _Opener) -> tuple[list[_Run], list[str]]:
    (shape, dtype), _, offset = _describe(opener)
    if not _is_table((shape, dtype)):
        what = "Python objects or text" if shape == (0, 0, 0) else f"an array of shape {shape}"
        raise EslError(
            f"{path} holds {what}, not events{': it may be a time map' if len(shape) == 2 else ''}. "
            "Events are an array with the fields t, x, y and p, or a matrix with a row an event."
        )
    if dtype.names:
        return [_Run(opener, offset, dtype, shape[0])], list(split_fields(np.empty(0, dtype)))
    return _matrix_runs(opener, lies_flat=shape[1] > _MOST_COLUMNS or shape[1] < 3), []


def _pair_runs(path: Path, opener: _Opener) -> list[_Run]:
    (shape, dtype), _, _ = _describe(opener)
    if dtype.names or len(shape) != 2 or 2 not in shape:
        raise EslError(f"{path} has an xy array of shape {shape}. Store an x and a y for each event.")
    return _matrix_runs(opener, lies_flat=shape[1] != 2)


def _matrix_runs(opener: _Opener, lies_flat: bool) -> list[_Run]:
    """`lies_flat`: it has a column an event."""
    (shape, dtype), by_column, offset = _describe(opener)
    (columns, rows), by_column = (shape, not by_column) if lies_flat else (shape[::-1], by_column)
    if by_column:
        return [_Run(opener, offset + i * rows * dtype.itemsize, dtype, rows) for i in range(columns)]
    return [_Run(opener, offset, np.dtype((dtype, (columns,))), rows)]


def _column_run(path: Path, opener: _Opener) -> _Run:
    (shape, dtype), _, offset = _describe(opener)
    if dtype.names or len(shape) > 2 or math.prod(shape) != max(shape, default=1) or not math.prod(shape):
        raise EslError(
            f"{path} has a column that is empty or not a list of numbers. Store one number an event."
        )
    return _Run(opener, offset, dtype, math.prod(shape))


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except EslError:
        raise
    except (*_DAMAGE, OverflowError) as error:
        raise EslError(
            f"{path} is a damaged or cut-short NumPy file ({str(error)[:200]}). Copy or save it again."
        ) from error

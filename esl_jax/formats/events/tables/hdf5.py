"""Events in HDF5, through h5py: a group of t, x, y and p arrays, or a table such as Metavision's."""

import contextlib
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.contents import Contents, Hints, Reading, choose_topic, with_triggers
from esl_jax.formats.events.tables.event_table import (
    BLOCK_ROWS,
    Table,
    event_names,
    is_xy,
    role,
    split_fields,
    split_names,
)
from esl_jax.formats.events.tables.hdf5_rows import Rows
from esl_jax.formats.events.unpacking import TooLargeError

MAGIC = b"\x89HDF\r\n\x1a\n"
_METAVISION_EVENTS, _METAVISION_TRIGGERS = "CD/events", "EXT_TRIGGER/events"


def open_hdf5(path: Path, hints: Hints) -> Contents:
    with _opened(path) as file:
        found = _find_tables(file)
        if not found:
            raise EslError(
                f"{path} holds no events that can be recognised. Store them as arrays named t, x, y and p in "
                "one group, or as a table with those fields."
            )
        topic = choose_topic(path, found, hints.topic)
        datasets = [Rows(path, file[name]) for name in found[topic]]
        rows, names = len(datasets[0]), [posixpath.basename(name) for name in found[topic]]
        if any(len(dataset) != rows for dataset in datasets):
            raise EslError(f"{path} has arrays of different lengths. Give t, x, y and p one value an event.")
        names = split_names(names) if len(datasets) > 1 else list(split_fields(datasets[0].read(0, 0)))
        if topic == _METAVISION_EVENTS:
            hints = Hints(topic, hints.columns, hints.time_unit or "us")
        blocks = (_columns(datasets, start) for start in range(0, rows, BLOCK_ROWS))
        table = Table.understand(path, _columns(datasets, 0), names, hints, blocks)
        size = _size([file[topic].attrs, file[topic].parent.attrs, file.attrs])
        offset_us = _offset_us(path, file[topic].parent.get("t_offset"))

    def read_events(file: Any) -> Reading:
        datasets = [Rows(path, file[name]) for name in found[topic]]
        for start in range(0, rows, BLOCK_ROWS):
            columns = _columns(datasets, start)
            events = table.events(columns)
            events = Events(events.t_us + offset_us, events.x, events.y, events.on)
            yield Chunk(events), (start + len(events)) / rows
        table.warn_if_coarse(columns[table.roles.index("t")][-1:])

    def read() -> Reading:
        with _opened(path) as file:
            has_triggers = topic == _METAVISION_EVENTS and _METAVISION_TRIGGERS in file
            yield from with_triggers(read_events(file), _triggers(path, file) if has_triggers else iter(()))

    return Contents("HDF5", size, read, {"topic": topic, **table.details})


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", "files", f"Reading {path}")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except EslError:
        raise
    except TooLargeError as error:
        raise error.explained(path, "repack it in smaller chunks with h5repack") from None
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError, AttributeError) as error:
        raise EslError(
            f"{path} is a damaged or cut-short HDF5 file ({str(error)[:200]}). Copy or save it again."
        ) from error


def _find_tables(file: Any) -> dict[str, list[str]]:
    """The datasets of each table of events, by the table's name."""
    tables: dict[str, list[str]] = {}
    groups: dict[str, list[str]] = {}

    def visit(name: str, item: Any) -> None:
        shape, (group, leaf) = getattr(item, "shape", None), posixpath.split(name)
        if not shape:
            return
        width = 1 if len(shape) == 1 else min(shape) if len(shape) == 2 else None
        if item.dtype.names:
            if len(shape) == 1 and event_names(item.dtype.names):
                tables[name] = [name]
        elif width == (2 if is_xy(leaf) else 1) and (is_xy(leaf) or role(leaf) != "_"):
            groups.setdefault(group or "/", []).append(leaf)
        elif (shape[1:] == (4,) or width == 4) and "event" in leaf.lower():
            tables[name] = [name]

    file.visititems(visit)
    for group, leaves in groups.items():
        if names := event_names(leaves):
            tables[group] = [posixpath.join(group, name) for name in names]
    return tables


def _columns(datasets: list[Rows], start: int) -> list[np.ndarray]:
    blocks = [dataset.read(start, start + BLOCK_ROWS) for dataset in datasets]
    if blocks[0].dtype.names:
        return list(split_fields(blocks[0]).values())
    return [column for block in blocks for column in np.atleast_2d(block.T)]


def _offset_us(path: Path, dataset: Any) -> int:
    """DSEC counts from it, to keep its times in 32 bits."""
    if dataset is None or dataset.size != 1:
        return 0
    return int(np.ravel(Rows(path, dataset).read(0, 1) if dataset.shape else dataset[()])[0])


def _triggers(path: Path, file: Any) -> Iterator[Triggers]:
    rows = Rows(path, file[_METAVISION_TRIGGERS])
    for start in range(0, len(rows), BLOCK_ROWS):
        block = rows.read(start, start + BLOCK_ROWS)
        yield Triggers(block["t"].astype(np.int64), block["p"] > 0, block["id"].astype(np.uint8))


def _size(attribute_sets: list[Any]) -> tuple[int, int] | None:
    for attributes in attribute_sets:
        if match := re.search(r"(\d{1,9})x(\d{1,9})", str(attributes.get("geometry", ""))):
            return int(match[1]), int(match[2])
        if "width" in attributes and "height" in attributes:
            return int(np.ravel(attributes["width"])[0]), int(np.ravel(attributes["height"])[0])
    return None

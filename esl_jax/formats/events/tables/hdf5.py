"""Events in HDF5, through h5py: a group of t, x, y and p arrays, or a table such as Metavision's."""

import contextlib
import importlib
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.contents import Contents, Hints, Reading, choose_topic, with_triggers
from esl_jax.formats.events.tables.event_table import BLOCK_ROWS, Table, is_complete, role
from esl_jax.limits import MAX_MESSAGE_BYTES

MAGIC = b"\x89HDF\r\n\x1a\n"
_METAVISION_EVENTS, _METAVISION_TRIGGERS, _METAVISION_CODEC = "CD/events", "EXT_TRIGGER/events", 0x8ECF


def open_hdf5(path: Path, hints: Hints) -> Contents:
    with _opened(path) as file:
        found = _find_tables(file)
        if not found:
            raise EslError(
                f"{path} holds no events that can be recognised. Store them as arrays named t, x, y and p in "
                "one group, or as a table with those fields."
            )
        topic = choose_topic(path, found, hints.topic)
        datasets = [_readable(path, file[name]) for name in found[topic]]
        rows, names = len(datasets[0]), [posixpath.basename(name) for name in found[topic]]
        if any(len(dataset) != rows for dataset in datasets):
            raise EslError(f"{path} has arrays of different lengths. Give t, x, y and p one value an event.")
        names = names if len(datasets) > 1 else list(datasets[0].dtype.names or ())
        if topic == _METAVISION_EVENTS:
            hints = Hints(topic, hints.columns, hints.time_unit or "us")
        blocks = (_columns(datasets, start) for start in range(0, rows, BLOCK_ROWS))
        table = Table.understand(path, _columns(datasets, 0), names, hints, blocks)
        size = _size([file[topic].attrs, file[topic].parent.attrs, file.attrs])
        offset = file[topic].parent.get("t_offset")  # DSEC counts from it, to keep its times in 32 bits
        offset_us = int(np.ravel(offset[()])[0]) if offset is not None and offset.size == 1 else 0

    def read_events(file: Any) -> Reading:
        datasets = [file[name] for name in found[topic]]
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
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers Blosc, Zstandard and others
    try:
        with h5py.File(path, "r") as file:
            yield file
    except EslError:
        raise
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
        if item.dtype.names:
            if len(shape) == 1 and is_complete([role(field) for field in item.dtype.names]):
                tables[name] = [name]
        elif shape[1:] == (4,) and "event" in leaf.lower():
            tables[name] = [name]
        elif shape[1:] in ((), (1,)) and role(leaf) != "_":
            groups.setdefault(group or "/", []).append(name)

    file.visititems(visit)
    for group, names in groups.items():
        if is_complete([role(posixpath.basename(name)) for name in names]):
            tables[group] = names
    return tables


def _readable(path: Path, dataset: Any) -> Any:
    h5py, properties = importlib.import_module("h5py"), dataset.id.get_create_plist()
    for code, _, _, name in (properties.get_filter(i) for i in range(properties.get_nfilters())):
        if code == _METAVISION_CODEC and not h5py.h5z.filter_avail(code):
            raise EslError(
                f"{path} is compressed with Metavision's ECF codec, which is not installed. Build "
                "https://github.com/prophesee-ai/hdf5_ecf and set HDF5_PLUGIN_PATH to its plugin's folder, "
                "or use the RAW file, or convert this one with metavision_file_to_dat."
            )
        if not h5py.h5z.filter_avail(code):
            raise EslError(
                f"{path} is compressed with a codec that is not installed (HDF5 filter {code}, "
                f"{name.decode(errors='replace')[:40] or 'unnamed'}). Install it with: pip install hdf5plugin"
            )
    if max(int(np.prod(dataset.chunks or 1)), BLOCK_ROWS) * dataset.dtype.itemsize > MAX_MESSAGE_BYTES:
        raise EslError(
            f"{path} is stored in blocks of over {MAX_MESSAGE_BYTES >> 20} MiB. Repack it with h5repack."
        )
    written = (
        dataset.id.get_num_chunks() * np.prod(dataset.chunks)
        if dataset.chunks
        else dataset.id.get_storage_size()
    )
    if written < dataset.size and not dataset.is_virtual:  # HDF5 would make up zeros for the rest
        raise EslError(f"{path} was never filled: {dataset.name} lacks some of its values. Save it again.")
    return dataset


def _columns(datasets: list[Any], start: int) -> list[np.ndarray]:
    blocks = [dataset[start : start + BLOCK_ROWS] for dataset in datasets]
    if len(blocks) > 1:
        return [block.ravel() for block in blocks]
    return [blocks[0][name] for name in blocks[0].dtype.names] if blocks[0].dtype.names else list(blocks[0].T)


def _triggers(path: Path, file: Any) -> Iterator[Triggers]:
    dataset = _readable(path, file[_METAVISION_TRIGGERS])
    for start in range(0, len(dataset), BLOCK_ROWS):
        block = dataset[start : start + BLOCK_ROWS]
        yield Triggers(block["t"].astype(np.int64), block["p"] > 0, block["id"].astype(np.uint8))


def _size(attribute_sets: list[Any]) -> tuple[int, int] | None:
    for attributes in attribute_sets:
        if match := re.search(r"(\d{1,9})x(\d{1,9})", str(attributes.get("geometry", ""))):
            return int(match[1]), int(match[2])
        if "width" in attributes and "height" in attributes:
            return int(np.ravel(attributes["width"])[0]), int(np.ravel(attributes["height"])[0])
    return None

"""The readers of rosbags, made to refuse a packet over the limit before they load or unpack it."""

import functools
import importlib
import importlib.util
import io
from pathlib import Path
from types import ModuleType
from typing import Any

from esl_jax.formats.events.unpacking import check_unpacked_size, unpack
from esl_jax.limits import MAX_MESSAGE_BYTES


def open_reader(path: Path, storage: str) -> Any:
    """An open reader, for "ros1", "folder", "mcap" or "sqlite". Messages packed one by one stay packed."""
    reader = {"ros1": _ros1, "folder": _folder, "mcap": _mcap, "sqlite": _sqlite}[storage](path)
    reader.open()
    if storage == "folder":
        reader.metadata = reader.metadata._replace(compression_mode=None)
    return reader


def _ros1(path: Path) -> Any:
    return _own_copy("rosbags.rosbag1.reader", "decompressors").Reader(_BoundedPath(path))


def _mcap(path: Path) -> Any:
    return _own_copy("rosbags.rosbag2.storage_mcap", "DECOMPRESSORS").McapReader(_BoundedPath(path))


def _sqlite(path: Path) -> Any:
    import apsw
    from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

    class Reader(Sqlite3Reader):
        def messages(self, *arguments: Any, **keywords: Any) -> Any:
            assert self.dbconn
            self.dbconn.limit(apsw.SQLITE_LIMIT_LENGTH, MAX_MESSAGE_BYTES)
            try:
                yield from super().messages(*arguments, **keywords)
            except apsw.TooBigError:
                check_unpacked_size(MAX_MESSAGE_BYTES + 1)

    return Reader(path)


def _folder(path: Path) -> Any:
    reader: Any = importlib.import_module("rosbags.rosbag2.reader").DirectoryReader(path)
    reader.STORAGE_PLUGINS = {"mcap": _mcap, "sqlite3": _sqlite}
    return reader


@functools.cache
def _own_copy(name: str, table: str) -> ModuleType:
    """A module of rosbags with our codecs in its table. It is a copy, so other programs keep theirs."""
    spec = importlib.util.find_spec(name)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    importlib.import_module(name)  # its dataclasses look their module up by name
    spec.loader.exec_module(module)
    codecs = getattr(module, table, {})
    for codec in codecs.keys() & {"bz2", "lz4", "zstd"}:
        codecs[codec] = lambda data, *_, codec=codec: unpack(data, codec)
    return module


class _BoundedFile(io.BufferedReader):
    def read(self, count: int | None = -1, /) -> bytes:
        check_unpacked_size(count or 0)
        return super().read(count)


class _BoundedPath:
    """As much of a path as the readers use."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._path, name)

    def __str__(self) -> str:
        return str(self._path)

    def open(self, *_: object) -> _BoundedFile:
        return _BoundedFile(io.FileIO(self._path))

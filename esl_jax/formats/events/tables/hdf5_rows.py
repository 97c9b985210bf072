"""One HDF5 dataset, read by rows. Its chunks are measured before the library unpacks them."""

import contextlib
import importlib
import itertools
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.errors import EslError
from esl_jax.formats.events.prophesee import ecf
from esl_jax.formats.events.tables.event_table import BLOCK_ROWS
from esl_jax.formats.events.unpacking import check_packed, check_unpacked_size
from esl_jax.limits import MAX_MESSAGE_BYTES

_SIZE_KEEPING = (2, 3, 5, 6)  # shuffle, checksum, n-bit and scale-offset go by the dataset's own sizes


def _stated(start: int, end: int, order: Any) -> Callable[[bytes], None]:
    return lambda chunk: check_unpacked_size(int.from_bytes(chunk[start:end], order))


def _check_deflate(chunk: bytes) -> None:
    if 1032 * len(chunk) <= MAX_MESSAGE_BYTES:  # the best ratio that the format allows
        return
    inflater, count = zlib.decompressobj(), 0
    with contextlib.suppress(zlib.error):
        while piece := inflater.decompress(chunk, 1 << 20):
            check_unpacked_size(count := count + len(piece))
            chunk = inflater.unconsumed_tail


def _check_lzf(chunk: bytes) -> None:
    """A byte under 32 leads that many literal bytes and one. Any other has a length in its top three bits."""
    at = count = 0
    while 88 * len(chunk) > MAX_MESSAGE_BYTES and at < len(chunk) - 1:
        length = chunk[at] >> 5
        if not length:
            count, at = count + chunk[at] + 1, at + chunk[at] + 2
        else:
            count, at = (count + 9 + chunk[at + 1], at + 3) if length == 7 else (count + length + 2, at + 2)
        check_unpacked_size(count)


# Codecs unpack all that a chunk holds, whatever size the dataset gives its chunks. By their numbers in HDF5:
_CHECKS: dict[int, Callable[[bytes], None]] = {
    1: _check_deflate,
    4: _stated(0, 4, "little"),  # SZIP
    307: lambda chunk: check_packed(chunk, "bz2"),
    32000: _check_lzf,
    32001: _stated(4, 8, "little"),  # Blosc
    32004: _stated(0, 8, "big"),  # LZ4
    32008: _stated(0, 8, "big"),  # Bitshuffle with LZ4 or Zstandard
    32015: lambda chunk: check_packed(chunk, "zstd"),
    32026: _stated(30, 38, "big"),  # Blosc2
}


class Rows:
    """A dataset whose longest axis counts events. MATLAB stores a column as one row."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self._dataset = dataset
        self._axis = int(dataset.ndim == 2 and dataset.shape[0] <= 4 < dataset.shape[1])
        self._codec = _codec(path, dataset)
        self._checked: set[tuple[int, ...]] = set()
        check_unpacked_size(max(math.prod(dataset.chunks or ()), BLOCK_ROWS) * dataset.dtype.itemsize)
        stored = dataset.id.get_storage_size()
        written = dataset.id.get_num_chunks() * math.prod(dataset.chunks) if dataset.chunks else stored
        if written < dataset.size and not dataset.is_virtual:  # HDF5 would make up zeros for the rest
            raise EslError(
                f"{path} was never filled: {dataset.name} lacks some of its values. Save it again."
            )

    def __len__(self) -> int:
        return self._dataset.shape[self._axis]

    def read(self, start: int, stop: int) -> np.ndarray:
        """An array (rows,), or (rows, columns) if there are several."""
        stop = min(stop, len(self))
        if stop <= start:
            return np.empty(0, self._dataset.dtype)
        if self._codec and self._codec[0] == ecf.FILTER:
            corners = self._corners(start, stop)
            events = np.concatenate([self._ecf_chunk(corner) for corner in corners])
            return events[start - corners[0][0] : stop - corners[0][0]]
        if self._codec:
            corners = self._corners(start, stop)
            for corner in set(corners) - self._checked:
                skipped, chunk = self._stored(corner)
                if not skipped:
                    _CHECKS[self._codec[0]](chunk)
            self._checked = set(corners)
        block = self._dataset[:, start:stop].T if self._axis else self._dataset[start:stop]
        return block[:, 0] if block.shape[1:] == (1,) else block

    def _corners(self, start: int, stop: int) -> list[tuple[int, ...]]:
        """Where the chunks that hold these rows begin."""
        sides = self._dataset.chunks
        spans = [range(0, length, side) for length, side in zip(self._dataset.shape, sides, strict=True)]
        spans[self._axis] = range(start - start % sides[self._axis], stop, sides[self._axis])
        return list(itertools.product(*spans))

    def _stored(self, corner: tuple[int, ...]) -> tuple[bool, bytes]:
        """Whether the writer skipped the codec, and the chunk as it is in the file."""
        assert self._codec
        mask, chunk = self._dataset.id.read_direct_chunk(corner)
        return bool(mask >> self._codec[1] & 1), chunk

    def _ecf_chunk(self, corner: tuple[int, ...]) -> np.ndarray:
        skipped, chunk = self._stored(corner)
        events = np.frombuffer(chunk, ecf.EVENT) if skipped else ecf.decode_chunk(chunk)
        wanted = min(self._dataset.chunks[0], len(self) - corner[0])
        if len(events) < wanted:
            raise ValueError("an ECF chunk lacks some of its events")
        return events[:wanted]


def _codec(path: Path, dataset: Any) -> tuple[int, int] | None:
    """The number of the dataset's codec, and its place among the filters."""
    h5py, properties = importlib.import_module("h5py"), dataset.id.get_create_plist()
    filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    codes = [code for code, *_ in filters]
    if codes == [ecf.FILTER] and dataset.dtype == ecf.EVENT and dataset.ndim == 1:
        return ecf.FILTER, 0
    if not all(map(h5py.h5z.filter_avail, codes)):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # registers Blosc, Zstandard and others
    found = None
    for place, (code, _, values, name) in enumerate(filters):
        only_shuffles_bits = code == 32008 and not any(values[4:5])
        if code in _CHECKS and not h5py.h5z.filter_avail(code):
            raise EslError(
                f"{path} is compressed with a codec that is not installed (HDF5 filter {code}). "
                "Install it with: pip install 'esl-jax[files]'"
            )
        if code in _CHECKS and not only_shuffles_bits and not found:
            found = code, place
        elif code != 3 and (found or not (code in _SIZE_KEEPING or only_shuffles_bits)):
            raise EslError(
                f"{path} is compressed in a way that is not read (HDF5 filter {code}, "
                f"{name.decode(errors='replace')[:40] or 'unnamed'}). With that filter's plugin installed, "
                "convert it: h5repack -f GZIP=1 OLD NEW"
            )
    return found

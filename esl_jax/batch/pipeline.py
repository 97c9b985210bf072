"""Reading, solving and writing, each in a thread of its own, with a few scans in flight between them."""

import collections
import contextlib
import itertools
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from esl_jax.batch.average import average_time_maps
from esl_jax.batch.inputs import StampedMaps
from esl_jax.batch.sharding import Solve, solve_all
from esl_jax.core.scan import Scan
from esl_jax.errors import EslWarning
from esl_jax.formats.results.writer import ResultWriter, Stamp

Item = TypeVar("Item")
_IN_FLIGHT = 8  # readers give scans in bursts


def write_depth(
    time_maps: StampedMaps,
    solve: Solve,
    writer: ResultWriter,
    *,
    devices: Sequence[Any] = (),
    check: Callable[[np.ndarray], bool] = lambda _: True,
    average: int = 1,
    on_scan: Callable[[], Any] = lambda: None,
) -> None:
    """Solve and write every map. After a fault in the input, all scans before it are on disk.

    Args:
        devices: the JAX devices to shard across.
        check: sees each map before it is solved, until it returns True.
        average: how many maps make one result. They are averaged before the solver smooths them.
        on_scan: called for each result before it is written. It may raise to end the run.
    """
    maps = _averaged(_checked(time_maps, check), average)
    with (
        contextlib.closing(_ahead(maps, _IN_FLIGHT + len(devices))) as read,
        contextlib.closing(_ahead(solve_all(solve, read, devices), _IN_FLIGHT + len(devices))) as solved,
    ):
        write_scans(solved, writer, on_scan)


def write_scans(
    scans: Iterator[tuple[Stamp, Scan]], writer: ResultWriter, on_scan: Callable[[], Any]
) -> None:
    """The last stage alone, for scans that are solved already."""
    for stamp, scan in scans:
        on_scan()
        writer.write(stamp, scan)


def _ahead(items: Iterator[Item], count: int) -> Generator[Item, None, None]:
    """The same items and errors in the same order, made up to `count` ahead by another thread."""
    worker = ThreadPoolExecutor(1)
    try:
        pending = collections.deque(worker.submit(next, items, None) for _ in range(count))
        while (item := pending.popleft().result()) is not None:
            pending.append(worker.submit(next, items, None))
            yield item
    finally:
        worker.shutdown(cancel_futures=True)


def _checked(time_maps: StampedMaps, check: Callable[[np.ndarray], bool]) -> StampedMaps:
    settled = False
    for stamp, time_map in time_maps:
        settled = settled or check(time_map)
        yield stamp, time_map


def _averaged(time_maps: StampedMaps, count: int) -> StampedMaps:
    """Each average bears the stamp of its first map, with the mean reflectance."""
    if count == 1:
        yield from time_maps
    for stamp, first in time_maps:
        group, rest = _Group(), itertools.islice(time_maps, count - 1)
        mean = average_time_maps(group.time_maps(itertools.chain([(stamp, first)], rest)))
        yield stamp._replace(reflectance=group.reflectance()), mean
        if group.size < count:
            warnings.warn(
                f"The input ended, so result {stamp.number} averages {group.size} scans, not {count}.",
                EslWarning,
                stacklevel=2,
            )


class _Group:
    """Counts the scans that pass through it, and sums their reflectance."""

    def __init__(self) -> None:
        self.size = 0
        self._total = self._lit = np.zeros((), np.float32)

    def time_maps(self, stamped: StampedMaps) -> Iterator[np.ndarray]:
        for stamp, time_map in stamped:
            self.size += 1
            if stamp.reflectance is not None:
                self._total = self._total + np.nan_to_num(stamp.reflectance)
                self._lit = self._lit + np.isfinite(stamp.reflectance)
            yield time_map

    def reflectance(self) -> np.ndarray | None:
        if not self._lit.any():
            return None
        return self._total / np.where(self._lit > self._lit.max() / 3, self._lit, np.float32(np.nan))

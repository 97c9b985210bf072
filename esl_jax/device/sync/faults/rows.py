"""Finds bands of the sensor's rows whose events are lost for a part of a sweep, or for all of it.

Shadows and the picture darken rows too. A loss differs in that it is an exact rectangle of rows and time, in
which not even noise is left, around which the light is as it was in a sound sweep.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync import loops
from esl_jax.device.sync.faults.holes import Texture
from esl_jax.device.sync.sweep import Sweep

Counts = NDArray[np.integer]  # (rows, _BINS) events

_BINS = 32  # of the sweep, about 400 us each
_FEWEST_BINS = 3  # a real sensor's read-out passes over blocks of rows for a few hundred microseconds
_SAMPLE = 16_000  # events that the first look takes
_GROUPS = 120  # of rows, in that look
_MISSED = 10  # events: where a sound sweep has so many, chance leaves none less than once in 5,000 times
_FEWEST_LOST = 60  # events in a band
_REPEATS_US = 300.0  # second firings trail the light for about so long
_MOST_BANDS, _MOST_TRIES = 16, 3


class Band(NamedTuple):
    first_row: int
    last_row: int
    from_phase: float
    until_phase: float


class RowCounts:
    """A sweep's events by row and time."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.events = len(sweep.pixel)
        self._stride = self.events // _SAMPLE | 1

    @functools.cached_property
    def exact(self) -> Counts:
        return self._count(1)

    @functools.cached_property
    def rough(self) -> NDArray[np.int32]:
        """From a sample, the events of each row, and of each group of rows in each run of bins."""
        size = max(self.sweep.height // _GROUPS, 4)
        return _pool_rows(self._count(self._stride).ravel(), _BINS, size, _FEWEST_BINS)

    def times_us(self, rows: slice) -> NDArray[np.float32]:
        """Of the events of some rows, since the start."""
        pixel, width = self.sweep.pixel, self.sweep.width
        chosen = (pixel >= rows.start * width) & (pixel < rows.stop * width)
        return self.sweep.phase[chosen] * np.float32(self.sweep.sweep_us)

    def _count(self, stride: int) -> Counts:
        sweep = self.sweep
        return _count_by_row(sweep.pixel, sweep.phase, stride, sweep.width, sweep.height, _BINS)


@loops.count_by_row.replaces
def _count_by_row(
    pixel: NDArray[np.int32], phase: NDArray[np.float32], stride: int, width: int, height: int, bins: int
) -> Counts:
    cell = pixel[::stride] // width * bins
    cell += (phase[::stride] * bins).clip(0, bins - 1).astype(np.int32)
    return np.bincount(cell, minlength=height * bins).reshape(-1, bins).astype(np.int32)


@loops.pool_rows.replaces
def _pool_rows(counts: Counts, bins: int, size: int, run: int) -> NDArray[np.int32]:
    """From flat counts: each row's sum, and then those of `size` rows in each `run` of bins."""
    rows = counts.reshape(-1, bins)
    groups = rows[: len(rows) // size * size].reshape(-1, size, bins).sum(1, np.int32)
    runs = sum(groups[:, i : bins - run + 1 + i] for i in range(run))
    return np.concatenate([rows.sum(1, np.int32), np.ravel(runs)])


def find_bands(
    now: RowCounts, sound: RowCounts, holes: list[tuple[float, float]], texture: Texture
) -> list[Band]:
    """What `now` lacks against `sound`, apart from `holes`, the phases between which all rows are lost."""
    if not ((sound.rough >= _MISSED) & (now.rough == 0)).any():
        return []
    seen, due = now.exact, sound.exact.copy()
    for from_phase, until_phase in holes:
        due[:, int(from_phase * _BINS) : int(until_phase * _BINS) + 1] = 0
    unexplained, lost, changed, tries = due.copy(), 0, 0, 0
    bands: list[Band] = []
    while len(bands) < _MOST_BANDS and tries < _MOST_TRIES and (box := _emptiest(seen, unexplained)):
        if _is_cut_out(seen, due, *box) and not _may_be_drawn(now, sound, texture, *box):
            lit = np.flatnonzero(due[box].sum(1) >= 3) + box[0].start
            bands.append(Band(int(lit[0]), int(lit[-1]), box[1].start / _BINS, box[1].stop / _BINS))
            lost += int(unexplained[box].sum())
        else:
            tries, changed = tries + 1, changed + int(unexplained[box].sum())
        unexplained[box] = 0
    if not bands:
        return []
    # A new picture, or a shadow that moves, darkens other places too, or lights some.
    changed += int(_missed(seen, unexplained)[0].sum() + _missed(sound.exact, seen)[0].sum())
    return sorted(bands) if changed < 0.5 * lost else []


def _missed(seen: Counts, due: Counts) -> tuple[Counts, Counts]:
    """The events due in each run of empty bins of a row, if they are many; and each bin's run."""
    empty = np.pad(seen == 0, ((0, 0), (1, 0)))
    run = (np.cumsum(~empty).reshape(empty.shape) * empty)[:, 1:]  # 0 where a bin has events
    missed = np.bincount(run.ravel(), due.ravel()).astype(np.intp)
    missed[0] = 0
    return missed * (missed >= _MISSED), run


def _emptiest(seen: Counts, due: Counts) -> tuple[slice, slice] | None:
    """The rows and bins of the empty rectangle about the run that misses most."""
    missed, run = _missed(seen, due)
    if not missed.any():
        return None
    in_run = run == missed.argmax()
    rows, bins = np.nonzero(in_run & (due >= min(due[in_run].max(), 2)))
    inner = slice(bins[0] + 1, bins[-1]) if bins[-1] - bins[0] > 1 else slice(bins[0], bins[-1] + 1)
    band = _dark_about(np.asarray(seen[:, inner].any(1)), rows[0])
    return band, _dark_about(np.asarray(seen[band].any(0)), inner.start)


def _dark_about(lit: NDArray[np.bool_], index: int) -> slice:
    before, after = np.flatnonzero(lit[:index]), np.flatnonzero(lit[index:])
    return slice(int(before[-1]) + 1 if len(before) else 0, int(index + after[0]) if len(after) else len(lit))


def _is_cut_out(seen: Counts, due: Counts, rows: slice, bins: slice) -> bool:
    """Whether the light reaches an empty rectangle on every side where it did before."""
    inside = due[rows, bins]
    lit_rows, lit_bins = np.flatnonzero(inside.sum(1) >= 3), np.flatnonzero(inside.sum(0) >= 2)
    if inside.sum() < _FEWEST_LOST or len(lit_bins) < _FEWEST_BINS or not len(lit_rows):
        return False
    beside = [row for row in (rows.start - 1, rows.stop) if 0 <= row < len(seen)]
    sides = [(seen[row, bins], due[row, bins]) for row in beside]
    if not any(was.sum() >= _MISSED for _, was in sides):
        return False
    # The next bin may be cut in its middle, so the ends are judged by the two beyond it.
    for beyond in (
        slice(max(bins.start - 3, 0), max(bins.start - 1, 0)),
        slice(bins.stop + 1, bins.stop + 3),
    ):
        sides.append((seen[rows, beyond].sum(1), due[rows, beyond].sum(1)))
    return all(_is_as_lit(*side) for side in sides)


def _may_be_drawn(now: RowCounts, sound: RowCounts, texture: Texture, rows: slice, bins: slice) -> bool:
    """Whether an empty rectangle could be a black one in the picture."""
    seen_us, due_us, sweep_us = now.times_us(rows), sound.times_us(rows), now.sweep.sweep_us
    centre_us = (bins.start + bins.stop) / 2 / _BINS * sweep_us
    spans_us = np.array([2 * texture.jitter_us, _REPEATS_US + texture.step_us])
    ends = []  # (seen or due, span) for each end that has light beyond it
    for side in (-1, 1):
        beyond_us = side * (seen_us[(seen_us > 0) & (seen_us < sweep_us)] - centre_us)
        if len(beyond_us := beyond_us[beyond_us > 0]) > _MISSED:
            offs_us = (side * (t_us[:, None] - centre_us) - beyond_us.min() for t_us in (seen_us, due_us))
            ends.append([((off_us > -1) & (off_us < spans_us)).sum(0) for off_us in offs_us])
    noiseless = not texture.is_silenced((rows.stop - rows.start) / now.sweep.height * sweep_us)
    if not ends:
        return noiseless and _is_level(sound.exact)
    seen, due = np.swapaxes([*ends, np.sum(ends, 0)], 0, 1)
    if texture.shows_cuts:  # jitter and second firings make the light fade towards a drawn one
        return bool((seen < np.minimum(0.65 * due, due - 2.5 * due**0.5)).any())
    return noiseless or bool(seen[-1, 1] < 0.5 * due[-1, 1])


def _is_level(counts: Counts) -> bool:
    """Whether the picture's top or bottom runs along one row, so that its stripes would too."""
    for lit in (counts[:, 1:-1] >= 2, counts[::-1, 1:-1] >= 2):
        border = (lit[:-1] & lit[1:]).argmax(0)
        if np.median(border) > 0 and np.mean(border == np.median(border)) > 0.8:
            return True
    return False


def _is_as_lit(seen: Counts, due: Counts) -> bool:
    """Along one side, (n,) each. A slanted border leaves some stretch of it dark."""
    dark = _missed(seen[None], due[None])[0].sum()
    return bool(dark <= 0.1 * due.sum() and seen.sum() >= 0.7 * due.sum() - 2 * due.sum() ** 0.5)

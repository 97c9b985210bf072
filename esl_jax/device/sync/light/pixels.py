"""Measurements on the times of single pixels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync import loops
from esl_jax.robust import MAD_TO_SIGMA

Pixels = NDArray[np.int32]  # (n,) y * width + x
Times = NDArray[np.floating[Any]]  # (n,) microseconds


def middle(values: NDArray[Any]) -> float:
    """The median, at a tenth of the overhead of NumPy's."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def sample(pixel: Pixels, one_in: int) -> NDArray[np.intp]:
    """Indices of the events of a fixed share of the pixels. A hash scatters them, as a stride would alias."""
    return np.flatnonzero(pixel.view(np.uint32) * np.uint32(2654435761) <= np.uint32((2**32 - 1) // one_in))


def _near(difference_us: Times) -> Times:
    """Without NaN, and without pairs that cannot lie on one surface."""
    return difference_us[np.abs(difference_us) < 2000]


@loops.firsts_between.replaces
def _firsts_between(
    t_us: Times,
    pixel: Pixels,
    heard_us: np.float32,
    from_us: np.float32,
    until_us: np.float32,
    earliest: Times,
) -> tuple[Times, Pixels]:
    """`earliest` is room to work in: infinite for every pixel, before and after."""
    if heard_us > -np.inf or until_us < np.inf:
        near = np.flatnonzero((t_us >= heard_us) & (t_us < until_us))
        t_us, pixel = t_us.take(near), pixel.take(near)
    index = pixel.astype(np.intp)
    np.minimum.at(earliest, index, t_us)
    first = np.flatnonzero((earliest.take(index) == t_us) & (t_us >= from_us))
    # Of a pixel's events with one time, the first to arrive counts.
    fired, order, places = index.take(first), np.arange(len(first), dtype=np.int32), earliest.view(np.int32)
    places[fired[::-1]] = order[::-1]
    first = first[places.take(fired) == order]
    earliest[index] = np.inf
    return t_us.take(first), pixel.take(first)


def count_in_bands(
    t_us: Times, band: Pixels, shape: tuple[int, int], from_us: float, per_us: float, first: int = 0
) -> NDArray[np.intp]:
    """(bands, bins) events. Bin `first` begins at `from_us`, and those at the ends take all beyond them."""
    return _count_in_bands(t_us, band, np.float32(from_us), np.float32(per_us), np.float32(first), *shape)


@loops.count_in_bands.replaces
def _count_in_bands(
    t_us: Times,
    band: Pixels,
    from_us: np.float32,
    per_us: np.float32,
    first: np.float32,
    bands: int,
    bins: int,
) -> NDArray[np.intp]:
    place = ((t_us - from_us) * per_us + first).clip(0, bins - 1).astype(np.int32)
    return np.bincount(band * bins + place, minlength=bands * bins).reshape(bands, bins)


class Grain(NamedTuple):
    """How finely the sensor sees the laser's passing."""

    jitter_us: float
    pitch_us: float  # the laser's time from one pixel to the next
    upright: bool  # its lines run along the sensor's columns rather than its rows
    step: int = 1  # from a pixel's index to that of the neighbour which the laser reaches next

    @property
    def blur_us(self) -> float:
        """The width at which edges are timed: enough to span several columns."""
        return max(self.jitter_us, 0.5 * self.pitch_us, 8.0)


class Grid:
    """The sensor's pixels, with room to work in."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height, self.size = width, height, width * height
        self._earliest = np.full(self.size, np.inf, np.float32)

    def firsts(
        self,
        t_us: Times,
        pixel: Pixels,
        from_us: float = -np.inf,
        until_us: float = np.inf,
        quiet_us: float = 0.0,
    ) -> tuple[Times, Pixels]:
        """Each pixel's earliest event in a span. Later ones are second firings, or come from a hot pixel.

        A pixel that fired within `quiet_us` before the span is left out.
        """
        span_us = np.float32(from_us - quiet_us), np.float32(from_us), np.float32(until_us)
        return _firsts_between(t_us.astype(np.float32, copy=False), pixel, *span_us, self._earliest)

    def at_neighbours(self, t_us: Times, pixel: Pixels, step: int) -> Times:
        """For one event a pixel: the time of the pixel that lies `step` further on, or infinity."""
        index, beside = pixel.astype(np.intp), pixel + np.intp(step)
        self._earliest[index] = t_us
        beside_us = np.where(
            (beside >= 0) & (beside < self.size), self._earliest.take(beside, mode="clip"), np.inf
        )
        self._earliest[index] = np.inf
        return beside_us

    def grain(self, t_us: Times, pixel: Pixels) -> Grain | None:
        """None if few neighbours fire. Jitter comes from their second differences, in which slopes cancel."""
        t_us, pixel = self.firsts(t_us, pixel)
        image = np.full(self.size + 4 * self.width + 4, np.nan, np.float32)
        image[pixel] = t_us
        t_us, pixel = t_us[:: len(pixel) // 20_000 + 1], pixel[:: len(pixel) // 20_000 + 1]
        bend = _near(t_us - 2 * image[pixel + self.width] + image[pixel + 2 * self.width])
        across, down = (_near(image[pixel + 2 * step] - t_us) / 2 for step in (1, self.width))
        if min(len(bend), len(across), len(down)) < 30:
            return None
        across_us, down_us = middle(across), middle(down)
        jitter_us = MAD_TO_SIGMA * middle(np.abs(bend)) / 6**0.5
        upright = abs(across_us) >= abs(down_us)
        pitch_us, step = (across_us, 1) if upright else (down_us, self.width)
        return Grain(jitter_us, max(abs(pitch_us), 1.0), upright, step if pitch_us >= 0 else -step)

    def bands(self, pixel: Pixels, grain: Grain, count: int) -> Pixels:
        """Which of `count` equal bands along the laser's line each pixel lies in."""
        along, extent = (pixel, self.size) if grain.upright else (pixel % self.width, self.width)
        return along // -(-extent // count)

    def at_border(self, pixel: Pixels) -> NDArray[np.bool_]:
        y, x = np.divmod(pixel, self.width)
        return (np.minimum(x, self.width - 1 - x) < 3) | (np.minimum(y, self.height - 1 - y) < 3)


class StillScene:
    """Remembers when in the sweep pixels fire. In a still scene they time any projected content."""

    def __init__(self, grid: Grid, jitter_us: float, one_in: int) -> None:
        self._grid, self._one_in = grid, one_in
        self._spread_us = 2**0.5 * max(jitter_us, 5.0)
        self._since_start_us = np.full(grid.size, np.nan, np.float32)

    def pick(self, t_us: Times, pixel: Pixels) -> tuple[Times, Pixels]:
        index = sample(pixel, self._one_in)
        return self._grid.firsts(t_us.take(index), pixel.take(index))

    def remember(self, t_us: Times, pixel: Pixels, replace: bool) -> None:
        new = slice(None) if replace else np.isnan(self._since_start_us[pixel])
        self._since_start_us[pixel[new]] = t_us[new]

    def shift_us(self, t_us: Times, pixel: Pixels) -> tuple[float, float] | None:
        """How much later than before the pixels fire, and its error. None unless they shift as one."""
        late_us = t_us - self._since_start_us[pixel]
        late_us = late_us[~np.isnan(late_us)]
        if len(late_us) < 30:
            return None
        off_us = late_us - (centre_us := middle(late_us))
        near_us = off_us[np.abs(off_us) < 4 * self._spread_us]
        if len(near_us) < 0.5 * len(off_us) or near_us.std() > 1.4 * self._spread_us:
            return None
        error_us = self._spread_us / len(near_us) ** 0.5
        return centre_us + float(near_us.mean()), float(np.hypot(error_us, 1.0))

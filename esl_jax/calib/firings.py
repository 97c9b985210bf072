"""How often and when each pixel answers the laser in a still scene. It needs no rig and no sweep limits."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from esl_jax.device.sync.light.pixels import Grid
from esl_jax.device.sync.light.search import SHORTEST_PERIOD_US, find_light
from esl_jax.events import Chunk, Events

_NOMINAL_PERIOD_US = 1e6 / 60
_LONGEST_US = 1_000_000  # more would only cost memory
_SEARCHED_US = 200_000  # for the period
_SAME_FIRING_US = 200.0  # jitter stays below it
_STEADY_SHARE = 0.5  # of the scans, in which a pixel must fire to count as lit


@dataclass(frozen=True)
class Firings:
    """The ON events that follow a silence of their pixel: one for each pass of the laser, without repeats."""

    t_us: np.ndarray  # (n,) float32, from the first event
    pixel: np.ndarray  # (n,) int32: y * width + x
    span_us: float
    width: int
    height: int

    @classmethod
    def of(cls, chunks: Iterable[Chunk], width: int, height: int) -> "Firings":
        """From the first second of a stream."""
        latest_us = np.full(width * height, -np.inf, np.float32)
        times, pixels = [np.empty(0, np.float32)], [np.empty(0, np.int32)]
        zero_us, span_us = None, 0.0
        for events in (chunk.events for chunk in chunks if len(chunk.events)):
            zero_us = int(events.t_us[0]) if zero_us is None else zero_us
            span_us = min(max(span_us, float(events.t_us[-1] - zero_us)), _LONGEST_US)
            for t_us, pixel in _slices(events, zero_us, width):
                fresh = np.flatnonzero(t_us - latest_us[pixel] > SHORTEST_PERIOD_US)
                latest_us[pixel[::-1]] = t_us[::-1]  # of a pixel's events in the slice, the first stays
                fresh = fresh[latest_us[pixel[fresh]] == t_us[fresh]]
                latest_us[pixel] = t_us
                times.append(t_us[fresh])
                pixels.append(pixel[fresh])
            if span_us == _LONGEST_US:
                break
        return cls(np.concatenate(times), np.concatenate(pixels), span_us, width, height)

    def rate(self) -> np.ndarray:
        """Firings a second (height, width). Even the briefest stream stands for a whole scan."""
        per_second = np.float32(1e6 / max(self.span_us, _NOMINAL_PERIOD_US))
        return self._image(np.bincount(self.pixel, minlength=self._size).astype(np.float32) * per_second)

    def mean_times(self) -> np.ndarray:
        """When each pixel fires (height, width), in us from some moment of the dark gap between sweeps.

        NaN for a pixel that is not steadily lit, and for all if no laser is seen.
        """
        early = self.t_us < _SEARCHED_US
        grid = Grid(self.width, self.height)
        light = find_light(grid, self.t_us[early].astype(float), self.pixel[early], _NOMINAL_PERIOD_US, True)
        if light is None:
            return self._image(np.full(self._size, np.nan, np.float32))
        gap_us = light.from_us - (light.period_us - light.span_us) / 2
        scan, t_us = np.divmod(self.t_us - np.float32(gap_us), np.float32(light.period_us))
        scan = (scan - scan.min()).astype(np.intp)
        table = np.full((scan.max() + 1, self._size), np.nan, np.float32)
        table[scan[::-1], self.pixel[::-1]] = t_us[::-1]
        counts = np.isfinite(table).sum(0)
        lit = counts > _STEADY_SHARE * max(np.floor(self.span_us / light.period_us), 1)
        table, times = table[:, lit], np.full(self._size, np.nan, np.float32)
        middle = np.take_along_axis(np.sort(table, 0), (counts[None, lit] - 1) // 2, 0)
        misses = table - middle
        for row in misses:  # the period is only roughly known, and wanders
            if len(sample := row[::16][np.isfinite(row[::16])]):
                row -= np.median(sample)
        near = np.abs(misses) < _SAME_FIRING_US
        times[lit] = middle[0] + np.where(near, misses, 0).sum(0) / np.maximum(near.sum(0), 1)
        return self._image(times)

    @property
    def _size(self) -> int:
        return self.width * self.height

    def _image(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.height, self.width)


def _slices(events: Events, zero_us: int, width: int) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Times and pixels of the ON events, in stretches too short for a pixel to be passed twice."""
    t_us = events.t_us - zero_us
    used = np.flatnonzero(events.on & (t_us > -SHORTEST_PERIOD_US) & (t_us < _LONGEST_US))
    t_us, pixel = t_us[used].astype(np.float32), events.y[used].astype(np.int32) * width + events.x[used]
    cuts = np.searchsorted(np.maximum.accumulate(t_us), np.arange(0, _LONGEST_US, SHORTEST_PERIOD_US))
    cuts = np.unique(cuts)
    return zip(np.split(t_us, cuts), np.split(pixel, cuts), strict=True)

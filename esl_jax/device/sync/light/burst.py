"""The burst with which a sweep begins, and what it tells of the spot's width.

A pixel fires on the spot's leading flank, a *lead* before the centre reaches it. When the laser comes on, all
pixels within that reach fire at once, on both sides of the first line. So the burst holds two leads' worth of
first events more than the steady rate explains, whatever the spot's shape, and however long the sensor takes
to read them. The time that belongs to the first line lies one lead before the burst's onset.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from esl_jax.device.sync.light.edges import Edge
from esl_jax.device.sync.light.pixels import Grain, Grid, Pixels, Times, count_in_bands, middle
from esl_jax.robust import MAD_TO_SIGMA

_BANDS = 16  # along the laser's line
_BEFORE = 30  # bins before the expected onset
_ONSET_BINS, _ALL_BINS = 70, 340  # to time the onset, and to measure the lead
_SHORTEST_BIN = 1 / 1300  # of the sweep
_LEAST_PEAK = 1.15  # times the highest rate behind the burst
_LEAST_EXCESS_PX = 0.75  # a first line that runs along a column of pixels feigns up to half a pixel
_NARROW_PX = 2.0  # in a narrower one, no pixel has a neighbour
_MOST_GRADIENT = 0.7  # of the usual time from a pixel to the next; content changes the rate, but not that
_AGREEMENT = 0.2  # bands whose excess spreads by less than this share may vote others out
_ROUGH_SHARE = 0.2  # of a lead from the band's width alone: slant changes the time from pixel to pixel
_LATE_US = 8.0  # events that the read-out delays by more count as a part of the burst
# Jitter starts the rise early. That is 1.25 sigma for a pure spike, and less with the steady rate under it.
_EARLY_RISE = 1.0


@dataclass(frozen=True)
class Burst:
    onset: Edge  # its level is the peak rate
    lead_us: float
    lead_error_us: float  # from the scatter between parts of the line
    length_us: float  # from the onset until pixels fire on time


def typical_burst(bursts: Sequence[Burst]) -> Burst:
    """The mean of those that agree. A picture with stripes near its first line gives another lead."""
    leads_us = np.array([burst.lead_us for burst in bursts])
    off_us = np.abs(leads_us - middle(leads_us))
    kept = [
        burst
        for burst, off in zip(bursts, off_us, strict=True)
        if off <= 5 * middle(off_us) + 0.1 * middle(leads_us)
    ]
    lead_us, error_us, length_us = np.mean(
        [(b.lead_us, b.lead_error_us, b.length_us) for b in kept], 0
    ).tolist()
    return Burst(kept[0].onset, lead_us, error_us, length_us)


def burst_reach_us(grain: Grain, sweep_us: float) -> float:
    """How far past the expected onset a `BurstFinder` may look."""
    bin_us, bins = _binning(grain, sweep_us, whole=True)
    return (bins - _BEFORE) * bin_us


def _binning(grain: Grain, sweep_us: float, whole: bool) -> tuple[float, int]:
    """A bin's length, and their number."""
    bin_us = max(grain.pitch_us / 5, _SHORTEST_BIN * sweep_us, grain.jitter_us / 4)
    return bin_us, max(min(_ALL_BINS, _BEFORE + int(0.6 * sweep_us / bin_us)) if whole else 0, _ONSET_BINS)


class BurstFinder:
    """The first events near the start of one sweep."""

    def __init__(
        self,
        grid: Grid,
        grain: Grain,
        t_us: Times,
        pixel: Pixels,
        near_us: float,
        sweep_us: float,
        whole: bool,
    ) -> None:
        """The `whole` burst gives the lead. A short stretch, which costs less, gives only the onset."""
        self._grid, self._grain = grid, grain
        bin_us, bins = _binning(grain, sweep_us, whole)
        self._bin_us = bin_us
        self._peak_bins = self._bins(1.5 * grain.jitter_us, 3)
        self._from_us = from_us = float(near_us - _BEFORE * bin_us)
        self._t_us, self._pixel = grid.firsts(t_us, pixel, from_us, from_us + bins * bin_us)
        band = grid.bands(self._pixel, grain, _BANDS)
        counts = count_in_bands(self._t_us, band, (_BANDS, bins), from_us, 1 / bin_us)
        dark = counts[:, : _BEFORE // 2].sum(1, keepdims=True) / (_BEFORE // 2)  # noise and lamps
        self._running = np.zeros((_BANDS, bins + 1))  # at the bins' borders
        (counts - dark).cumsum(1, out=self._running[:, 1:])

    def onset(self) -> Edge | None:
        """Where the tangent to the steepest part of the running count meets zero, less jitter's share."""
        total, width = self._running[:, : _ONSET_BINS + 1].sum(0), self._peak_bins
        rates = self._rates(total)
        peak = float(rates.max())
        if peak * width < 20:
            return None
        rise = int((rates > 0.8 * peak).argmax())
        if not _BEFORE // 2 < rise < len(rates) - 2:
            return None
        places = np.arange(rise - 2, rise + width)
        foot = float((places - total[places] / peak).max())
        t_us = self._from_us + foot * self._bin_us + _EARLY_RISE * self._grain.jitter_us
        error_us = 2 * (width * self._bin_us) / (peak * width) ** 0.5
        return Edge(t_us, max(error_us, 1.0), peak / self._bin_us, share=1.0, abrupt=True)

    def burst(self) -> Burst | None:
        """None for a plain step, and where the picture or the scene hides the rate behind the burst."""
        if (onset := self.onset()) is None:
            return None
        at = (onset.t_us - self._from_us) / self._bin_us
        # Bands in which the light comes only much later tell nothing of the first line.
        early, later = self._running[:, _ONSET_BINS], self._running[:, -1] / self._running.shape[1]
        running = self._running[early > 0.15 * later * (_ONSET_BINS - at) + 2]
        steady = self._steady_bins(running.sum(0), at, onset.level * self._bin_us)
        if steady is None:
            return None
        line = np.stack([np.ones(len(steady)), steady - at])
        counted = running[:, steady]
        terms = np.linalg.solve(line @ line.T, line @ counted.T).T
        miss = counted - terms @ line
        usual = terms[:, 1] > 0.25 * middle(terms[:, 1]) + 1e-3
        if not usual.any():
            return None
        chosen, spread = _agreeing(
            terms, np.sqrt((miss**2).mean(1)), usual, self._bins(self._grain.pitch_us, 1)
        )
        if not chosen.any():
            return None
        excess, level = terms[chosen].sum(0).tolist()
        bend_us = float(miss[chosen].sum(0).std()) / level * self._bin_us
        excess_us, pitch_us = excess / level * self._bin_us, self._grain.pitch_us
        error_us = float(spread * self._bin_us / 2 / chosen.sum() ** 0.5)
        least_us = max(_LEAST_EXCESS_PX * pitch_us, min(8 * error_us, _NARROW_PX * pitch_us))
        if excess_us < least_us or bend_us > 0.3 * pitch_us + 0.03 * excess_us:
            return None
        # Where the line runs along the pixels' columns, each column is a little burst of its own.
        if onset.level < _LEAST_PEAK * self._rates(running.sum(0)[steady]).max() / self._bin_us:
            return None
        count = excess_us * terms[:, 1].sum() / self._bin_us
        if excess_us > _NARROW_PX * pitch_us and not self._fires_at_once(onset.t_us, count):
            return None
        late_us = (
            excess / level + np.arange(steady[-1]) - at - running[chosen, : steady[-1]].sum(0) / level
        ) * self._bin_us
        late = np.flatnonzero(late_us[: steady[len(steady) // 3]] > max(_LATE_US, 2.5 * bend_us))
        length_us = (late.max(initial=int(at)) + 1 - at) * self._bin_us + self._grain.jitter_us
        return Burst(onset, excess_us / 2, error_us, float(length_us))

    def rough_burst(self) -> Burst | None:
        """From the width of the band that fires at once, for pictures that leave no steady rate behind it."""
        if (onset := self.onset()) is None:
            return None
        grain, width = self._grain, self._grid.width
        along, extent = (
            (self._pixel // width, self._grid.height) if grain.upright else (self._pixel % width, width)
        )
        begun = self._t_us > onset.t_us - 4 * grain.jitter_us
        waits_us = 2 * grain.jitter_us + grain.pitch_us * np.arange(6)
        counts = [
            np.bincount(along[begun & (self._t_us < onset.t_us + wait)], minlength=extent)
            for wait in waits_us
        ]
        lit = counts[-1] > 1
        if lit.sum() < 10:
            return None
        excess_us = np.array([np.quantile(count[lit], 0.6) for count in counts]) * grain.pitch_us - waits_us
        lead_us, length_us = float(excess_us.max()) / 2, float(waits_us[excess_us.argmax()]) + grain.jitter_us
        count = 2 * lead_us / grain.pitch_us * lit.sum()
        if 2 * lead_us < _NARROW_PX * grain.pitch_us or not self._fires_at_once(onset.t_us, count):
            return None
        return Burst(onset, lead_us, _ROUGH_SHARE * lead_us, length_us)

    def _rates(self, running: np.ndarray) -> np.ndarray:
        return (running[self._peak_bins :] - running[: -self._peak_bins]) / self._peak_bins

    def _bins(self, span_us: float, least: int) -> int:
        return max(round(span_us / self._bin_us), least)

    def _steady_bins(self, total: np.ndarray, at: float, peak: float) -> np.ndarray | None:
        """A stretch behind the burst. It is short, since the rate changes with the scene."""
        first, width = int(at), self._bins(2 * self._grain.pitch_us, 10)
        rates = (total[first + width :] - total[first:-width]) / width
        if (
            len(rates) < 4 * width
            or peak < _LEAST_PEAK * (level := middle(rates[: len(rates) * 3 // 4]))
            or level <= 0
        ):
            return None
        settled = first + int((rates < 1.15 * level).argmax())
        excess = total[settled] / level - (settled - at)
        # The pixels of the burst fire again, which keeps a slow read-out busy for about as long once more.
        begin = settled + max(settled - first, width // 2)
        steady = np.arange(begin, min(begin + max(6 * width, int(2 * excess)), len(total)))
        return steady if len(steady) >= 3 * width else None

    def _fires_at_once(self, onset_us: float, count: float) -> bool:
        """Whether the earliest pixels fire together with their neighbours, and the view's border cuts few."""
        grid, after = self._grid, self._t_us > onset_us - 4 * self._grain.jitter_us - self._bin_us
        earliest = np.flatnonzero(after)[: max(int(count), 10)]
        steps_us = grid.at_neighbours(self._t_us, self._pixel, self._grain.step) - self._t_us
        later_us = steps_us[earliest]
        later_us = later_us[np.abs(later_us) < 2000]
        if len(later_us) < 10 or grid.at_border(self._pixel[earliest]).mean() > 0.5:
            return False
        inner = self._t_us > self._t_us[earliest].max() + 2 * self._grain.pitch_us
        usual_us = steps_us[inner]
        usual_us = usual_us[np.abs(usual_us) < 2000]
        return len(usual_us) >= 10 and middle(later_us) < _MOST_GRADIENT * min(
            max(middle(usual_us), 0.5 * self._grain.pitch_us), self._grain.pitch_us
        )


def _agreeing(
    terms: np.ndarray, bend: np.ndarray, usual: np.ndarray, pitch: float
) -> tuple[np.ndarray, float]:
    """The bands to use, and the spread of their excess in bins. `terms` is (bands, 2): excess and rate.

    Bloom or a depth edge spoils a few bands. Where most disagree, the read-out has moved events between them,
    and only their sum means anything.
    """
    level = np.where(usual, terms[:, 1], np.inf)
    excess, bend = terms[:, 0] / level, bend / level
    straight = usual & (bend <= 3 * middle(bend[usual]) + 0.1 * pitch)
    centre = middle(excess[straight])
    spread = MAD_TO_SIGMA * middle(np.abs(excess[straight] - centre))
    if spread > _AGREEMENT * centre + 0.4 * pitch:
        widespread = np.quantile(excess[usual], 0.7) > _NARROW_PX * pitch  # unlike bloom
        return np.full(len(terms), widespread), spread
    return straight & (np.abs(excess - centre) <= 3 * spread + 0.5 * pitch), spread

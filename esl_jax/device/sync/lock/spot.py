"""What the spot's width does to a sweep, followed from scan to scan as the scene and the light change."""

import math

import numpy as np

from esl_jax.device.sync import loops
from esl_jax.device.sync.light.burst import Burst
from esl_jax.device.sync.light.pixels import Grid, Pixels, Times
from esl_jax.device.sync.light.survey import Survey

_MEMORY = 8  # bursts that the lead is averaged over
_SCANS_A_LEAD = 8  # it changes slowly, and costs more to measure than the onset
_SCANS_AT_LOCK = 6
# How far outside the burst, and how long after it, its rim still fires.
_STRAGGLERS_PX, _STRAGGLERS_US = 3, 1500.0
# The rest of the scene is brighter or darker than the first lines. On both pixel models tried, its median
# pixel's lead differs from theirs by this share of the lead, as a standard deviation.
_SCENE_SHARE = 0.06
_LENGTH_SHARE = 0.12  # of the burst: slow pixels or a crowded read-out draw it out, and move the end too
_ONSET_SHARE = 0.4  # of the jitter: the onset's bias, or the lead of a spot too narrow to show a burst


class Spot:
    def __init__(self, grid: Grid, survey: Survey) -> None:
        self.lead_us = self.locked_lead_us = survey.last.lead_us
        self.seen = survey.burst is not None
        self._grain, self._count, self._surprises = survey.grain, _SCANS_AT_LOCK, 0
        self._length_us, self._error_us = (
            (b.length_us, b.lead_error_us) if (b := survey.burst) else (0.0, 0.0)
        )
        self._untimed = np.zeros(grid.size, bool)
        self._rim = (-survey.grain.step * np.arange(_STRAGGLERS_PX + 1)).astype(np.int32)

    @property
    def error_us(self) -> float:
        """How far the limits may be from those of the scene's typical pixel, whatever the noise."""
        share = _SCENE_SHARE if self.seen else 2 * _SCENE_SHARE
        return math.hypot(
            self._error_us,
            share * self.lead_us,
            _LENGTH_SHARE * self._length_us,
            _ONSET_SHARE * self._grain.jitter_us,
        )

    def is_due(self, scan: int) -> bool:
        """Whether to measure the lead in this scan. That is done twice as often while it is in doubt."""
        settled = self._count == _MEMORY and not self._surprises
        return scan % (_SCANS_A_LEAD if settled else _SCANS_A_LEAD // 2) == 0

    def update(self, burst: Burst | None) -> None:
        if burst is None:
            return
        change_us = burst.lead_us - self.lead_us
        if abs(change_us) > 3 * self._error_us + 0.1 * self.lead_us:
            self._surprises += 1
            if self._surprises < 3:  # stripes in the picture, until it lasts
                return
            self._count = 0
        self._count, self._surprises = min(self._count + 1, _MEMORY), 0
        self.lead_us += change_us / self._count
        self._length_us += (burst.length_us - self._length_us) / self._count
        self._error_us += (burst.lead_error_us - self._error_us) / self._count

    def trusted(
        self, t_us: Times, pixel: Pixels, start_us: float, sweep_us: float, margin_us: float
    ) -> tuple[Times, Pixels]:
        """A sweep's phases and pixels, but for the burst's pixels and the events past the last line."""
        until_us = start_us + sweep_us + 3 * self._grain.jitter_us if self.lead_us else np.inf
        timed_us = start_us + self.lead_us + self._length_us if self.lead_us and self.seen else -np.inf
        limits_us = start_us - margin_us, timed_us, timed_us + _STRAGGLERS_US, until_us, start_us, sweep_us
        return _trusted_phases(t_us, pixel, np.array(limits_us, np.float32), self._rim, self._untimed)


@loops.trusted_phases.replaces
def _trusted_phases(
    t_us: Times, pixel: Pixels, limits_us: Times, offsets: Pixels, marks: np.ndarray
) -> tuple[Times, Pixels]:
    """Before `rim_us`, it leaves out the pixels at `offsets` from one that fired before `timed_us`.

    `marks` is room to work in: False for every pixel, before and after.
    """
    from_us, timed_us, rim_us, until_us, start_us, sweep_us = limits_us
    kept, early = (t_us >= from_us) & (t_us < until_us), np.flatnonzero(t_us < rim_us)
    rim = (pixel[early[t_us[early] < timed_us]] + offsets[:, None]).clip(0, len(marks) - 1)
    marks[rim] = True
    kept[early] &= ~marks[pixel[early]]
    marks[rim] = False
    first = int(kept.argmax()) if len(kept) else 0
    chosen = slice(first, None) if kept[first:].all() else kept
    return (t_us[chosen] - start_us) * (1 / sweep_us), pixel[chosen].copy()

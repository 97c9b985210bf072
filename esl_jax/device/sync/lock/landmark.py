"""An edge of the light that is known to be a limit of the sweep."""

import math
from typing import NamedTuple

import numpy as np

from esl_jax.device.sync.light.burst import BurstFinder
from esl_jax.device.sync.light.edges import SPOILT, START, EdgeFinder
from esl_jax.device.sync.light.survey import Limit
from esl_jax.device.sync.lock.clock import AT_END, AT_START

_LEARNING = 0.01  # a scan: slow against a sequence of patterns, quick against a change of scene


class ClockReading(NamedTuple):
    row: np.ndarray  # what it measures of the clock
    t_us: float
    error_us: float
    plain: bool  # the edge looks as it usually does


class Landmark:
    def __init__(self, side: int, limit: Limit, placed_us: float) -> None:
        self._row = AT_START if side == START else AT_END
        self._blur_us, self._level, self._error_us = limit.blur_us, limit.level, limit.scan_error_us
        # The edge lies a lead after the limit, and a little off that where a length or a latency was given.
        self.bias_us = limit.t_us + limit.lead_us - placed_us

    def sight(self, finder: EdgeFinder | BurstFinder, near_us: float, zero_us: int) -> ClockReading | None:
        """`near_us` is where the limit is expected, in the finder's times, which count from `zero_us`."""
        if isinstance(finder, BurstFinder):
            edge = finder.onset()
        else:
            edge = finder.find(near_us + self.bias_us, self._blur_us, 3)
        if edge is None or not edge.abrupt:
            return None
        # Sparse content lowers the level and moves the edge, so a faint edge counts less.
        faintness = max(0.8 - edge.level / self._level, 0.0)
        plain = not faintness and edge.error_us < SPOILT * self._error_us
        self._level += _LEARNING * (edge.level - self._level)
        self._error_us += _LEARNING * (min(edge.error_us, 2 * self._error_us) - self._error_us)
        error_us = math.hypot(edge.error_us, 4 * self._blur_us * faintness)
        return ClockReading(self._row, zero_us + edge.t_us - self.bias_us, error_us, plain)

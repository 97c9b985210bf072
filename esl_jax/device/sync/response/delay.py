"""Take each pixel's delay out of a sweep."""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from esl_jax.core.timing import DelayCurve, Response
from esl_jax.device.sync.response.cues import UNSEEN, CuedSweep, Cues

FIRST_LINES = 0.06  # of the sweep: the pixels on which sync measures the spot's lead
_FEWEST_PIXELS = 30


def delays_us(response: Response, cues: Cues, pixel: NDArray[np.integer]) -> NDArray[np.float32]:
    """How much later than the calibration's reference each of the pixels (n,) fired. NaN if unseen."""
    total_us = np.zeros(len(pixel), np.float32)
    for curve in response:
        total_us += _table(curve).take(cues[curve.cue].take(pixel))
    return total_us


def without_delay(sweep: CuedSweep, response: Response) -> CuedSweep:
    """The sweep as it would be if all pixels were equally bright.

    Limits that sync took from the first lines already fit the pixels there, so those keep their mean time.
    """
    late_us = delays_us(response, sweep.cues, sweep.pixel)
    if sweep.lead_us is not None:
        first = np.zeros(sweep.width * sweep.height, bool)  # each pixel counts once, however often it fires
        first[sweep.pixel[sweep.phase < FIRST_LINES]] = True
        if len(pixel := np.flatnonzero(first)) >= _FEWEST_PIXELS:
            late_us -= np.nan_to_num(delays_us(response, sweep.cues, pixel)).mean()
    late_us[np.isnan(late_us)] = 0
    return dataclasses.replace(sweep, phase=sweep.phase - late_us * np.float32(1 / sweep.sweep_us))


@functools.lru_cache(maxsize=16)
def _table(curve: DelayCurve) -> NDArray[np.float32]:
    table = np.interp(np.arange(UNSEEN + 1), curve.at, curve.delay_us).astype(np.float32)
    table[UNSEEN] = np.nan
    return table

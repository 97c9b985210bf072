"""Take each pixel's delay out of a sweep."""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from esl_jax.core.timing import ON_CUES, DelayCurve, Response
from esl_jax.device.sync.response.cues import UNSEEN, CuedSweep, local_mean

_FIRST_LINES = 0.06  # of the sweep: the pixels on which sync measures the spot's lead
_FEWEST_PIXELS = 30


def delays_us(sweep: CuedSweep, response: Response) -> NDArray[np.float32]:
    """How much later than the response's reference each pixel (height * width,) fires. NaN if unknown."""
    total_us = np.zeros(sweep.height * sweep.width, np.float32)
    for curve in response:
        delay_us = _table(curve).take(sweep.cues[curve.cue])
        if curve.cue in ON_CUES:
            delay_us = delay_us.reshape(sweep.height, sweep.width)
            delay_us = local_mean(delay_us, sweep.lit() & ~np.isnan(delay_us)).ravel()
        total_us += delay_us
    return total_us


def first_lines_delay_us(sweep: CuedSweep, delay_us: NDArray[np.float32]) -> float | None:
    """The mean of `delays_us` over the pixels that sync took the limits from; None if it saw none."""
    if sweep.lead_us is None:
        return None
    first_us = delay_us.take(np.unique(sweep.pixel[sweep.phase < _FIRST_LINES]))
    first_us = first_us[~np.isnan(first_us)]
    return float(first_us.mean()) if len(first_us) >= _FEWEST_PIXELS else None


def without_delay(sweep: CuedSweep, response: Response) -> CuedSweep:
    """The sweep as it would be if all pixels were equally bright.

    Limits that sync took from the first lines already fit the pixels there, so those keep their mean time.
    """
    delay_us = delays_us(sweep, response)
    late_us = delay_us.take(sweep.pixel) - np.float32(first_lines_delay_us(sweep, delay_us) or 0)
    late_us[np.isnan(late_us)] = 0
    return dataclasses.replace(sweep, phase=sweep.phase - late_us * np.float32(1 / sweep.sweep_us))


@functools.lru_cache(maxsize=16)
def _table(curve: DelayCurve) -> NDArray[np.float32]:
    table = np.interp(np.arange(UNSEEN + 1), curve.at, curve.delay_us).astype(np.float32)
    table[UNSEEN] = np.nan
    return table

"""A grey image of the scene, from how soon pixels fire again."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync.response.cues import UNSEEN, WINDOW_US, CuedSweep, local_mean
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import EslError

_WHITE_PERCENTILE = 99  # leaves out the few pixels that noise made fire again at once


def reflectance(sweeps: Sweep | Iterable[Sweep]) -> NDArray[np.float32] | None:
    """How bright each pixel is: (height, width), from 0 to 1 for the scene's brightest, NaN where unlit.

    A brighter pixel is quicker, so the image is the inverse of the time to its first OFF event, or else to
    its second ON event. That orders the greys, but is not proportional to albedo.

    Args:
        sweeps: one, or several of a still scene to average, from `find_sweeps(..., cues=True)`.

    Returns:
        None if the events hold neither OFF events nor repeats.
    """
    total = count = np.zeros((), np.float32)
    for sweep in [sweeps] if isinstance(sweeps, Sweep) else sweeps:
        if not isinstance(sweep, CuedSweep):
            raise EslError("These sweeps hold no further events. Get them from find_sweeps(..., cues=True).")
        after_us = sweep.cues.get("off_us", sweep.cues.get("repeat_us"))
        if after_us is not None:
            after_us = after_us.reshape(sweep.height, sweep.width)
            lit, speed = (
                sweep.lit() & (after_us != UNSEEN),
                np.float32(WINDOW_US) / after_us.astype(np.float32),
            )
            speed = speed if "off_us" in sweep.cues else local_mean(speed, lit)
            total, count = total + np.where(lit, speed, np.float32(0)), count + lit
    if not count.any():
        return None
    lit = count > count.max() / 3
    mean = total / np.where(lit, count, np.float32(np.nan))
    return np.minimum(mean / np.float32(np.percentile(mean[lit], _WHITE_PERCENTILE)), np.float32(1))

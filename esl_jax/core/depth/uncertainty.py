"""The standard deviation of refined inverse depth: noise, and what smoothing does to a curved surface."""

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth import noise
from esl_jax.core.depth.constants import FITTED_SPREAD, Spread
from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.objective import Objective
from esl_jax.core.depth.start.patches import Start
from esl_jax.core.depth.stencil import Layout, larger, neighbours, present, smaller

_GAIN_AT_MINIMUM = 0.83  # as the script that fits the constants reports it
_WHOLE = 0.75  # of its events make a whole patch, since some pixels drop out or are late
_USUAL_PATCH_NOISE = 1.3  # of the jitter over the window; it settles scans with next to nothing in them


def gain_of_steps(steps: int) -> float:
    """The error after so many steps of the default optimiser, over that after one."""
    return _GAIN_AT_MINIMUM + (1 - _GAIN_AT_MINIMUM) / steps**0.5


def inverse_depth_sigma(
    lines: Lines,
    start: Start,
    objective: Objective,
    layout: Layout,
    window: int,
    spread: Spread = FITTED_SPREAD,
) -> Array:
    """A line (see `stencil`) in 1/m. The terms of the variance count in that of one pixel."""
    scan_precision = layout.to_rows(lines.gain_us / lines.jitter_us)
    guess = jnp.asarray(_USUAL_PATCH_NOISE / window)
    patch = noise.patch_noise(layout.to_rows(start.patches), scan_precision, window, guess)
    precision, detail = map(layout.inside, objective.lines())
    bend = jnp.zeros_like(precision)
    for step in (window // 2, window // 2 * layout.stride):
        at = neighbours(start.line, len(precision), step)
        whole = present(at(-1) + at(0) + at(1))
        bend += jnp.where(whole, at(-1) + at(1) - 2 * at(0), 0.0)
    events = larger(layout.inside(start.events), 1.0)
    variance = (
        spread.patch * (window * patch) ** 2 / events
        + spread.rim * larger(_WHOLE - events * (1 / window**2), 0.0) ** 2
        + spread.bend * smaller((bend * precision) ** 2, spread.largest_bend)
        + spread.detail * detail**2 / (detail**2 + spread.detail_half_at**2)
    )
    return jnp.sqrt(variance) / jnp.where(precision > 0, precision, 1.0)

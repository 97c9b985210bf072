"""The standard deviation of refined inverse depth: noise, and what smoothing does to a curved surface."""

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth import noise
from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.refinement.constants import FITTED_SPREAD, Spread
from esl_jax.core.depth.refinement.objective import Objective
from esl_jax.core.depth.start.patches import Start
from esl_jax.core.depth.stencil import MISSING, Layout, neighbours, smaller

_GAIN_AT_MINIMUM = 0.83  # as the script that fits the constants reports it
_TINY = 1e-12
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
    scan_precision = layout.to_rows(lines.precision)
    guess = jnp.asarray(_USUAL_PATCH_NOISE / window)
    patch = noise.patch_noise(layout.to_rows(start.patches), scan_precision, window, guess)
    precision, detail = map(layout.inside, objective.lines())
    square = precision**2
    per_edge = square * (1 / spread.edge**2)
    bend, rim = jnp.zeros_like(precision), jnp.zeros_like(precision)
    for step in (1, layout.stride):
        at = neighbours(start.line, len(precision), step)
        near, wide = ((at(-k) + at(k) - 2 * at(0)) for k in (1, window // 2))
        bend += jnp.where(wide**2 < MISSING**2 / 4, wide, 0.0)
        # An edge or an outline lies within the patch. A lone pixel without depth counts too, for less.
        rim += smaller(wide**2 * per_edge, 1.0) + smaller(near**2 * per_edge, 1.0)
    variance = (
        spread.patch * patch**2
        + spread.rim * rim**2
        + spread.bend * smaller(bend**2 * square, spread.largest_bend)
    )
    whole = detail**2 + spread.detail_half_at**2
    return jnp.sqrt((variance * whole + spread.detail * detail**2) / (whole * square + _TINY))

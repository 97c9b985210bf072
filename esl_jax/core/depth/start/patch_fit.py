"""The fast form of the patch cost: robust, slanted and separable.

A pixel's time residual is, to first order, its gain times the difference between the patch's inverse depth
there and the pixel's point-wise one. A plane is affine in inverse depth. So eq. 6 becomes a weighted sum of
squares over neighbours, with no look-up in the projector's time map, and it splits into a pass along the rows
and a pass that joins the rows of a patch: 2 W terms in place of W squared.

Arrays are lines (see `stencil`). Inverse depth is in 1/m, and `precision` is one over its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import centre, larger, neighbours, shortened, smaller, stored

SLOPE_REACH = 3  # pixels to each side
_STEEPEST_ONE_SIDED_SLOPE = 3.0  # standard deviations a pixel; past it, a jump is taken for an edge
_EMPTY_WEIGHT = 1e-3  # holds a patch without any data at its present depth


class Tolerance(NamedTuple):
    """What counts as the same surface, in standard deviations of one pixel."""

    full: float  # residuals up to this weigh fully, as in least squares
    none: float  # the weight falls linearly to nothing here
    bend: float  # slopes to the two sides that differ by less than this, a pixel, are one slope
    level: float  # a slope below this, a pixel, is taken for noise


# Fitted on simulated scenes from 0.7 to 3 m, for two rigs and three levels of light.
_ALONG_ROWS = Tolerance(2.5, 3.5, 0.25, 0.6)
_ACROSS_ROWS = Tolerance(1.2, 4.5, 0.8, 0.2)


class PatchFit(NamedTuple):
    """With the weights held, a pixel's cost at inverse depth r is `weight * (r - best) ** 2 + scatter`."""

    best: Array
    weight: Array  # the number of events that the patch rests on
    scatter: Array


def fit_patches(
    inverse_depth: Array, measured: Array, precision: Array | None, stride: int, window: int
) -> PatchFit:
    """Weigh each pixel's patch about its present inverse depth.

    Without a `precision` the patch is fronto-parallel and every event in it weighs the same, as in the paper.
    """
    rows = _fit_line(inverse_depth, measured, precision, 1, window, _ALONG_ROWS)
    rows = rows._replace(best=jax.lax.optimization_barrier(rows.best), weight=stored(rows.weight))
    return _fit_line(rows.best, rows.best, precision, stride, window, _ACROSS_ROWS, rows)


def _fit_line(
    guide: Array,
    values: Array,
    precision: Array | None,
    step: int,
    window: int,
    tolerance: Tolerance,
    parts: PatchFit | None = None,
) -> PatchFit:
    """Fit the `window` values, `step` apart, around each pixel. `parts` are the fits that gave them."""
    reach = window // 2
    length = shortened(guide, max(reach, SLOPE_REACH) * step)
    value_at, own = neighbours(values, length, step), centre(guide, length)
    if precision is not None:
        precision = centre(precision, length)
        slope = _slope(guide, precision, step, tolerance)
        fall = 1 / (tolerance.none - tolerance.full)

    weight, pull, squares = jnp.full_like(own, _EMPTY_WEIGHT), jnp.zeros_like(own), jnp.zeros_like(own)
    for k in range(-reach, reach + 1):
        if precision is None:
            residual, share = value_at(k) - own, jnp.where(value_at(k) > -1e5, 1.0, 0.0)
        else:
            residual = value_at(k) - own - k * slope
            share = smaller(larger(tolerance.none * fall - jnp.abs(residual) * (precision * fall), 0.0), 1.0)
        if parts is not None:
            squares += share * neighbours(parts.scatter, length, step)(k)
            share *= neighbours(parts.weight, length, step)(k)
        weight, pull, squares = weight + share, pull + share * residual, squares + share * residual**2
    # The division comes last, so that the result can be kept (see `stencil.stored_ratio`).
    return PatchFit((own * weight + pull) / weight, weight, squares - pull**2 / weight)


def _slope(guide: Array, precision: Array, step: int, tolerance: Tolerance) -> Array:
    """The surface's slope a pixel: from both sides where they agree, else from the side without an edge."""
    at = neighbours(guide, len(precision), step * SLOPE_REACH)
    before, after = (at(0) - at(-1)) / SLOPE_REACH, (at(1) - at(0)) / SLOPE_REACH
    gentler = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
    one_sided = jnp.where(jnp.abs(gentler) * precision < _STEEPEST_ONE_SIDED_SLOPE, gentler, 0.0)
    slope = jnp.where(jnp.abs(before - after) * precision < tolerance.bend, (before + after) / 2, one_sided)
    return jnp.where(jnp.abs(slope) * precision > tolerance.level, slope, 0.0)

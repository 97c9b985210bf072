"""The fast form of the patch cost: robust, slanted and separable.

A pixel's time residual is, to first order, its gain times the difference between the patch's inverse depth
there and the pixel's point-wise one. A plane is affine in inverse depth. So eq. 6 becomes a weighted sum of
squares over neighbours, with no look-up in the projector's time map, and it splits into a pass along the rows
and a pass that joins the rows of a patch: 2 W terms in place of W squared.

Arrays are lines (see `stencil`). Inverse depth is in 1/m, and `precision` is one over its noise.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import centre, larger, neighbours, shortened

SLOPE_REACH = 3  # pixels to each side
_STEEPEST_ONE_SIDED_SLOPE = 3.0  # standard deviations a pixel; past it, a jump is taken for an edge
_EMPTY_WEIGHT = 1e-3  # holds a patch without any data at its present depth


class Tolerance(NamedTuple):
    """What counts as the same surface, in standard deviations of one pixel."""

    reach: float  # a residual's weight falls to nothing here
    power: int  # of the residual, in that fall
    bend: float  # slopes to the two sides that differ by less than this, a pixel, are one slope
    level: float  # a slope below this, a pixel, is taken for noise


# Fitted on simulated scenes from 0.7 to 3 m, for two rigs and three levels of light.
_ALONG_ROWS = Tolerance(3.7, 4, 0.25, 0.6)
_ACROSS_ROWS = Tolerance(4.2, 2, 0.8, 0.2)
# An event counts this near its row's fit, and so much further for each pixel from the middle.
_COUNTED, _COUNTED_SLOPE = 3.5, 1.5


def fit_rows(guide: Array, measured: Array, precision: Array, window: int) -> Array:
    """The best inverse depth of each pixel's row of its patch. Residuals are weighed about `guide`."""
    return _fit_line(guide, measured, None, precision, 1, window, _ALONG_ROWS)[0]


def count_events(rows: Array, measured: Array, precision: Array, window: int) -> Array:
    """About how many events each row's fit rests on. The fit's own weights would cost as much again."""
    at, noise = neighbours(measured, len(rows)), 1 / centre(precision, len(rows))
    near = (jnp.abs(at(k) - rows) < (_COUNTED + _COUNTED_SLOPE * abs(k)) * noise for k in _offsets(window))
    return reduce(jnp.add, (jnp.where(each, 1.0, 0.0) for each in near))


def join_rows(rows: Array, counts: Array, precision: Array, stride: int, window: int) -> tuple[Array, Array]:
    """Each patch's best inverse depth, and the number of events that it rests on."""
    return _fit_line(rows, rows, counts, precision, stride, window, _ACROSS_ROWS)


def _offsets(window: int) -> range:
    return range(-(window // 2), window // 2 + 1)


def _fit_line(
    guide: Array,
    values: Array,
    counts: Array | None,
    precision: Array,
    step: int,
    window: int,
    tolerance: Tolerance,
) -> tuple[Array, Array]:
    """Fit the `window` values, `step` apart, around each pixel. `counts` are the events behind each value."""
    length = shortened(guide, max(window // 2, SLOPE_REACH) * step)
    value_at, own = neighbours(values, length, step), centre(guide, length)
    scale = centre(precision, length) * (1 / tolerance.reach)
    slope = _slope(guide, scale, step, tolerance)

    weight, pull = jnp.full_like(own, _EMPTY_WEIGHT), jnp.zeros_like(own)
    for k in _offsets(window):
        if k == 0 and counts is not None:  # its own row has no residual
            weight += centre(counts, length)
            continue
        residual = value_at(k) * scale - (own * scale + k * slope if k else own * scale)
        share = larger(1 - residual**tolerance.power, 0.0)
        if counts is not None:
            share *= neighbours(counts, length, step)(k)
        weight, pull = weight + share, pull + share * residual
    return own + pull / (weight * scale), weight


def _slope(guide: Array, scale: Array, step: int, tolerance: Tolerance) -> Array:
    """The slope a pixel, times `scale`: from both sides if they agree, else from that without an edge."""
    at, unit = neighbours(guide, len(scale), step * SLOPE_REACH), 1 / tolerance.reach
    before, after = ((at(k + 1) - at(k)) * (scale * (1 / SLOPE_REACH)) for k in (-1, 0))
    gentler = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
    one_sided = jnp.where(jnp.abs(gentler) < _STEEPEST_ONE_SIDED_SLOPE * unit, gentler, 0.0)
    slope = jnp.where(jnp.abs(before - after) < tolerance.bend * unit, (before + after) / 2, one_sided)
    return jnp.where(jnp.abs(slope) > tolerance.level * unit, slope, 0.0)

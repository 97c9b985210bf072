"""What the start has left over: each pixel's own noise, and the detail that it smoothed away.

The residual about the start has no edges in it, so plain box filters serve. Arrays are lines (see `stencil`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.refinement.constants import Constants
from esl_jax.core.depth.stencil import (
    box,
    centre,
    larger,
    mean_of_nine,
    neighbours,
    present,
    shortened,
    smaller,
    stored,
)

_OUTLIER_SPAN = 1.5  # a measurement has lost all pull at this many times `outlier_from`
_MEAN_BEND = 1.954  # the mean size of a second difference of standard normal noise: sqrt(12 / pi)
_UNUSUAL = 3.6  # times that; a larger one is an edge, a gap or a second firing
_NOISE_ROWS = 5  # what the noise's filters use up
_FAR = 1e-3  # 1/m
_LEAST_NOISE = 0.5  # of the scan's
_NOT_ZERO = 1e-20


class Detail(NamedTuple):
    precision: Array  # one over a pixel's own standard deviation; 0 without a start
    residual: Array  # from the start to the measurement, in that deviation; 0 only for an outlier or for none
    energy: Array  # of what the start lacks, in its square


def find_detail(lines: Lines, start: Array, stride: int, length: int, constants: Constants) -> Detail:
    """`start` is inverse depth in 1/m, or MISSING. The energy has the given length, and the others more."""
    precision = stored(_own_precision, lines, stored(_noise_sizes, lines, stride), start, stride, constants)
    residual = stored(_residual, lines, start, precision, constants)
    fine = box(residual, stride, 1)

    def squares() -> Array:
        broad = mean_of_nine(fine, stride, 2)
        return broad**2 + jnp.where(centre(precision, len(broad)) > 0, 0.0, constants.rim_detail)

    near = box(stored(squares), stride, 3)

    def energy() -> Array:
        total = centre(near, length) + constants.wide_detail * centre(mean_of_nine(near, stride, 6), length)
        # Where a pixel's noise is many times its width on the surface, only cliffs could pass for detail.
        inverse_depth = larger(centre(start, length), _FAR)
        sharpness = (inverse_depth * centre(precision, length) * (1 / lines.focal_px)) ** 2
        return total * (sharpness / (sharpness + constants.least_sharpness) + constants.least_likely)

    return Detail(precision, residual, stored(energy))


def fourth_power(energy: Array, unit: float) -> Array:
    """`1 / (1 + this)` is 1 at 0, a half at `unit`, and soon next to nothing."""
    return jnp.square(jnp.square(energy * (1 / unit)))


def _noise_sizes(lines: Lines, stride: int) -> Array:
    """The noise of 3x3 pixels over the scan's, from second differences, in which slopes cancel.

    They run diagonally, so that they see what a row shares, and what a column does under a coarse clock.
    """
    length = shortened(lines.later, stride + 2)
    at, scale = neighbours(lines.later, length), centre(lines.precision, length) * (1 / _MEAN_BEND)
    total = jnp.zeros_like(scale)
    for x in (-1, 0, 1):
        size = jnp.abs(at(x - stride - 1) + at(x + stride + 1) - 2 * at(x)) * scale
        total += jnp.where(size < _UNUSUAL, size, 1.0)
    return jnp.where(present(at(0)), total * (1 / 3), 1.0)


def _own_precision(lines: Lines, sizes: Array, start: Array, stride: int, constants: Constants) -> Array:
    length = len(start) - 2 * _NOISE_ROWS * stride
    around = centre(mean_of_nine(sizes, stride, 3), length)
    noise = larger(1 + constants.own_noise * (around - 1), _LEAST_NOISE)
    return centre(jnp.where(present(start), lines.precision, 0.0), length) / noise


def _residual(lines: Lines, start: Array, precision: Array, constants: Constants) -> Array:
    """It shrinks again for an outlier. `Objective` takes it for the measurement."""
    later, start, tolerance_us, jitter_us = (
        centre(line, len(precision)) for line in (lines.later, start, lines.tolerance_us, lines.jitter_us)
    )
    residual = (lines.sign * later - start) * precision
    fall = _OUTLIER_SPAN - jnp.abs(residual) * (jitter_us / (constants.outlier_from * tolerance_us))
    kept = smaller(fall * (1 / (_OUTLIER_SPAN - 1)), 1.0)
    return jnp.where((kept > 0) & (precision > 0), kept * residual + _NOT_ZERO, 0.0)

"""What the start has left over: each pixel's own noise, and the detail that it smoothed away.

The residual about the start has no edges in it, so plain box filters serve. Arrays are lines (see `stencil`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.constants import Constants
from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.row_noise import row_shares
from esl_jax.core.depth.stencil import MISSING, Layout, box, centre, larger, present, smaller, stored

_OUTLIER_SPAN = 1.5  # a measurement has lost all weight at this many times `outlier_from`
_ROUGHNESS = 0.752  # the mean size of standard normal noise about its own 3x3 mean: sqrt(2/pi * 8/9)
_FAR = 1e-3  # 1/m
_LEAST_NOISE = 0.5  # of the scan's


class Detail(NamedTuple):
    inlier: Array  # from 0 to 1: how far a measurement belongs to the start's surface
    noise: Array  # a pixel's standard deviation, over the scan's
    energy: Array  # of what the start lacks, in squares of that
    row_share: Array  # (height,), from `row_shares`


def find_detail(lines: Lines, start: Array, layout: Layout, constants: Constants) -> Detail:
    """`start` is inverse depth in 1/m, or MISSING."""
    stride, precision = layout.stride, lines.gain_us * (1 / lines.jitter_us)
    both = (start > MISSING / 2) & present(lines.later)
    residual = jnp.where(both, (lines.sign * lines.later - start) * precision, 0.0)
    outlier_from = constants.outlier_from * lines.tolerance_us / lines.jitter_us
    fall = (_OUTLIER_SPAN - jnp.abs(residual) * (1 / outlier_from)) * (1 / (_OUTLIER_SPAN - 1))
    inlier = jnp.where(both, smaller(larger(fall, 0.0), 1.0), 0.0)
    inlier, residual = stored(inlier), stored(inlier * residual)

    fine = box(residual, stride, 1)
    known = centre(inlier, len(fine))
    size = known * jnp.abs(centre(residual, len(fine)) - fine) * (1 / _ROUGHNESS) + (1 - known)
    around = box(box(stored(size), stride, 1), stride, 3)
    noise = larger(1 + constants.own_noise * (around - 1), _LEAST_NOISE)

    broad = box(fine, stride, 2)
    rim = jnp.where(present(centre(start, len(broad))), 0.0, constants.rim_detail)
    energy = stored(broad**2 + rim)
    near = box(box(energy, stride, 1), stride, 3)
    wide = box(near, stride, 6)

    rows = slice(layout.spare_rows, -layout.spare_rows)  # cut after the sums, which saves two copies
    shares = row_shares(*(line.reshape(-1, stride).sum(1)[rows] for line in (residual, inlier)))

    length = len(wide)
    start, noise, precision = (centre(line, length) for line in (start, noise, precision))
    # Where a pixel's noise is many times its width on the surface, only cliffs could pass for detail.
    sharpness = (larger(start, _FAR) * precision * (1 / lines.focal_px)) ** 2
    likely = sharpness / (sharpness + constants.least_sharpness)
    energy = (centre(near, length) + constants.wide_detail * wide) / noise**2
    return Detail(centre(inlier, length), noise, stored(energy * (likely + constants.least_likely)), shares)

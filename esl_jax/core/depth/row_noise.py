"""Noise that the pixels of a row share, since the sensor reads a row as a whole.

Each row gets an unknown offset with a Gaussian prior. Minimising over the offsets in closed form takes
`share * (the row's sum of weighted residuals) ** 2 / 2` off the sum of squares, which stays convex.
"""

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import larger, smaller

_LARGEST_JUMP = 1.0  # of a row, squared; a larger one is an edge
_LEAST_COUNT = 500.0  # pixels; with fewer, no row noise is believed
_ROWS_AROUND = 6
_BELIEVED = 0.4  # of the measured variance; more gains nothing on statues, and flattens level grooves
_SURFACE_FROM, _SURFACE_AT = 1.6, 2.6  # times the power that noise explains in the rows' means


def row_shares(total: Array, count: Array) -> Array:
    """(rows,), from the sum and the number of each row's residuals, in standard deviations of a pixel.

    Row noise jumps from row to row, and a surface does not. So its variance is measured from the jumps, and
    is zero for a sensor that has none. Rows whose means are larger than it explains show the surface, and get
    none.
    """
    chance = 1 / larger(count, 1.0)
    mean = total * chance
    jump = (mean[:-3] - mean[3:] + 3 * (mean[2:-1] - mean[1:-2])) ** 2 / 20
    weight = smaller(smaller(count[:-3], count[3:]), smaller(count[1:-2], count[2:-1]))
    excess = smaller(jump, _LARGEST_JUMP) - chance[1:-2]
    variance = larger(jnp.sum(weight * excess) / (jnp.sum(weight) + _LEAST_COUNT), 0.0)
    squares, rows = jnp.pad(mean**2, _ROWS_AROUND), 2 * _ROWS_AROUND + 1
    power = sum(squares[k : k + len(mean)] for k in range(rows)) / rows / (variance + chance)
    variance *= _BELIEVED * jnp.clip((_SURFACE_AT - power) / (_SURFACE_AT - _SURFACE_FROM), 0, 1)
    return variance / (1 + count * variance)

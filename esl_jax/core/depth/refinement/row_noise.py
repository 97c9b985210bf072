"""Noise that the pixels of a row share, since the sensor reads a row as a whole.

Each row gets an unknown offset with a Gaussian prior. Minimising over the offsets in closed form takes
`share * (the row's sum of weighted residuals) ** 2 / 2` off the sum of squares, which stays convex.
"""

from collections.abc import Callable
from functools import reduce
from itertools import repeat

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.fold import carried
from esl_jax.core.depth.stencil import centre, larger, smaller, stored

Term = Callable[[Array], Array]
_PARTS = 4
_LARGEST_JUMP = 1.0  # of a row, squared; a larger one is an edge
_LEAST_COUNT = 500.0  # pixels; with fewer, no row noise is believed
_ROWS_AROUND = 6
_BELIEVED = 0.4  # of the measured variance; more gains nothing on statues, and flattens level grooves
_SURFACE_FROM, _SURFACE_AT = 1.6, 2.6  # times the power that noise explains in the rows' means


def sum_rows(line: Array, rows: int, stride: int, seams: Array | None, *terms: Term) -> Array:
    """(terms, rows): each term of a line's values, summed over the camera's rows. `seams` are a `fold`'s."""

    def in_parts() -> Array:  # a sum alone would first write all its terms to memory
        parts, sums = jnp.split(centre(line, rows * stride).reshape(rows, stride), _PARTS, axis=1), []
        for term in terms:
            sums.append(reduce(jnp.add, map(term, parts)))
            if seams is not None:
                width = stride // _PARTS
                above = (carried(centre(seams, rows) - k * width, width) for k in range(_PARTS))
                sums.append(reduce(jnp.add, map(jnp.where, above, map(term, parts), repeat(0.0))))
        return jnp.concatenate(sums)

    sums = stored(in_parts).sum(1).reshape(-1, rows)
    return sums if seams is None else sums[::2] - sums[1::2] + jnp.pad(sums[1::2, 1:], ((0, 0), (0, 1)))


def fill_rows(values: Array, stride: int, seams: Array | None) -> Array:
    """The transpose of `sum_rows`: a line in which each pixel has its row's value."""
    if seams is None:
        return jnp.broadcast_to(values[:, None], (len(values), stride)).ravel()
    above = jnp.roll(values, 1)
    return jnp.where(carried(centre(seams, len(values)), stride), above[:, None], values[:, None]).ravel()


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
    total_excess, total_weight = jnp.stack([weight * excess, weight]).sum(1)
    variance = larger(total_excess / (total_weight + _LEAST_COUNT), 0.0)
    squares, rows = jnp.pad(mean**2, _ROWS_AROUND), 2 * _ROWS_AROUND + 1
    power = sum(squares[k : k + len(mean)] for k in range(rows)) / rows / (variance + chance)
    variance *= _BELIEVED * jnp.clip((_SURFACE_AT - power) / (_SURFACE_AT - _SURFACE_FROM), 0, 1)
    return variance / (1 + count * variance)

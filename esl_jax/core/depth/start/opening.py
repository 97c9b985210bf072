"""Sets second firings back onto their surface, in time maps that keep each pixel's last event.

A pixel that fires twice is late, never early, and late pixels form only small clumps. A morphological opening
(the earliest time in a small shape, then the latest such time among the shapes that cover the pixel) removes
every late clump that no shape fits into. Slopes, edges and structures two pixels wide stay as they are.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import (
    MISSING,
    centre,
    larger,
    neighbours,
    present,
    shortened,
    smaller,
    stored,
)

SPARE_ROWS = 7
_SHAPES = ((3, 3), (2, 6), (6, 2))  # (rows, columns)
LONGEST_DELAY_US = 400.0  # of a second firing; a larger jump in time is a depth edge
_WIDEST_SHAPE_US = 450.0  # that delay on top of a steep slope
SHORTEST_DELAY_US = 135.0
_OPENING_BIAS = 0.8  # an opening of Gaussian noise lies this many standard deviations early


def open_late_clumps(measured: Array, gain_us: Array, jitter_us: Array, stride: int) -> Array:
    """The measurements with late clumps set back. All are lines (see `stencil`).

    Args:
        measured: point-wise inverse depth in 1/m, signed so that later is larger; MISSING for none.
        gain_us: microseconds for each 1/m, positive.
        jitter_us: the timestamps' spread, as a line or ().
    """
    length = opened_length(measured, stride)
    eroded_length = (len(measured) + length) // 2

    def eroded(offsets: list[int]) -> Array:
        values = [neighbours(measured, eroded_length)(offset) for offset in offsets]
        earliest, latest = reduce(smaller, values), reduce(larger, values)
        span_us = (latest - earliest) * centre(gain_us, eroded_length)
        return jnp.where(span_us < _WIDEST_SHAPE_US + centre(jitter_us, eroded_length), earliest, MISSING)

    shapes = [_offsets(rows, columns, stride) for rows, columns in _SHAPES]
    erosions = [stored(eroded, offsets) for offsets in shapes]

    def opened() -> Array:
        openings = [
            neighbours(erosion, length)(-offset)
            for erosion, offsets in zip(erosions, shapes, strict=True)
            for offset in offsets
        ]
        at, jitter = neighbours(measured, length), centre(jitter_us, length)
        own, per_us = at(0), 1 / centre(gain_us, length)
        # Where no shape fits, as on a rim or a thin diagonal, the earliest neighbour on its surface serves.
        floor = own - (LONGEST_DELAY_US + jitter) * per_us
        nearby = [jnp.where(at(offset) > floor, at(offset), own) for offset in _offsets(3, 3, stride)]
        return larger(reduce(larger, openings), reduce(smaller, nearby)) + _OPENING_BIAS * jitter * per_us

    return stored(opened)


def opened_length(measured: Array, stride: int) -> int:
    return 2 * shortened(measured, 3 * stride + 3) - len(measured)


def has_company(measured: Array, gain_us: Array, stride: int) -> Array:
    """Whether at least two of a pixel's eight neighbours fired about when it did. A stray has none."""
    length = shortened(measured, stride + 1)
    at, gain_us = neighbours(measured, length), centre(gain_us, length)
    near = [jnp.abs(at(offset) - at(0)) * gain_us < LONGEST_DELAY_US for offset in _offsets(3, 3, stride)]
    return present(at(0)) & (sum(jnp.where(is_near, 1.0, 0.0) for is_near in near) >= 3)


def _offsets(rows: int, columns: int, stride: int) -> list[int]:
    return [(y - rows // 2) * stride + x - columns // 2 for y in range(rows) for x in range(columns)]

"""A first guess at each pixel's surface, to weigh its patch by. Arrays are lines (see `stencil`)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.start.opening import (
    LONGEST_DELAY_US,
    SHORTEST_DELAY_US,
    open_late_clumps,
    opened_length,
)
from esl_jax.core.depth.stencil import MISSING, Layout, centre, larger, neighbours, present, smaller, stored

_ROW_STEP = 12  # between the rows in which late pixels are counted
_RARE = 0.015  # of the pixels. A map of last events has about 0.1
_SAME_SURFACE = 4.5  # standard deviations


def with_guide(lines: Lines, layout: Layout, fit: Callable[[Array, Array], Array]) -> Array:
    """Call `fit` with the guide and the measurements without second firings. Both are like `Lines.later`.

    A map of first events has no second firings. It is spared the search for them, which is slow, and which
    takes some thin, near surfaces for late pixels.
    """
    length = opened_length(lines.later, layout.stride)

    def without_late_pixels() -> Array:
        guide = open_late_clumps(lines.later, lines.gain_us, lines.tolerance_us, layout.stride)
        return fit(guide, stored(_on_time, lines, guide))

    def as_they_are() -> Array:
        return fit(stored(_median, lines, layout.stride, length), lines.later)

    return jax.lax.cond(_has_late_pixels(lines, layout), without_late_pixels, as_they_are)


def _on_time(lines: Lines, guide: Array) -> Array:
    own, gain_us, jitter_us = (
        centre(line, len(guide)) for line in (lines.later, lines.gain_us, lines.tolerance_us)
    )
    shortest_us = smaller(larger(2 * jitter_us, SHORTEST_DELAY_US), 4 * jitter_us)
    return jnp.where((own - guide) * gain_us > shortest_us, MISSING, own)


def _has_late_pixels(lines: Lines, layout: Layout) -> Array:
    later, gain_us = (layout.to_rows(line)[::_ROW_STEP] for line in (lines.later, lines.gain_us))
    left, own, right = later[:, :-2], later[:, 1:-1], later[:, 2:]
    late_us, seen = (own - larger(left, right)) * gain_us[:, 1:-1], present(left + own + right)
    jitter_us = (
        layout.to_rows(lines.jitter_us)[::_ROW_STEP, 1:-1] if lines.jitter_us.ndim else lines.jitter_us
    )
    shortest_us = larger(5 * jitter_us, SHORTEST_DELAY_US)
    late = (late_us > shortest_us) & (late_us < LONGEST_DELAY_US)
    return jnp.where(seen, jnp.where(late, 1 - _RARE, -_RARE), 0.0).sum() > 0


def _median(lines: Lines, stride: int, length: int) -> Array:
    """The median of three rows' medians of three, where that lies on the pixel's own surface."""
    at = neighbours(lines.later, length)
    own = at(0)

    def middle(a: Array, b: Array, c: Array) -> Array:
        return larger(smaller(a, b), smaller(larger(a, b), c))

    def row(offset: int) -> Array:
        return middle(at(offset - 1), at(offset), at(offset + 1))

    median = middle(row(-stride), row(0), row(stride))
    off_us = jnp.abs(median - own) * centre(lines.gain_us, length)
    return jnp.where(off_us < _SAME_SURFACE * centre(lines.tolerance_us, length), median, own)

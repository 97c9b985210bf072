"""Where neighbouring patches lie on one plane, each is improved by the others. Arrays are lines."""

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import centre, larger, neighbours, present, shortened, smaller

_AGREE, _DISAGREE = 1.8, 6.0  # a pair's misfit, in standard deviations of one pixel over the window
_LARGEST_SPECK = 15.0  # standard deviations of one pixel; a larger jump is a wire


def blend_reach(window: int) -> int:
    return window - 1


def blend_patches(line: Array, precision: Array, step: int, window: int) -> Array:
    """Average each pixel's inverse depth with pairs of patches on opposite sides of it, `step` apart.

    A pair's mean is right on a plane of any slant. At an edge, a crease or a bump the pair disagrees with the
    pixel, and is left out. `precision` is one over a pixel's noise in inverse depth.
    """
    reach = blend_reach(window)
    length = shortened(line, reach * step)
    at, precision = neighbours(line, length, step), centre(precision, length)

    # A lone pixel whose start was wrong takes the median of three.
    lower, upper = smaller(at(-1), at(1)), larger(at(-1), at(1))
    median = smaller(larger(at(0), lower), upper)
    own = jnp.where(present(lower) & (jnp.abs(median - at(0)) * precision < _LARGEST_SPECK), median, at(0))

    fall = 1 / (_DISAGREE - _AGREE)
    weight, pull = jnp.full_like(own, 0.5), jnp.zeros_like(own)
    for k in (reach // 2, reach):
        misfit = (at(-k) + at(k)) / 2 - own
        share = smaller(larger(_DISAGREE * fall - jnp.abs(misfit) * (precision * (window * fall)), 0.0), 1.0)
        weight, pull = weight + share, pull + share * misfit
    return own + pull / weight

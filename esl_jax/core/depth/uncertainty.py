"""The standard deviation of a patch's inverse depth: noise, and the bias of planes on a curved surface."""

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import centre, neighbours, present, shortened, smaller

# Fitted so that about 95% of errors lie within two sigma, on flat, curved and broken simulated surfaces.
_BLENDED_NOISE = 0.29  # of a whole patch's
_BIAS_OF_BEND = 1.8
_LARGEST_BEND = 1.5  # of the jitter; more is an edge, which the fit does not cross


def inverse_depth_sigma(
    blended: Array, events: Array, gain_us: Array, jitter_us: Array, patch_us: Array, stride: int, window: int
) -> Array:
    """In 1/m. Arrays are lines (see `stencil`), but for the two spreads.

    Args:
        blended: inverse depth in 1/m.
        events: how many each pixel's patch rests on.
        gain_us: microseconds for each 1/m.
        jitter_us, patch_us: () the spread of one timestamp, and of one whole patch's fit.
    """
    reach = window // 2
    length = shortened(blended, reach * stride)
    events, gain_us, bend = centre(events, length), centre(gain_us, length), jnp.zeros(length, blended.dtype)
    for step in (reach, reach * stride):
        at = neighbours(blended, length, step)
        sides = at(-1) + at(1)
        bend += jnp.where(present(sides), sides - 2 * at(0), 0.0)
    bias_us = _BIAS_OF_BEND * smaller(jnp.abs(bend) * gain_us, _LARGEST_BEND * jitter_us)
    return jnp.sqrt(((_BLENDED_NOISE * window * patch_us) ** 2 + events * bias_us**2) / (events * gain_us**2))

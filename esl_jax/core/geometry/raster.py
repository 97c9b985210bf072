"""When the laser passes each projector pixel: the projector's time map."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.rig import Raster, Rig


def phase_to_fraction(raster: Raster, phase: Array) -> Array:
    """The fraction of the raster that the laser has covered at a phase of the sweep."""
    if not len(raster.time_curve):
        return phase
    s = jnp.clip(2 * phase - 1, -1, 1)  # a polynomial runs wild outside the span it was fitted on
    b1 = b2 = jnp.zeros_like(s)
    for k in range(len(raster.time_curve) - 1, 0, -1):  # Clenshaw's recurrence
        b1, b2 = raster.time_curve[k] + 2 * s * b1 - b2, b1
    return phase + raster.time_curve[0] + s * b1 - b2


def fraction_to_phase(raster: Raster, fraction: Array) -> Array:
    """The inverse of `phase_to_fraction`, by Newton's method."""
    phase = fraction
    for _ in range(4 if len(raster.time_curve) else 0):
        value, slope = jax.jvp(lambda p: phase_to_fraction(raster, p), (phase,), (jnp.ones_like(phase),))
        phase = phase - (value - fraction) / jnp.maximum(slope, 0.05)
    return phase


def pixel_to_fraction(rig: Rig, u: Array, v: Array) -> Array:
    """The fraction of the raster covered when the laser passes projector pixel (u, v).

    It is exact on each line's centre and linear between lines, so that it has a gradient.
    """
    raster, lens = rig.raster, rig.projector
    (slow, lines), (fast, length) = ((u, lens.width), (v, lens.height))[
        :: 1 if raster.slow_axis == "x" else -1
    ]
    slow = lines - 1 - slow if raster.slow_reversed else slow
    fast = length - 1 - fast if raster.fast_reversed else fast
    return (slow + (fast + 0.5) / length) / lines


def inside_raster(rig: Rig, u: Array, v: Array, margin_px: float = 0.0) -> Array:
    """Whether projector pixel (u, v) exists, give or take a margin."""
    width, height = rig.projector.width, rig.projector.height
    return (jnp.abs(u - (width - 1) / 2) <= width / 2 + margin_px) & (
        jnp.abs(v - (height - 1) / 2) <= height / 2 + margin_px
    )


def projector_phase(rig: Rig, pixels: ArrayLike) -> Array:
    """The phase at which the laser passes projector pixels (..., 2). NaN outside the raster."""
    u, v = jnp.unstack(jnp.asarray(pixels), axis=-1)
    inside = inside_raster(rig, u, v)
    fraction = pixel_to_fraction(rig, jnp.where(inside, u, 0.0), jnp.where(inside, v, 0.0))
    return jnp.where(inside, fraction_to_phase(rig.raster, fraction), jnp.nan)


def projector_time_map(rig: Rig) -> Array:
    """The phase of every projector pixel: (projector height, projector width)."""
    return projector_phase(rig, pixel_grid(rig.projector))

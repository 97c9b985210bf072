"""One pixel's time to its depth: the camera's ray meets the laser's line.

Seen from the projector, a camera ray is a straight line. It starts at the ray's vanishing point and is
walked at a steady pace by q, the inverse of the projector's Z. Without distortion the q at which it crosses
the laser's line has a closed form; Newton steps from there take the distortion in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.stencil import larger, smaller
from esl_jax.core.geometry.lens import to_normalised, to_pixel
from esl_jax.core.geometry.raster import inside_raster, phase_to_fraction, pixel_to_fraction
from esl_jax.core.geometry.rig import Rig

_LARGEST_PARALLAX = 5.0  # the baseline over the depth; it keeps the lens's polynomial finite
_LARGEST_LAST_STEP = 5e-3  # of the sweep; Newton's method leaves about its square
_WIDE_LENS_STEPS = 1  # further Newton steps for the other lens models, which bend more
_RASTER_MARGIN = 0.005  # of the projector's longer side: noise and calibration error blur the border
_LATEST_PHASE, _EARLIEST_PHASE = 1.035, -0.01  # second firings and jitter carry events past the sweep's ends


class Rays(NamedTuple):
    """Camera rays (z = 1) turned into the projector's frame. All three have the pixels' shape."""

    x: Array  # the vanishing point, in the projector's normalised coordinates
    y: Array
    z: Array  # the turned ray's z; 0 for a pixel without a usable ray


def cast_rays(rig: Rig, pixels: ArrayLike) -> Rays:
    """The rays of camera pixels (..., 2). They depend on the rig alone."""
    x, y, found = to_normalised(rig.camera, *jnp.unstack(jnp.asarray(pixels), axis=-1))
    dx, dy, dz = (row[0] * x + row[1] * y + row[2] for row in jnp.asarray(rig.R))
    usable = found & (dz > 0.05)
    dz = jnp.where(usable, dz, 1.0)
    return Rays(jnp.where(usable, dx / dz, 0.0), jnp.where(usable, dy / dz, 0.0), jnp.where(usable, dz, 0.0))


def intersect(rig: Rig, rays: Rays, phase: Array) -> tuple[Array, Array]:
    """The camera's inverse depth in 1/m at which each ray is lit at its phase, and whether there is one.

    It is finite everywhere, and slightly negative where noise puts a far point past infinity.
    """
    rank = max(rays.x.ndim, phase.ndim)
    rays, phase = jax.tree.map(lambda part: jax.lax.broadcast_to_rank(part, rank), (rays, phase))
    fired = (phase >= _EARLIEST_PHASE) & (phase <= _LATEST_PHASE)
    target = phase_to_fraction(rig.raster, jnp.where(fired, phase, 0.5))
    tx, ty, tz = rig.T
    pace_x, pace_y = tx - rays.x * tz, ty - rays.y * tz
    lens = rig.projector

    def fraction_at(q: Array) -> tuple[Array, tuple[Array, Array]]:
        u, v = to_pixel(lens, rays.x + q * pace_x, rays.y + q * pace_y)
        return pixel_to_fraction(rig, u, v), (u, v)

    def bounded(q: Array) -> Array:
        limit = _LARGEST_PARALLAX / (abs(tx) + abs(ty) + abs(tz) + 1e-9)
        return smaller(larger(q, -limit), limit)

    ideal_slope = _away_from_zero(_fraction_slope(rig, pace_x, pace_y))
    vanishing = pixel_to_fraction(rig, lens.fx * rays.x + lens.cx, lens.fy * rays.y + lens.cy)
    q = bounded((target - vanishing) / ideal_slope)
    for _ in range(0 if len(lens.distortion) == 5 else _WIDE_LENS_STEPS):
        fraction, slope, _ = jax.jvp(fraction_at, (q,), (jnp.ones_like(q),), has_aux=True)
        q = bounded(q - (fraction - target) / _away_from_zero(slope))
    fraction, slope, _ = jax.jvp(fraction_at, (q,), (jnp.ones_like(q),), has_aux=True)
    # The second step keeps the first one's slope, which has hardly changed.
    slope = _away_from_zero(slope)
    q = bounded(q - (fraction - target) / slope)
    fraction, (u, v) = fraction_at(q)
    q = q - (fraction - target) / slope

    # The slow coordinate is vouched for by the phase; only the fast one can leave the raster unnoticed.
    middle_u, middle_v = jnp.asarray(lens.width / 2), jnp.asarray(lens.height / 2)
    u, v = (middle_u, v) if rig.raster.slow_axis == "x" else (u, middle_v)
    found = fired & (rays.z > 0) & inside_raster(rig, u, v, _RASTER_MARGIN * max(lens.width, lens.height))
    found &= (jnp.abs(fraction - target) < _LARGEST_LAST_STEP) & (slope * ideal_slope > 0)
    camera_over_projector_z = 1 - q * tz
    found &= camera_over_projector_z > 0.05
    return jnp.where(found, q, 0.0) * rays.z / jnp.where(found, camera_over_projector_z, 1.0), found


def timing_gain(rig: Rig, rays: Rays, inverse_depth: Array, sweep: float = 1.0) -> Array:
    """The change in time for 1/m of inverse depth, in the unit of `sweep`, for an ideal lens and mirror.

    It is positive; `gain_sign` gives the direction.
    """
    tx, ty, tz = rig.T
    slope = _fraction_slope(rig, tx - rays.x * tz, ty - rays.y * tz)
    return sweep * larger(jnp.abs(slope * rays.z), 1e-4) / larger(rays.z + inverse_depth * tz, 1e-2) ** 2


def gain_sign(rig: Rig) -> Array:
    """1 if nearer points are lit later, -1 if earlier."""
    return jnp.where(_fraction_slope(rig, jnp.asarray(rig.T[0]), jnp.asarray(rig.T[1])) < 0, -1.0, 1.0)


def triangulate(rig: Rig, pixels: ArrayLike, phase: ArrayLike) -> Array:
    """The depth in metres of camera pixels (..., 2) that fired at phase (...), each on its own.

    NaN where the point would lie behind a device or outside the raster.
    """
    inverse_depth, found = intersect(rig, cast_rays(rig, pixels), jnp.asarray(phase))
    found &= inverse_depth > 1e-6
    return jnp.where(found, 1 / jnp.where(found, inverse_depth, 1.0), jnp.nan)


def _fraction_slope(rig: Rig, pace_x: Array, pace_y: Array) -> Array:
    """The change in raster fraction for a step in normalised coordinates, without distortion."""
    steps = (rig.projector.fx * pace_x, rig.projector.fy * pace_y)
    return jax.jvp(lambda u, v: pixel_to_fraction(rig, u, v), steps, steps)[1]


def _away_from_zero(slope: Array) -> Array:
    """A ray that runs along the laser's lines has no depth to give; keep its arithmetic finite."""
    return jnp.where(jnp.abs(slope) > 1e-4, slope, 1e-4)

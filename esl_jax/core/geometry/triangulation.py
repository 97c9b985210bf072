"""One pixel's time to its depth: the camera's ray meets the laser's line.

Seen from the projector, a camera ray is a straight line. It starts at the ray's vanishing point and is
walked at a steady pace by q, the inverse of the projector's Z. Without distortion the q at which it crosses
the laser's line has a closed form. A step at the same slope, and one of Newton's, take the distortion in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.stencil import larger, smaller
from esl_jax.core.geometry.lens import distort, to_normalised
from esl_jax.core.geometry.raster import inside_raster, phase_to_fraction, pixel_to_fraction
from esl_jax.core.geometry.rig import Rig

_LARGEST_PARALLAX = 5.0  # the baseline over the depth; it keeps the lens's polynomial finite
_LARGEST_LAST_STEP = 5e-3  # of the sweep; Newton's method leaves about its square
_WIDE_LENS_STEPS = 2  # of Newton's, in place of the first step, for the other lens models, which bend more
_RASTER_MARGIN = 0.005  # of the projector's longer side: noise and calibration error blur the border
_NO_RAY = 20.0  # 87 degrees off the projector's axis
_LATEST_PHASE, _EARLIEST_PHASE = 1.035, -0.01  # second firings and jitter carry events past the sweep's ends


class Rays(NamedTuple):
    """Camera rays (z = 1) turned into the projector's frame. Both have the pixels' shape."""

    x: Array  # the vanishing point, in the projector's normalised coordinates; `_NO_RAY` for none
    y: Array


def cast_rays(rig: Rig, pixels: ArrayLike) -> Rays:
    """The rays of camera pixels (..., 2). They depend on the rig alone."""
    x, y, found = to_normalised(rig.camera, *jnp.unstack(jnp.asarray(pixels), axis=-1))
    dx, dy, dz = (row[0] * x + row[1] * y + row[2] for row in jnp.asarray(rig.R))
    usable = found & (dz > 0.05)
    dz = jnp.where(usable, dz, 1.0)
    return Rays(jnp.where(usable, dx / dz, _NO_RAY), jnp.where(usable, dy / dz, 0.0))


class _Crossing:
    """Of rays and the laser's lines at their phases."""

    def __init__(self, rig: Rig, rays: Rays, phase: Array) -> None:
        rank = max(rays.x.ndim, phase.ndim)
        rays, phase = jax.tree.map(lambda part: jax.lax.broadcast_to_rank(part, rank), (rays, phase))
        lens, (tx, ty, tz), one, zero = rig.projector, rig.T, jnp.ones(()), jnp.zeros(())
        self.rays, self._lens = rays, lens
        self.fired = (phase >= _EARLIEST_PHASE) & (phase <= _LATEST_PHASE)
        # The raster's fraction is affine in distorted, normalised coordinates.
        self._per_x, self._per_y = _fraction_slope(rig, one, zero), _fraction_slope(rig, zero, one)
        at_centre = pixel_to_fraction(rig, jnp.asarray(lens.cx), jnp.asarray(lens.cy))
        self._target = phase_to_fraction(rig.raster, jnp.where(self.fired, phase, 0.5)) - at_centre
        self._pace_x, self._pace_y = tx - rays.x * tz, ty - rays.y * tz
        self._limit = _LARGEST_PARALLAX / (abs(tx) + abs(ty) + abs(tz) + 1e-9)
        self.ideal_slope = self._per_x * self._pace_x + self._per_y * self._pace_y

    def miss(self, x: Array, y: Array) -> Array:
        """By how much of the raster a point lies past the line."""
        return self._per_x * x + (self._per_y * y - self._target)

    def miss_at(self, q: Array) -> tuple[Array, tuple[Array, Array]]:
        point = distort(self._lens, self.rays.x + q * self._pace_x, self.rays.y + q * self._pace_y)
        return self.miss(*point), point

    def bounded(self, q: Array) -> Array:
        return smaller(larger(q, -self._limit), self._limit)


def approach(rig: Rig, rays: Rays, phase: Array) -> Array:
    """The first half of `intersect`: a q from which one step of Newton's reaches the laser's line."""
    crossing = _Crossing(rig, rays, phase)
    per_miss = -1 / _away_from_zero(crossing.ideal_slope)
    q = crossing.bounded(crossing.miss(*crossing.rays) * per_miss)
    if len(rig.projector.distortion) == 5:
        return crossing.bounded(q + crossing.miss_at(q)[0] * per_miss)
    for _ in range(_WIDE_LENS_STEPS):
        miss, slope, _ = jax.jvp(crossing.miss_at, (q,), (jnp.ones_like(q),), has_aux=True)
        q = crossing.bounded(q - miss / _away_from_zero(slope))
    return q


def intersect(rig: Rig, rays: Rays, phase: Array, near: Array | None = None) -> tuple[Array, Array]:
    """The camera's inverse depth in 1/m at which each ray is lit at its phase, and whether there is one.

    It is finite everywhere, and slightly negative where noise puts a far point past infinity. `near` is the
    result of `approach`: a processor overlaps the pixels of two short loops, but not those of a long one.
    """
    crossing, lens = _Crossing(rig, rays, phase), rig.projector
    q = approach(rig, rays, phase) if near is None else near
    miss, slope, (x, y) = jax.jvp(crossing.miss_at, (q,), (jnp.ones_like(q),), has_aux=True)

    # The slow coordinate is vouched for by the phase; only the fast one can leave the raster unnoticed.
    u, v = jnp.asarray(lens.width / 2), jnp.asarray(lens.height / 2)
    u, v = (u, lens.fy * y + lens.cy) if rig.raster.slow_axis == "x" else (lens.fx * x + lens.cx, v)
    found = inside_raster(rig, u, v, _RASTER_MARGIN * max(lens.width, lens.height))
    found &= crossing.fired & (crossing.rays.x < _NO_RAY)
    found &= (jnp.abs(miss) < _LARGEST_LAST_STEP) & (slope * crossing.ideal_slope > 1e-8)
    # The last step and the change to the camera's Z, q / (1 - q tz), share one division.
    above = q * slope - miss
    below = slope - above * rig.T[2]
    found &= (below - 0.05 * slope) * slope > 0
    return jnp.where(found, above, 0.0) / jnp.where(found, below * _camera_z(rig, crossing.rays), 1.0), found


def timing_gain(rig: Rig, rays: Rays, inverse_depth: Array, sweep: float = 1.0) -> Array:
    """The change in time for 1/m of inverse depth, in the unit of `sweep`, for an ideal lens and mirror.

    It is positive; `gain_sign` gives the direction.
    """
    tx, ty, tz = rig.T
    slope = _fraction_slope(rig, tx - rays.x * tz, ty - rays.y * tz)
    z = _camera_z(rig, rays)
    return sweep * larger(jnp.abs(slope * z), 1e-4) / larger(1 + inverse_depth * tz * z, 1e-2) ** 2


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


def _camera_z(rig: Rig, rays: Rays) -> Array:
    """How far a ray advances along the camera's axis for each metre along the projector's."""
    along_x, along_y, along_z = jnp.asarray(rig.R)[:, 2]
    return along_x * rays.x + (along_y * rays.y + along_z)


def _fraction_slope(rig: Rig, pace_x: Array, pace_y: Array) -> Array:
    """The change in raster fraction for a step in normalised coordinates, without distortion."""
    steps = (rig.projector.fx * pace_x, rig.projector.fy * pace_y)
    return jax.jvp(lambda u, v: pixel_to_fraction(rig, u, v), steps, steps)[1]


def _away_from_zero(slope: Array) -> Array:
    """A ray that runs along the laser's lines has no depth to give; keep its arithmetic finite."""
    return jnp.where(jnp.abs(slope) > 1e-4, slope, 1e-4)

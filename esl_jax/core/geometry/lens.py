"""OpenCV's lens models, for the camera and the projector alike.

The model and the number of coefficients are static, so a lens pays only for the terms that it has.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.rig import Lens
from esl_jax.optics import EQUIDISTANT, WIDEST_RAY, check_model

_UNDISTORT_STEPS = 8
_WIDE_UNDISTORT_STEPS = 20  # the further coefficients are for wide lenses, whose rays lie far from the start
_UNDISTORT_TOLERANCE_PX = 0.02
_ON_AXIS = 1e-8  # a squared radius below which a square root has no usable slope


def distort(lens: Lens, x: Array, y: Array) -> tuple[Array, Array]:
    """Ideal normalised coordinates to distorted ones, elementwise."""
    check_model(lens.model, len(lens.distortion))
    r2 = x * x + y * y
    if lens.model == EQUIDISTANT:
        radius = jnp.sqrt(jnp.maximum(r2, _ON_AXIS))
        # JAX 0.10.2 and 0.11 get `arctan` wrong in wide vectors, and take a second argument of 1 for it.
        scale = _bent(lens, jnp.arctan2(2 * radius, 2.0)) / radius
        return x * scale, y * scale
    k1, k2, p1, p2, k3, *further = lens.distortion
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    if further:
        k4, k5, k6 = further[:3]
        radial = radial / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    # The tangential terms regrouped: each shares the factor 2 (p1 y + p2 x) with the radial ones.
    scale = radial + 2 * (p1 * y + p2 * x)
    x, y = x * scale + p2 * r2, y * scale + p1 * r2
    if prism := further[3:7]:
        s1, s2, s3, s4 = prism
        x, y = x + r2 * (s1 + r2 * s2), y + r2 * (s3 + r2 * s4)
    if tilt := further[7:]:
        (cos_x, cos_y), (sin_x, sin_y) = map(jnp.cos, tilt), map(jnp.sin, tilt)
        w = sin_y * x - cos_y * sin_x * y + cos_y * cos_x
        x, y = cos_x * x / w, (cos_y * y - sin_x * sin_y * x) / w
    return x, y


def to_pixel(lens: Lens, x: Array, y: Array) -> tuple[Array, Array]:
    """Ideal normalised coordinates to pixel coordinates, elementwise."""
    x, y = distort(lens, x, y)
    return lens.fx * x + lens.cx, lens.fy * y + lens.cy


def to_normalised(lens: Lens, u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Pixel coordinates to ideal normalised ones by Newton's method, and whether a ray was found."""
    target_x, target_y = jnp.broadcast_arrays((u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy)
    x, y = (_unbend if lens.model == EQUIDISTANT else _undistort)(lens, target_x, target_y)
    at_u, at_v = to_pixel(lens, x, y)
    return x, y, jnp.abs(at_u - u) + jnp.abs(at_v - v) < _UNDISTORT_TOLERANCE_PX


def _undistort(lens: Lens, target_x: Array, target_y: Array) -> tuple[Array, Array]:
    def newton_step(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = point
        (at_x, at_y), slope = jax.linearize(lambda x, y: distort(lens, x, y), x, y)
        one, zero = jnp.ones_like(x), jnp.zeros_like(x)
        (a, c), (b, d) = slope(one, zero), slope(zero, one)
        determinant = jnp.maximum(a * d - b * c, 1e-2)  # it reaches zero where the distortion folds over
        miss_x, miss_y = at_x - target_x, at_y - target_y
        step_x, step_y = (d * miss_x - b * miss_y) / determinant, (a * miss_y - c * miss_x) / determinant
        return x - jnp.clip(step_x, -0.25, 0.25), y - jnp.clip(step_y, -0.25, 0.25)

    steps = _UNDISTORT_STEPS if len(lens.distortion) == 5 else _WIDE_UNDISTORT_STEPS
    return jax.lax.fori_loop(0, steps, newton_step, (target_x, target_y))


def _bent(lens: Lens, angle: Array) -> Array:
    """The distorted radius of a ray at an angle from an equidistant lens's axis."""
    check_model(lens.model, len(lens.distortion))
    k1, k2, k3, k4 = lens.distortion
    a2 = angle * angle
    return angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))


def _unbend(lens: Lens, target_x: Array, target_y: Array) -> tuple[Array, Array]:
    radius = jnp.sqrt(jnp.maximum(target_x * target_x + target_y * target_y, _ON_AXIS))

    def newton_step(_: int, angle: Array) -> Array:
        bent, slope = jax.jvp(lambda angle: _bent(lens, angle), (angle,), (jnp.ones_like(angle),))
        step = jnp.clip((bent - radius) / jnp.maximum(slope, 1e-2), -0.25, 0.25)
        return jnp.clip(angle - step, 0.0, WIDEST_RAY)

    # Toward a right angle the polynomial is seldom fitted, and may fold: start short of that.
    angle = jax.lax.fori_loop(0, _UNDISTORT_STEPS, newton_step, jnp.minimum(radius, 1.0))
    scale = jnp.tan(angle) / radius
    return target_x * scale, target_y * scale


def project(lens: Lens, points: ArrayLike) -> Array:
    """The pixels (..., 2), as (x, y), at which points appear. NaN for points behind the device.

    Args:
        points: (..., 3) metres, in the device's frame.
    """
    points = jnp.asarray(points)
    ahead = (points[..., 2:] > 1e-9) & jnp.isfinite(points).all(-1, keepdims=True)
    x, y, z = jnp.unstack(jnp.where(ahead, points, 1.0), axis=-1)
    return jnp.where(ahead, jnp.stack(to_pixel(lens, x / z, y / z), -1), jnp.nan)


def unproject(lens: Lens, pixels: ArrayLike, depth: ArrayLike = 1.0) -> Array:
    """The points (..., 3) in the device's frame, in metres. NaN where the lens has no such ray.

    Args:
        pixels: (..., 2) as (x, y).
        depth: (...) Z in metres.
    """
    pixels, depth = jnp.asarray(pixels), jnp.asarray(depth)
    shape = jnp.broadcast_shapes(pixels.shape[:-1], depth.shape)
    pixels, depth = jax.lax.broadcast_to_rank(pixels, len(shape) + 1), jnp.broadcast_to(depth, shape)
    known = jnp.isfinite(pixels).all(-1)
    x, y, found = to_normalised(lens, *jnp.unstack(jnp.where(known[..., None], pixels, 0.0), axis=-1))
    usable = (known & found & jnp.isfinite(depth))[..., None]
    rays = jnp.stack([x, y, jnp.ones_like(x)], -1)
    return jnp.where(usable, rays * jnp.where(usable, depth[..., None], 1.0), jnp.nan)


def pixel_grid(lens: Lens) -> Array:
    """The (x, y) of every pixel: (height, width, 2)."""
    return jnp.stack(jnp.meshgrid(jnp.arange(float(lens.width)), jnp.arange(float(lens.height))), -1)


def rotate(rotation: ArrayLike, vectors: Array) -> Array:
    """`rotation @ vector` for a (3, 3) matrix and vectors (..., 3).

    It sums products, since a float32 matrix product on a GPU is good to three digits only.
    """
    return (vectors[..., None, :] * jnp.expand_dims(rotation, range(vectors.ndim - 1))).sum(-1)

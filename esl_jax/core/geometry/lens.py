"""OpenCV's radial-tangential lens model, for the camera and the projector alike."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.rig import Lens

_UNDISTORT_STEPS = 8
_UNDISTORT_TOLERANCE_PX = 0.02


def distort(lens: Lens, x: Array, y: Array) -> tuple[Array, Array]:
    """Ideal normalised coordinates to distorted ones, elementwise."""
    k1, k2, p1, p2, k3 = lens.distortion
    r2 = x * x + y * y
    # The tangential terms regrouped: each shares the factor 2 (p1 y + p2 x) with the radial ones.
    scale = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)) + 2 * (p1 * y + p2 * x)
    return x * scale + p2 * r2, y * scale + p1 * r2


def to_pixel(lens: Lens, x: Array, y: Array) -> tuple[Array, Array]:
    """Ideal normalised coordinates to pixel coordinates, elementwise."""
    x, y = distort(lens, x, y)
    return lens.fx * x + lens.cx, lens.fy * y + lens.cy


def to_normalised(lens: Lens, u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Pixel coordinates to ideal normalised ones by Newton's method, and whether a ray was found."""
    target_x, target_y = jnp.broadcast_arrays((u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy)

    def newton_step(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = point
        (at_x, at_y), slope = jax.linearize(lambda x, y: distort(lens, x, y), x, y)
        one, zero = jnp.ones_like(x), jnp.zeros_like(x)
        (a, c), (b, d) = slope(one, zero), slope(zero, one)
        determinant = jnp.maximum(a * d - b * c, 1e-2)  # it reaches zero where the distortion folds over
        miss_x, miss_y = at_x - target_x, at_y - target_y
        step_x, step_y = (d * miss_x - b * miss_y) / determinant, (a * miss_y - c * miss_x) / determinant
        return x - jnp.clip(step_x, -0.25, 0.25), y - jnp.clip(step_y, -0.25, 0.25)

    x, y = jax.lax.fori_loop(0, _UNDISTORT_STEPS, newton_step, (target_x, target_y))
    at_u, at_v = to_pixel(lens, x, y)
    return x, y, jnp.abs(at_u - u) + jnp.abs(at_v - v) < _UNDISTORT_TOLERANCE_PX


def project(lens: Lens, points: ArrayLike) -> Array:
    """Points (..., 3) in the device's frame to pixels (..., 2). NaN for points behind the device."""
    points = jnp.asarray(points)
    ahead = (points[..., 2:] > 1e-9) & jnp.isfinite(points).all(-1, keepdims=True)
    x, y, z = jnp.unstack(jnp.where(ahead, points, 1.0), axis=-1)
    return jnp.where(ahead, jnp.stack(to_pixel(lens, x / z, y / z), -1), jnp.nan)


def unproject(lens: Lens, pixels: ArrayLike, depth: ArrayLike = 1.0) -> Array:
    """Pixels (..., 2) at depth Z (...) in metres to points (..., 3). NaN where the lens has no such ray."""
    pixels, depth = jnp.asarray(pixels), jnp.asarray(depth)
    known = jnp.isfinite(pixels).all(-1)
    x, y, found = to_normalised(lens, *jnp.unstack(jnp.where(known[..., None], pixels, 0.0), axis=-1))
    usable = (known & found & jnp.isfinite(depth))[..., None]
    rays = jnp.stack([x, y, jnp.ones_like(x)], -1)
    return jnp.where(usable, rays * jnp.where(usable, depth[..., None], 1.0), jnp.nan)


def pixel_grid(lens: Lens) -> Array:
    """The (x, y) of every pixel: (height, width, 2)."""
    return jnp.stack(jnp.meshgrid(jnp.arange(float(lens.width)), jnp.arange(float(lens.height))), -1)

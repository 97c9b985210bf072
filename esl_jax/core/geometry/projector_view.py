"""Depth as the projector sees it, for projection mapping.

The projector has several pixels for each of the camera's, so points moved into its image leave holes. They
are gathered in cells of about a camera pixel's size instead; gaps are closed there, and cells then enlarged.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.lens import pixel_grid, to_pixel, unproject
from esl_jax.core.geometry.raster import inside_raster
from esl_jax.core.geometry.rig import Lens, Rig

_LIT_SHARE = 0.35  # of the camera's pixels, in a typical rig; it sets the cells' size
_CLOSING_CELLS = 3  # gaps up to twice as wide are closed
_SAME_SURFACE = 0.05  # the relative spread of inverse depth within three cells
_AROUND = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]


def camera_rays(camera: Lens) -> Array:
    """The point at depth 1 of every pixel: (height, width, 3)."""
    return unproject(camera, pixel_grid(camera))


def projector_depth(rig: Rig, depth: ArrayLike, rays: ArrayLike | None = None) -> Array:
    """Z in the projector's frame, in metres, on the projector's pixels: (projector height, projector width).

    Surfaces have no holes, and the nearer one wins. What the camera does not see, beyond a gap of about six
    of its pixels, is NaN.

    Args:
        depth: (height, width) Z in the camera's frame in metres, NaN for none.
        rays: (height, width, 3) from `camera_rays(rig.camera)`. For a stream of scans, compute them once.
    """
    lens, camera = rig.projector, rig.camera
    cell = max(1, round(math.sqrt(lens.width * lens.height / (_LIT_SHARE * camera.width * camera.height))))
    points = jnp.asarray(camera_rays(camera) if rays is None else rays) * jnp.asarray(depth)[..., None]
    inverse = _enlarge(_close_gaps(_gather(rig, points, cell)), cell)[: lens.height, : lens.width]
    return jnp.where(inverse > 0, 1 / jnp.where(inverse > 0, inverse, 1.0), jnp.nan)


def _gather(rig: Rig, points: Array, cell: int) -> Array:
    """The inverse Z of the nearest point in each cell, 0 for none."""
    known = points[..., 2] > 0
    px, py, pz = (jnp.where(known, points[..., axis], 1.0) for axis in range(3))
    x, y, z = (row[0] * px + row[1] * py + row[2] * pz + t for row, t in zip(rig.R, rig.T, strict=True))
    known &= z > 1e-6
    inverse = 1 / jnp.where(known, z, 1.0)
    u, v = to_pixel(rig.projector, x * inverse, y * inverse)
    known &= inside_raster(rig, u, v, -1e-2)
    rows, columns = -(-rig.projector.height // cell), -(-rig.projector.width // cell)
    row, column = (((jnp.where(known, at, 0.0) + 0.5) / cell).astype(jnp.int32) for at in (v, u))
    cells = jnp.zeros(rows * columns, inverse.dtype).at[(row * columns + column).ravel()]
    return cells.max(jnp.where(known, inverse, 0.0).ravel(), mode="promise_in_bounds").reshape(rows, columns)


def _close_gaps(inverse: Array) -> Array:
    """Grow the surfaces, then take back what did not meet another, so that outlines stay where they are."""
    for _ in range(_CLOSING_CELLS):
        at = _neighbours(inverse, 1, 0.0)
        around = [at(*offset) for offset in _AROUND]
        nearest = functools.reduce(jnp.maximum, around)
        farthest = functools.reduce(jnp.minimum, (jnp.where(value > 0, value, nearest) for value in around))
        # A gap takes its neighbours' mean. At a step it takes the background, which the nearer surface hides.
        averaged = (inverse == 0) & (nearest - farthest < _SAME_SURFACE * nearest)
        total = jnp.where(averaged, sum(around), jnp.where(inverse > 0, inverse, farthest))
        # XLA never repeats a division, so ending on one keeps it from computing a round once for each reader.
        inverse = total / jnp.where(averaged, sum((value > 0).astype(total.dtype) for value in around), 1.0)
    least = inverse
    for y, x in ((1, 0), (0, 1)):
        at = _neighbours(least, _CLOSING_CELLS, 1.0)
        steps = range(-_CLOSING_CELLS, _CLOSING_CELLS + 1)
        least = functools.reduce(jnp.minimum, (at(y * step, x * step) for step in steps))
    return inverse / jnp.where(least > 0, 1.0, jnp.inf)


def _enlarge(inverse: Array, cell: int) -> Array:
    """Each cell becomes a small plane. It takes the gentler of its two slopes, so steps stay sharp."""
    at = _neighbours(inverse, 1, 0.0)

    def slope(y: int, x: int) -> Array:
        before, after = inverse - at(-y, -x), at(y, x) - inverse
        gentler = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
        return jnp.where(before * after > 0, gentler, 0.0)[:, None, :, None]

    offset = (jnp.arange(cell, dtype=inverse.dtype) + 0.5) / cell - 0.5
    down, across = offset[None, :, None, None], offset[None, None, None, :]
    planes = inverse[:, None, :, None] + slope(1, 0) * down + slope(0, 1) * across
    return planes.reshape(inverse.shape[0] * cell, inverse.shape[1] * cell)


def _neighbours(image: Array, reach: int, beyond: float) -> Callable[[int, int], Array]:
    padded, (height, width) = jnp.pad(image, reach, constant_values=beyond), image.shape
    return lambda dy, dx: padded[reach + dy : reach + dy + height, reach + dx : reach + dx + width]

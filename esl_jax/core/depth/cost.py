"""The paper's patch cost (eq. 6): how far the camera's times around a pixel are from the projector's."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.stencil import MISSING, Layout, larger, neighbours, present, shortened, stored
from esl_jax.core.depth.time_map import checked_time_map
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.projection import expected_phase
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import cast_rays, intersect
from esl_jax.core.options import check_window


def patch_cost(
    rig: Rig,
    time_map: ArrayLike,
    pixel: ArrayLike,
    depth: ArrayLike,
    window: int = 7,
    slant: ArrayLike | tuple[float, float] = (0.0, 0.0),
) -> Array:
    """Eq. 6 to the letter, for one pixel: a sum of squared phases. Use `jax.vmap` for many.

    Each pixel of the camera's patch is carried into the projector through the patch's plane, so both patches
    cover the same piece of surface, though one camera pixel spans several of the projector's. Pixels without
    an event, and those that land outside the raster, are left out.

    Args:
        time_map: (height, width) phases, NaN or 0 for no event.
        pixel: (2,) whole (x, y).
        depth: () metres, at the patch's centre.
        window: the side of a patch in pixels, odd, from 3 to 15.
        slant: (2,) the plane's change of inverse depth a pixel along x and y. The paper's patches have none.
    """
    check_window(window)
    time_map, pixel, reach = checked_time_map(rig, time_map), jnp.asarray(pixel).astype(int), window // 2
    offsets = jnp.stack(jnp.meshgrid(*[jnp.arange(-reach, reach + 1)] * 2), -1)
    patch = pixel[None, None] + offsets
    observed = jnp.pad(time_map, reach, constant_values=jnp.nan)[patch[..., 1] + reach, patch[..., 0] + reach]
    inverse_depth = 1 / jnp.asarray(depth) + (
        offsets.astype(float) * jnp.asarray(slant, float)[None, None]
    ).sum(-1)
    expected = expected_phase(rig, patch.astype(float), 1 / inverse_depth)
    compared = jnp.isfinite(observed) & jnp.isfinite(expected)
    return jnp.sum(jnp.where(compared, observed - expected, 0.0) ** 2)


def patch_cost_map(rig: Rig, time_map: ArrayLike, depth: ArrayLike, window: int = 7) -> Array:
    """`patch_cost` of every pixel at its own depth, to first order, by rows as in the solver's start.

    The result is (height, width). It is NaN where the depth is, and where the laser cannot reach it.

    Args:
        time_map: (height, width) phases, NaN or 0 for no event.
        depth: (height, width) metres.
        window: the side of a patch in pixels, odd, from 3 to 15.
    """
    check_window(window)
    time_map, depth, pixels = checked_time_map(rig, time_map), jnp.asarray(depth), pixel_grid(rig.camera)
    inverse_depth = 1 / jnp.where(depth > 0, depth, 1.0)
    phase, gain = jax.jvp(
        lambda inverse: expected_phase(rig, pixels, 1 / inverse),
        (inverse_depth,),
        (jnp.ones_like(inverse_depth),),
    )
    measured, found = intersect(rig, cast_rays(rig, pixels), time_map)
    offsets = range(-(window // 2), window // 2 + 1)
    layout = Layout.of(time_map.shape, gutter=window // 2, spare_rows=window // 2 + 1)
    line = layout.to_line(jnp.where(found, measured, MISSING), MISSING)
    row = list(map(neighbours(line, shortened(line, window // 2)), offsets))
    count = stored(lambda: reduce(jnp.add, (jnp.where(present(each), 1.0, 0.0) for each in row)))
    mean = stored(lambda: sum(jnp.where(present(each), each, 0.0) for each in row) / larger(count, 1.0))
    scatter = stored(
        lambda: reduce(jnp.add, (jnp.where(present(each), each - mean, 0.0) ** 2 for each in row))
    )

    def of_row(part: Array, offset: int) -> Array:
        return layout.to_image(neighbours(part, layout.height * layout.stride, layout.stride)(offset))

    squares = sum(
        of_row(count, k) * (of_row(mean, k) - inverse_depth) ** 2 + of_row(scatter, k) for k in offsets
    )
    return jnp.where((depth > 0) & jnp.isfinite(phase), gain**2 * squares, jnp.nan)

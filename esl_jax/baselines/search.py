"""Algorithm 1 of the ESL paper: try every disparity, and keep that of the least L2 patch cost (eq. 5, 6)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.baselines.epipolar import StereoPair


class _Best(NamedTuple):
    """The least cost so far at each pixel, and the costs on either side of it."""

    step: Array  # from the least disparity
    before: Array
    cost: Array
    after: Array


def search(pair: StereoPair, camera_map: Array, window: int) -> Array:
    """The disparity (rows, columns) of a rectified camera time map, NaN for none.

    Pixels without an event are left out of a patch. The cost is close to a parabola, since the projector's
    time map is close to a ramp, so three whole disparities place its minimum between them.
    """
    # The projector's image is the narrower one. It stands still, and the camera's slides past it.
    lit = np.flatnonzero(np.isfinite(pair.projector_map).any(0))
    projector_map = np.pad(
        pair.projector_map[:, lit[0] : lit[-1] + 1], ((0, 0), (window, window)), constant_values=np.nan
    )
    lead, width = pair.disparities - 1 - int(lit[0]) + window, projector_map.shape[1]
    trail = width + pair.disparities - lead - camera_map.shape[1]
    sliding = jax.lax.pad(camera_map, jnp.float32(jnp.nan), ((0, 0, 0), (lead, trail, 0)))
    # At the raster's border a patch could otherwise match by the one pixel of it that still overlaps.
    enough = jnp.maximum(_patch_sums(jnp.where(jnp.isfinite(sliding), 1.0, 0.0), window) / 3, window)

    def try_disparity(state: tuple[_Best, Array], index: Array) -> tuple[tuple[_Best, Array], _Best]:
        best, previous = state
        residual = jax.lax.dynamic_slice_in_dim(sliding, index, width, axis=1) - projector_map
        overlap = _patch_sums(jnp.where(jnp.isfinite(residual), 1.0, 0.0), window)
        cost = _patch_sums(jnp.where(jnp.isfinite(residual), residual**2, 0.0), window) / overlap
        cost = jnp.where(overlap >= jax.lax.dynamic_slice_in_dim(enough, index, width, axis=1), cost, jnp.inf)
        best = best._replace(after=jnp.where(best.step == index - 1, cost, best.after))
        better = _Best(index.astype(cost.dtype), previous, cost, unknown)
        best = _Best(*(jnp.where(cost < best.cost, new, old) for new, old in zip(better, best, strict=True)))
        return jax.tree.map(_slide, (best, cost)), _Best(*(part[:, 0] for part in best))

    unknown = jnp.full(projector_map.shape, jnp.inf, jnp.float32)
    start = (_Best(unknown, unknown, unknown, unknown), unknown)
    (remaining, _), passed = jax.lax.scan(try_disparity, start, jnp.arange(pair.disparities))
    best = _Best(*(jnp.hstack([done.T, rest]) for done, rest in zip(passed, remaining, strict=True)))
    curvature = best.before + best.after - 2 * best.cost
    # Without a cost on both sides, the minimum may lie beyond the disparities that were tried.
    found = jnp.isfinite(curvature) & (curvature > 0)
    disparity = pair.least_disparity + best.step + (best.before - best.after) / (2 * curvature)
    return jax.lax.pad(
        jnp.where(found, disparity, jnp.nan), jnp.float32(jnp.nan), ((0, 0, 0), (-lead, -trail, 0))
    )


def _slide(image: Array) -> Array:
    return jnp.pad(image[:, 1:], ((0, 0), (0, 1)), constant_values=jnp.inf)


def _patch_sums(image: Array, window: int) -> Array:
    height, padded = len(image), jnp.pad(image.astype(jnp.float32), window // 2)
    columns = sum(padded[i : i + height] for i in range(window))
    return jax.lax.reduce_window(columns, 0.0, jax.lax.add, (1, window), (1, 1), "VALID")

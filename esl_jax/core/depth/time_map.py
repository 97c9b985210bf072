"""Time maps: their check, and how events make one with fixed shapes."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError


def checked_time_map(rig: Rig, time_map: ArrayLike) -> Array:
    """The map as floats, with NaN as its only mark for no event."""
    time_map = as_time_map(rig, time_map)
    return jnp.where(time_map == 0, jnp.nan, time_map)


def as_time_map(rig: Rig, time_map: ArrayLike) -> Array:
    """The map as floats, if it fits the rig."""
    time_map, shape = jnp.asarray(time_map), (rig.camera.height, rig.camera.width)
    if time_map.shape != shape:
        raise EslError(
            f"The time map's shape is {time_map.shape}, but the rig's camera gives {shape}. "
            "Give (height, width) and this camera's rig, and use jax.vmap for a batch."
        )
    if not jnp.issubdtype(time_map.dtype, jnp.floating):
        raise EslError(
            f"The time map holds {time_map.dtype}, not phases. "
            "Give (t - sweep start) / sweep length, as floats."
        )
    return time_map.astype(float)


def events_to_time_map(
    pixel: ArrayLike, phase: ArrayLike, shape: tuple[int, int], keep: str = "first"
) -> Array:
    """The phase of each pixel's first or last event: (height, width), NaN for no event.

    Args:
        pixel: (n,) int32, `y * width + x`. Padding is any index outside the image, such as -1.
        phase: (n,) float32, the time since the sweep's start over the sweep's length. NaN is padding too.
        shape: (height, width).
        keep: "first" or "last". A pixel's later events are second firings, so the first is the better one.
    """
    if keep not in ("first", "last"):
        raise EslError(f"Cannot keep the {keep!r} event of a pixel. Choose 'first' or 'last'.")
    pixel, sign = jnp.asarray(pixel), 1.0 if keep == "first" else -1.0
    key = sign * jnp.asarray(phase, jnp.float32)
    size = shape[0] * shape[1]
    real = (pixel >= 0) & (pixel < size) & jnp.isfinite(key)
    # Padding becomes events at infinity, since IREE's scatter checks no bounds. On a single pixel, each would
    # wait for the one before.
    anywhere = jnp.arange(pixel.size).reshape(pixel.shape) % size
    earliest = jnp.full(size, jnp.inf, jnp.float32).at[jnp.where(real, pixel, anywhere)]
    keys = earliest.min(jnp.where(real, key, jnp.inf), mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(keys < jnp.inf, sign * keys, jnp.nan).reshape(shape)

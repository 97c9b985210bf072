"""A time map to depth: the whole method as one pure function."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth import noise
from esl_jax.core.depth.blend import blend_patches
from esl_jax.core.depth.crop import Crop, whole_crop
from esl_jax.core.depth.refine import refine
from esl_jax.core.depth.start import has_company, robust_start
from esl_jax.core.depth.stencil import MISSING, Layout, centre, larger, present, stored
from esl_jax.core.depth.uncertainty import inverse_depth_sigma
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import gain_sign, intersect, timing_gain
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError

_DEFAULT_OPTIONS = Options()
_SMALLEST_TOLERANCE_US = 12.0  # with less, the curvature of a surface would pass for an edge
_LEAST_EVENTS = 5.5  # in a patch; fewer make a stray, or a doubtful pixel


def solve(rig: Rig, time_map: ArrayLike, options: Options = _DEFAULT_OPTIONS) -> Scan:
    """Depth from a (height, width) map of phases, NaN or 0 for no event, by the method "esl" or "pointwise".

    It is differentiable in the rig and the time map. Under `jit`, make `options` static.
    For a rig that stays as it is, `esl_jax.make_solver` is faster.
    """
    if options.method not in ("esl", "pointwise") or options.postprocess:
        raise EslError(
            "Baselines and post-processing are not part of this function. Use esl_jax.make_solver."
        )
    return solve_in_crop(rig, whole_crop(rig, options), time_map, options)


def solve_in_crop(rig: Rig, crop: Crop, time_map: ArrayLike, options: Options) -> Scan:
    phase = checked_time_map(rig, time_map)
    layout, rays = crop.layout, jax.tree.map(jnp.asarray, crop.rays)
    inverse_depth, found = intersect(rig, rays, crop.to_line(phase, jnp.nan))
    # Signed so that later is larger, whichever side the projector stands on and whichever way it scans.
    sign = gain_sign(rig)
    measured = stored(jnp.where(found, sign * inverse_depth, MISSING))
    sweep_us = rig.timing.typical_sweep_us
    gain_us = timing_gain(rig, rays, jnp.where(present(measured), sign * measured, 0.0), sweep_us)
    gain_us = jax.lax.optimization_barrier(gain_us)
    if options.jitter_us is None:
        jitter_us = noise.timestamp_jitter(layout.to_rows(measured), layout.to_rows(gain_us))
    else:
        jitter_us = jnp.asarray(options.jitter_us, measured.dtype)

    if options.method == "pointwise":
        company = has_company(measured, gain_us, layout.stride)
        estimate = jnp.where(company, centre(measured, len(company)), MISSING)
        spread = jitter_us / centre(gain_us, len(company))
    else:
        estimate, spread = _patch_estimate(measured, gain_us, jitter_us, layout, options)

    near, far = options.depth_range
    inverse_depth = sign * estimate
    usable = (inverse_depth >= 1 / far) & (inverse_depth <= 1 / near)
    inverse_depth = jnp.where(usable, inverse_depth, 1.0)
    depth = jnp.where(usable, 1.0, jnp.nan) / inverse_depth
    sigma = jnp.where(usable, spread, jnp.nan) / inverse_depth**2
    depth, sigma, valid = (
        crop.to_image(line, phase.shape, fill)
        for line, fill in ((depth, jnp.nan), (sigma, jnp.nan), (~jnp.isnan(sigma), False))
    )
    return Scan(depth, sigma, valid, jnp.zeros(phase.shape, bool))


def checked_time_map(rig: Rig, time_map: ArrayLike) -> Array:
    """The map as floats, with NaN as its only mark for no event."""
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
    return jnp.where(time_map == 0, jnp.nan, time_map.astype(float))


def _patch_estimate(
    measured: Array, gain_us: Array, jitter_us: Array, layout: Layout, options: Options
) -> tuple[Array, Array]:
    """Inverse depth and its standard deviation, as lines."""
    window, stride = options.window, layout.stride
    tolerance_us = larger(jitter_us, _SMALLEST_TOLERANCE_US)
    precision = gain_us * (1 / tolerance_us)
    refined, events = refine(
        *robust_start(measured, gain_us, tolerance_us, stride), precision, stride, options
    )
    enough = min(window - 0.5, _LEAST_EVENTS)
    refined = stored(jnp.where(events > enough, refined, MISSING))
    blended = blend_patches(refined, precision, stride, window)

    guess_us = 1.3 * jitter_us / window
    patch_us = noise.patch_noise(layout.to_rows(refined), layout.to_rows(gain_us), window, guess_us)
    sigma = inverse_depth_sigma(blended, events, gain_us, jitter_us, patch_us, stride, window)
    return centre(blended, len(sigma)), sigma

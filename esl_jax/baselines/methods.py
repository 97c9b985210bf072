"""The paper's three methods as solvers: "search", "mc3d" and "sgm"."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esl_jax.baselines.epipolar import CameraPixels, camera_pixels, stereo_pair
from esl_jax.baselines.mc3d import make_mc3d
from esl_jax.baselines.search import search
from esl_jax.baselines.sgm import semi_global
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.rectify import Rectification, rectification, sample_image
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import cast_rays, timing_gain
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError
from esl_jax.robust import MAD_TO_SIGMA

BASELINES = ("search", "mc3d", "sgm")
_LEAST_JITTER = 3e-4  # of the sweep: rounding to one of about a thousand lines


def make_baseline(rig: Rig, options: Options) -> Callable[[ArrayLike], Scan]:
    """A function from a time map (NaN or 0 for no event) to a scan, for use under `jit` and `vmap`.

    It does not post-process. These methods have no estimate of their own error, so `sigma` is what timing
    jitter does to the depth of a single event.
    """
    if options.method not in BASELINES:
        raise EslError(f"{options.method!r} is not a baseline. Choose one of {', '.join(BASELINES)}.")
    rectified = rectification(rig)
    pixels = camera_pixels(rig, rectified)
    if options.method == "mc3d":
        find_disparity = make_mc3d(rig, rectified, pixels)
    else:
        find_disparity = _make_matcher(rig, rectified, pixels, options)
    scale = pixels.depth_times_disparity.astype(np.float32)
    rays = jax.jit(lambda rig: cast_rays(rig, pixel_grid(rig.camera)))(rig)
    near, far = options.depth_range

    def solve(time_map: ArrayLike) -> Scan:
        time_map = jnp.asarray(time_map, jnp.float32)
        time_map = jnp.where(jnp.isfinite(time_map) & (time_map != 0), time_map, jnp.nan)
        depth = jnp.divide(scale, find_disparity(time_map))
        valid = jnp.isfinite(time_map) & (depth >= near) & (depth <= far)
        depth = jnp.where(valid, depth, jnp.nan)
        sigma = _jitter(rig, options, time_map) * depth**2 / timing_gain(rig, rays, 1 / depth)
        return Scan(depth, sigma.astype(depth.dtype), valid, jnp.zeros_like(valid))

    return solve


def _make_matcher(
    rig: Rig, rectified: Rectification, pixels: CameraPixels, options: Options
) -> Callable[[Array], Array]:
    """Rectify, match, and read each camera pixel's disparity back."""
    pair = stereo_pair(rig, rectified, pixels, options.depth_range)
    match = search if options.method == "search" else semi_global
    position = np.stack([pixels.x - pair.left, pixels.row], -1).astype(np.float32)

    def disparity(time_map: Array) -> Array:
        camera_map = sample_image(time_map, pair.camera_source)
        return sample_image(match(pair, camera_map, options.window), position)

    return disparity


def _jitter(rig: Rig, options: Options, time_map: Array) -> Array | float:
    """The spread of the phase: as given, or from second differences, in which a smooth surface cancels."""
    if options.jitter_us is not None:
        return options.jitter_us / rig.timing.typical_sweep_us
    rows = time_map[::8]
    bend = jnp.abs(rows[:, :-2:3] - 2 * rows[:, 1:-1:3] + rows[:, 2::3])
    return jnp.fmax(jnp.nanmedian(bend) * MAD_TO_SIGMA / 6**0.5, _LEAST_JITTER)

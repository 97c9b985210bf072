"""Find the flat, patterned surface in the sweeps of a still scene, and how late each of its pixels fires."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.batch.average import average_time_maps
from esl_jax.calib.walls.patches import LIT_SHARE
from esl_jax.core.geometry.lens import pixel_grid, unproject
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import cast_rays, gain_sign, intersect, timing_gain
from esl_jax.device.sync.response.cues import CuedSweep
from esl_jax.errors import EslError

_ON_SURFACE_US = 200.0  # twice the walk from white to 5% grey that pixel models give; 25 mm at 0.7 m
_FIRST, _LAST = 0.03, 0.98  # of the sweep: outside, the laser's switching sets a pixel's time
_LEAST_SHARE = 0.5  # of the lit pixels, that the surface must hold
_FEWEST_PIXELS = 2000
_SAMPLES, _TRIALS = 3000, 200
_DEGREE, _CURVE_DEGREE = 3, 6  # of the smooth surface across the image, and along the sweep


@dataclass(frozen=True)
class Chart:
    """Arrays are (n, ...), for the pixels on the surface."""

    name: str
    sweeps: Sequence[CuedSweep]
    pixel: np.ndarray  # y * width + x
    late_us: np.ndarray  # (scans, n) after the smooth surface's time; NaN for no event or a stray
    smooth: np.ndarray  # (n, k) the shapes that a wrong rig or a bowed wall gives, and paint does not
    depth_m: np.ndarray
    metres_per_us: np.ndarray  # how far a delay moves the point
    share: float  # of the lit pixels


def find_chart(rig: Rig, name: str, sweeps: Sequence[CuedSweep], mask: np.ndarray | None = None) -> Chart:
    """The largest plane, give or take a slow bend. Only the pixels of `mask` (height, width) count."""
    time_maps = [sweep.time_map() for sweep in sweeps]
    mean = average_time_maps(time_maps, LIT_SHARE).astype(float)
    rays, inverse_depth, gain, found = (
        np.asarray(each).reshape(mean.size, *each.shape[2:])
        for each in _measure(rig, mean.astype(np.float32))
    )
    lit = (mean > _FIRST) & (mean < _LAST) & (True if mask is None else mask)
    pixel = np.flatnonzero(lit.ravel() & found & (inverse_depth > 0))
    if len(pixel) < max(_FEWEST_PIXELS, _LEAST_SHARE * lit.sum()):
        raise EslError(
            f"{name} shows too little: {len(pixel)} of its {lit.sum()} lit pixels have depth, and "
            f"{_FEWEST_PIXELS} are needed. Project white onto the pattern, and check --calib and --region."
        )
    sweep_us, phase = sweeps[0].sweep_us, mean.ravel()[pixel]
    rays, inverse_depth, gain_us = rays[pixel].astype(float), inverse_depth[pixel], gain[pixel] * sweep_us
    on_plane = _largest_plane(rays * gain_us[:, None], inverse_depth * gain_us)
    # The plane's own time, unlike a pixel's, does not hold the delay that is sought.
    plane = np.linalg.lstsq(rays[on_plane], inverse_depth[on_plane])[0]
    late_us = (inverse_depth - rays @ plane) * gain_us
    smooth = _smooth_shapes(rays[:, :2], phase - late_us / sweep_us, on_plane)
    for _ in range(4):
        members = np.flatnonzero(on_plane)[:: on_plane.sum() // (4 * _SAMPLES) + 1]
        late_us -= smooth @ np.linalg.lstsq(smooth[members], late_us[members])[0]
        on_plane = np.abs(late_us) < _ON_SURFACE_US
    share = on_plane.sum() / lit.sum()
    if share < _LEAST_SHARE or on_plane.sum() < _FEWEST_PIXELS:
        raise EslError(
            f"{name} shows no flat surface: its largest plane holds {share:.0%} of the lit area. "
            "Aim at a flat, patterned one, or mark it with --region."
        )
    each_us = np.stack([(each.ravel()[pixel] - phase) * sweep_us + late_us for each in time_maps])
    each_us[np.abs(each_us) > 2 * _ON_SURFACE_US] = np.nan
    depth_m = 1 / (rays @ plane)[on_plane]
    arrays = pixel[on_plane], each_us[:, on_plane], smooth[on_plane], depth_m
    return Chart(name, sweeps, *arrays, depth_m**2 / np.abs(gain_us[on_plane]), float(share))


def _largest_plane(design: np.ndarray, target_us: np.ndarray) -> np.ndarray:
    """Which pixels lie on the best of many planes through three of them."""
    rng = np.random.default_rng(0)
    sample, threes = rng.choice(len(design), _SAMPLES), rng.choice(len(design), (_TRIALS, 3))
    planes = (np.linalg.pinv(design[threes]) @ target_us[threes, None])[..., 0]
    misses_us = np.minimum(np.abs(planes @ design[sample].T - target_us[sample]), _ON_SURFACE_US)
    return np.abs(design @ planes[misses_us.sum(1).argmin()] - target_us) < _ON_SURFACE_US


def _smooth_shapes(place: np.ndarray, phase: np.ndarray, members: np.ndarray) -> np.ndarray:
    def spanned(values: np.ndarray) -> np.ndarray:
        low, high = values[members].min(), values[members].max()
        return np.clip(2 * (values - low) / max(high - low, 1e-9) - 1, -1.2, 1.2)

    across = chebyshev.chebvander2d(spanned(place[:, 0]), spanned(place[:, 1]), (_DEGREE, _DEGREE))
    degree = np.add.outer(np.arange(_DEGREE + 1), np.arange(_DEGREE + 1)).ravel()
    along = chebyshev.chebvander(spanned(phase), _CURVE_DEGREE)[:, _DEGREE + 1 :]
    return np.column_stack([across[:, degree <= _DEGREE], along])


@jax.jit
def _measure(rig: Rig, phase: jax.Array) -> tuple[jax.Array, ...]:
    """Each pixel's ray, inverse depth, phase for a unit of that, and whether it has a depth."""
    pixels = pixel_grid(rig.camera)
    rays = cast_rays(rig, pixels)
    inverse_depth, found = intersect(rig, rays, phase)
    gain = gain_sign(rig) * timing_gain(rig, rays, inverse_depth)
    return unproject(rig.camera, pixels), inverse_depth, gain, found

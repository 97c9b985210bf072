"""Semi-global matching (Hirschmueller 2008) on the rectified time maps, by OpenCV's matcher."""

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.baselines.epipolar import StereoPair

_WAVE_PERIODS_PX = (32, 8)
_STEP_PENALTY, _JUMP_PENALTY = 1, 16  # for each pixel of the block; larger ones turn slopes into stairs
_LARGEST_BLOCK = 9  # OpenCV sums costs in 16 bits
_LEAST_DENSITY = 0.18  # of events about an event; under it, that is a stray


def semi_global(pair: StereoPair, camera_map: Array, window: int) -> Array:
    """The disparity (rows, columns) of a rectified camera time map, NaN for none. It runs on the host."""
    return jax.pure_callback(
        lambda image: _match(pair, np.asarray(image), min(window, _LARGEST_BLOCK)),
        jax.ShapeDtypeStruct(camera_map.shape, jnp.float32),
        camera_map,
        vmap_method="sequential",
    )


def _match(pair: StereoPair, camera_map: np.ndarray, block: int) -> np.ndarray:
    fired = np.isfinite(camera_map)
    fired &= cv2.blur(fired.astype(np.float32), (7, 7)) >= _LEAST_DENSITY
    disparity = np.full(camera_map.shape, np.nan, np.float32)
    if not fired.any():
        return disparity
    left, top, width, height = cv2.boundingRect(fired.astype(np.uint8))
    rows, columns = slice(top, top + height), slice(left, left + width)
    camera = _without_gaps(np.where(fired, camera_map, np.nan))[rows, columns]
    projector = _without_gaps(pair.projector_map)[rows, left : left + width + pair.disparities - 1]
    phase_per_px = np.nanmedian(np.abs(np.diff(pair.projector_map)))
    matcher = cv2.StereoSGBM.create(
        numDisparities=pair.disparities,
        blockSize=block,
        P1=_STEP_PENALTY * block**2,
        P2=_JUMP_PENALTY * block**2,
        disp12MaxDiff=pair.disparities,  # what the projector does not see has no events anyway
    )
    # OpenCV gives no disparity to as many of the first columns as it tries disparities.
    margins = (((0, 0), (pair.disparities, block)), ((0, 0), (1, block)))
    sixteenths = matcher.compute(
        _encode(np.pad(camera, margins[0], "edge"), phase_per_px),
        _encode(np.pad(projector, margins[1], "edge"), phase_per_px),
    )[:, pair.disparities : -block]
    found = fired[rows, columns] & (sixteenths > 0) & (sixteenths < 16 * (pair.disparities - 1))
    disparity[rows, columns] = np.where(found, pair.least_disparity + sixteenths / 16, np.nan)
    return disparity


def _encode(time_map: np.ndarray, phase_per_px: float) -> np.ndarray:
    """A time map as three 8-bit channels: the phase, and two triangle waves of it.

    The phase alone climbs by under one level a pixel, and the matcher drops its last two bits besides.
    It settles which period is meant; the waves place the match within it.
    """
    waves = [np.abs(2 * (time_map / (period * phase_per_px) % 1) - 1) for period in _WAVE_PERIODS_PX]
    return np.rint(255 * np.stack([np.clip(time_map, 0, 1), *waves], -1)).astype(np.uint8)


def _without_gaps(time_map: np.ndarray) -> np.ndarray:
    """Each gap takes its nearest time. The matcher knows no missing pixel, and would match their outlines."""
    gaps = np.isnan(time_map)
    nearest = cv2.distanceTransformWithLabels(
        gaps.astype(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )[1]
    return time_map[~gaps][nearest - 1]

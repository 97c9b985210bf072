"""A picture of a scene's paint from the times at which its pixels fire.

A pixel answers to contrast, so black fires as often as white. But it is slower in less light, so black fires
later. Shape changes the times far more than paint does, and is taken out by its smoothness.
"""

import cv2
import numpy as np

from esl_jax.calib.firings import Firings

_SLOPE_WINDOW_PX = 31  # wider than the squares' edges, and narrower than the board
_SLOPE_STEP_US = 0.5  # OpenCV's wide median takes bytes
_DEPTH_EDGE_US = 250.0  # from one pixel to the next. Paint gave 55 us on an outside pixel model
_MEMORY_PX = 20.0  # over which the picture forgets a step, so that the depth edges that remain do not spread


def shading(firings: Firings) -> np.ndarray:
    """A (height, width) picture from 0 to 1, in which pale paint is bright and the unlit is grey."""
    times_us = firings.mean_times()
    lit = np.isfinite(times_us)
    if not lit.any():
        return np.zeros(lit.shape, np.float32)
    early_us = _earliness(times_us)
    reach_us = max(float(np.percentile(np.abs(early_us[lit]), 97)), 1.0)
    return np.clip(early_us / (2 * reach_us) + 0.5, 0, 1)


def _earliness(times_us: np.ndarray) -> np.ndarray:
    """How much sooner than its surroundings each pixel fires (height, width) in us; 0 where it does not."""
    across, down = (_paint_steps(np.diff(times_us, axis=axis), axis) for axis in (1, 0))
    # The picture whose steps are those, under a pull toward zero: a screened Poisson equation.
    source = np.diff(across, axis=1, prepend=0, append=0) + np.diff(down, axis=0, prepend=0, append=0)
    waves = (2 - 2 * np.cos(2 * np.pi * np.arange(side) / side) for side in source.shape)
    stiffness = np.add.outer(*waves)[:, : source.shape[1] // 2 + 1] + _MEMORY_PX**-2
    picture = np.fft.irfft2(np.fft.rfft2(source) / stiffness, source.shape)
    return np.where(np.isfinite(times_us), picture, 0).astype(np.float32)


def _paint_steps(steps_us: np.ndarray, axis: int) -> np.ndarray:
    """The steps between neighbours, less the surface's own slope. 0 at depth edges and in the dark."""
    known = np.isfinite(steps_us)
    if not known.any():
        return np.zeros_like(steps_us)
    steps_us = np.where(known, steps_us - np.median(steps_us[known]), 0)
    levels = np.clip(np.rint(steps_us / _SLOPE_STEP_US) + 128, 0, 255).astype(np.uint8)
    y, x = np.indices(levels.shape, sparse=True)
    levels = np.where(known, levels, (x + y) % 2 * 255).astype(np.uint8)  # half low, half high: no vote
    slope_us = (cv2.medianBlur(levels, _SLOPE_WINDOW_PX).astype(np.float32) - 128) * _SLOPE_STEP_US
    steps_us = steps_us - slope_us
    return np.where(known & (np.abs(steps_us) < _DEPTH_EDGE_US), steps_us, 0)

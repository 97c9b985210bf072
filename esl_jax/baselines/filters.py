"""The filters that the baselines' authors put around them, so that a comparison shows each at its best."""

from collections.abc import Callable

import cv2
import numpy as np

from esl_jax.core.depth.filters import postprocess
from esl_jax.core.scan import Scan

Solve = Callable[[np.ndarray], Scan]
LOOKUP_MEDIAN = 5  # pixels a side: the best that OpenCV has for floats, and the best cheap rival's
_BILATERAL = 5, 0.03, 3.0  # of the ESL script: the side in pixels, and the sigmas in metres and pixels


def plain_median(image: np.ndarray, side: int = 3) -> np.ndarray:
    """A median in which "none" counts as 0, as in the ESL authors' scripts. Both are NaN for none."""
    median = cv2.medianBlur(np.nan_to_num(image, posinf=0, neginf=0).astype(np.float32), side)
    return np.where(median != 0, median, np.float32(np.nan))


def with_authors_filters(method: str, solve: Solve) -> Solve:
    """MC3D gets a 3x3 median of the time map; `search` a bilateral filter and total variation."""
    if method == "mc3d":
        return lambda time_map: solve(plain_median(time_map))
    if method != "search":
        return solve

    def filtered(time_map: np.ndarray) -> Scan:
        scan = solve(time_map)
        smooth = cv2.bilateralFilter(np.nan_to_num(np.asarray(scan.depth)), *_BILATERAL)
        return postprocess(scan._replace(depth=np.where(scan.valid, smooth, np.float32(np.nan))), "tv")

    return filtered

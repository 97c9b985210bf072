"""A table lookup of the X-maps kind (Morgenstern et al. 2023): the baseline for speed and for noise.

For each event it reads the whole rectified pixel from a table, reads the projector's x from a table of
(row, time), subtracts, turns the disparity into depth and writes that into the camera's view.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from esl_jax.baselines.epipolar import camera_pixels, line_table
from esl_jax.core.geometry.rectify import rectification
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.errors import EslError

_OFF_RASTER = 2**14  # an x that makes every disparity negative
_LATEST_PHASE = 1.1


def make_lookup(
    rig: Rig, depth_range: tuple[float, float] = Options.depth_range
) -> Callable[[ArrayLike], np.ndarray]:
    """A NumPy function from a time map (NaN or 0 for no event) to depth in metres (NaN for none).

    Both are (height, width). Like the solvers, and unlike X-maps, it takes the phase as given and reports the
    camera's own Z.

    Args:
        depth_range: (near, far) in metres. Other depths become NaN.
    """
    # Disparities are whole pixels, of the focal length that OpenCV's rectification gives X-maps.
    rectified = rectification(rig, float(rig.camera.fy + rig.projector.fy) / 2)
    pixels = camera_pixels(rig, rectified)
    camera_x = np.rint(np.nan_to_num(pixels.x)).clip(-_OFF_RASTER + 1, _OFF_RASTER).astype(np.int16)
    camera_row = np.rint(np.nan_to_num(pixels.row)).astype(np.int16)
    projector_x = np.rint(np.nan_to_num(line_table(rig, rectified), nan=_OFF_RASTER)).astype(np.int16)
    scale, lines = pixels.depth_times_disparity.astype(np.float32), projector_x.shape[1]

    def lookup(time_map: ArrayLike) -> np.ndarray:
        time_map = np.asarray(time_map)
        if time_map.shape != scale.shape:
            raise EslError(
                f"The time map has shape {time_map.shape}, but the rig's camera {scale.shape}. "
                "Give the rig that recorded it."
            )
        fired = np.flatnonzero((time_map > 0) & (time_map < _LATEST_PHASE))
        y = fired // scale.shape[1]
        x, phase = fired - y * scale.shape[1], time_map.ravel()[fired]

        x_rectified, row = camera_x[y, x], camera_row[y, x]
        line = np.minimum(phase * lines, lines - 1).astype(np.int16)
        disparity = x_rectified - projector_x[row, line]
        with np.errstate(divide="ignore"):
            depth = scale[y, x] / disparity
        kept = (depth >= depth_range[0]) & (depth <= depth_range[1])
        depth_map = np.full(scale.shape, np.nan, np.float32)
        depth_map[y[kept], x[kept]] = depth[kept]
        return depth_map

    return lookup

"""The rectified geometry that the baselines share. It is worked out once a rig, on the host.

Rectified x is measured from the principal point, and mirrored where needed so that the disparity
`x_camera - x_projector = focal * baseline / Z` is positive, as stereo matchers expect.
"""

from typing import NamedTuple

import jax
import numpy as np

from esl_jax.core.geometry.lens import pixel_grid, unproject
from esl_jax.core.geometry.rectify import Rectification, rectify_camera_map, rectify_projector_map
from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError

RASTER_OVERSHOOT = 0.01  # of the sweep: how far the tables reach past the raster's border, for jitter


class CameraPixels(NamedTuple):
    """Where the camera's own pixels lie in the rectified image: (height, width), NaN without a ray."""

    x: np.ndarray
    row: np.ndarray
    depth_times_disparity: np.ndarray  # metre pixels; the depth is the camera's Z, not the rectified one


class StereoPair(NamedTuple):
    """Rectified images cut to what can match. Column j of the camera's faces the projector's column
    `j + disparities - 1 - k` at the disparity `least_disparity + k`.
    """

    camera_source: np.ndarray  # (rows, columns, 2), the camera pixel under each rectified one
    projector_map: np.ndarray  # (rows, columns + disparities - 1), NaN outside the raster
    least_disparity: int
    disparities: int
    left: int  # the x of the camera image's first column


def camera_pixels(rig: Rig, rectified: Rectification) -> CameraPixels:
    rays = np.asarray(jax.jit(lambda lens: unproject(lens, pixel_grid(lens)))(rig.camera), np.float64)
    x, y, z = np.moveaxis(rays @ rectified.R_camera.T, -1, 0)
    scale = rectified.focal / np.where(z > 0.05, z, np.nan)
    row = y * scale + rectified.cy
    scale[~((row >= 0) & (row <= rectified.height - 1))] = np.nan
    return CameraPixels(
        _mirror(rectified) * x * scale,
        np.where(np.isnan(scale), np.nan, row),
        abs(rectified.baseline) * scale,
    )


def line_table(rig: Rig, rectified: Rectification) -> np.ndarray:
    """The projector's x on each row as it draws each line: (rows, lines), NaN off the raster.

    Line k stands for the phases from `k / lines` to `(k + 1) / lines`.
    """
    lines = rig.projector.width if rig.raster.slow_axis == "x" else rig.projector.height
    wanted = (np.arange(lines) + 0.5) / lines
    all_x = _mirror(rectified) * (np.arange(rectified.width) - rectified.cx_projector)
    table = np.full((rectified.height, lines), np.nan, np.float32)
    for row, phases in enumerate(_projector_map(rig, rectified)):
        order = np.argsort(phases)[: np.isfinite(phases).sum()]
        phase, x = phases[order], all_x[order]
        if len(order) > 1 and phase[-1] > phase[0]:
            reach = RASTER_OVERSHOOT * (x[-1] - x[0]) / (phase[-1] - phase[0])
            phase = np.r_[phase[0] - RASTER_OVERSHOOT, phase, phase[-1] + RASTER_OVERSHOOT]
            table[row] = np.interp(wanted, phase, np.r_[x[0] - reach, x, x[-1] + reach], np.nan, np.nan)
    return table


def stereo_pair(
    rig: Rig, rectified: Rectification, pixels: CameraPixels, depth_range: tuple[float, float]
) -> StereoPair:
    """The images and the disparities that cover a range of depths in metres."""
    mirror = _mirror(rectified)
    lit = np.flatnonzero(np.isfinite(_projector_map(rig, rectified)).any(0))
    lit_x = mirror * (lit - rectified.cx_projector)
    most = np.minimum(pixels.depth_times_disparity / depth_range[0], pixels.x - lit_x.min(initial=np.inf))
    least = np.maximum(pixels.depth_times_disparity / depth_range[1], pixels.x - lit_x.max(initial=-np.inf))
    usable = least <= most
    if not usable.any():
        raise EslError(
            f"The camera sees nothing that the projector lights from {depth_range[0]:g} to "
            f"{depth_range[1]:g} m. Widen the depth range, or check the rig."
        )
    left, right = int(np.floor(pixels.x[usable].min())), int(np.ceil(pixels.x[usable].max()))
    # One spare disparity at each end serves the sub-pixel fit; OpenCV wants a multiple of 16.
    least_disparity = int(least[usable].min()) - 1
    disparities = 16 * int((most[usable].max() - least_disparity + 2) // 16 + 1)

    def window(first_x: int, last_x: int) -> Rectification:
        centre = -first_x if mirror > 0 else last_x
        return rectified._replace(cx_camera=centre, cx_projector=centre, width=last_x - first_x + 1)

    def source(rig: Rig) -> jax.Array:
        coordinate = jax.vmap(lambda image: rectify_camera_map(rig, window(left, right), image), -1, -1)
        return coordinate(pixel_grid(rig.camera))

    faced = window(left - least_disparity - disparities + 1, right - least_disparity)
    return StereoPair(
        np.asarray(jax.jit(source)(rig))[:, ::mirror],
        _projector_map(rig, faced)[:, ::mirror],
        least_disparity,
        disparities,
        left,
    )


def _mirror(rectified: Rectification) -> int:
    return -1 if rectified.baseline > 0 else 1


def _projector_map(rig: Rig, rectified: Rectification) -> np.ndarray:
    return np.asarray(jax.jit(lambda rig: rectify_projector_map(rig, rectified))(rig))

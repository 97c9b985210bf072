"""The direction in which a scanned surface faces."""

import numpy as np
from numpy.typing import NDArray

# Neighbours are one surface if their depths differ by under this many pixel widths: a slope of 76 degrees.
_STEEPEST = 4.0
_REACH = 2  # pixels to each side: fewer would mostly show the noise


def surface_normals(points: np.ndarray, focal_px: float) -> NDArray[np.float32]:
    """Unit normals (height, width, 3) toward the camera, of points (height, width, 3) with NaN for none.

    Only neighbours on the same surface count. A point that has too few faces the camera.
    """
    known = np.isfinite(points).all(-1)
    normals = np.full(points.shape, np.nan, np.float32)
    centre = points[known]
    padded = np.pad(points, ((_REACH, _REACH), (_REACH, _REACH), (0, 0)), constant_values=np.nan)
    index, flat = np.flatnonzero(np.pad(known, _REACH)), padded.reshape(-1, 3)
    limit = centre[:, 2] * (_STEEPEST / focal_px)

    def farthest(stride: int) -> np.ndarray:
        end, joined = centre, np.ones(len(centre), bool)
        for step in range(1, _REACH + 1):
            further = flat.take(index + step * stride, 0)
            joined &= np.abs(further[:, 2] - end[:, 2]) < limit
            end = np.where(joined[:, None], further, end)
        return end

    row = padded.shape[1]
    across = np.cross(farthest(row) - farthest(-row), farthest(1) - farthest(-1))
    across = np.where(across.any(1, keepdims=True), across, -centre)
    normals[known] = across / np.linalg.norm(across, axis=1, keepdims=True)
    return normals

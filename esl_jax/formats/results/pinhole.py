"""Images as a lens without distortion would see them, which is what ROS, Open3D and OpenCV assume."""

import numpy as np
from numpy.typing import NDArray

from esl_jax.optics import Optics


class Pinhole:
    """A pinhole with the camera's size and matrix. It needs no OpenCV."""

    def __init__(self, lens: Optics) -> None:
        self.lens = lens
        self.x = ((np.arange(lens.width) - lens.cx) / lens.fx)[None]  # (1, width): X / Z of each column
        self.y = ((np.arange(lens.height) - lens.cy) / lens.fy)[:, None]  # (height, 1): Y / Z of each row
        at = np.rint(lens.project(np.stack(np.broadcast_arrays(self.x, self.y, 1.0), -1)))
        seen = ((at >= 0) & (at < (lens.width, lens.height))).all(-1) & (
            np.hypot(self.x, self.y) < lens.reach
        )
        self._nearest = np.where(seen, at[..., 1] * lens.width + at[..., 0], 0).astype(np.intp)
        self._unseen = np.flatnonzero(~seen)

    def resample(self, image: np.ndarray) -> NDArray[np.float32]:
        """Each pixel takes the value of the camera's nearest, or NaN where the camera saw nothing.

        Blending neighbours would put points between two surfaces. Blending only within a surface takes
        three times as long, for a tenth less error on a wall at 30 degrees.
        """
        result = np.asarray(image, np.float32).take(self._nearest, mode="clip")  # quicker than "raise"
        result.reshape(-1)[self._unseen] = np.nan
        return result

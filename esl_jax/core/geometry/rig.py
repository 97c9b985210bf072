"""The camera, the projector and how they stand to each other, as immutable pytrees.

Numbers are leaves, so `jax.grad` reaches them; sizes, scan directions and timing are static.
Change a field with `dataclasses.replace`.
"""

from dataclasses import dataclass, field

import jax
import numpy as np

from esl_jax.core.timing import Timing
from esl_jax.optics import RADTAN, check_model

Number = float | np.ndarray | jax.Array  # an array has the shape ()
Numbers = np.ndarray | jax.Array
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Lens:
    """A camera's or a projector's lens, as OpenCV describes it. Pixel centres are whole numbers.

    The model "radtan" is that of `cv2.projectPoints`. Its `distortion` is the first 5, 8, 12 or 14 of
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, tau_x, tau_y. The model "equidistant" is that of
    `cv2.fisheye`, with k1, k2, k3, k4.
    """

    width: int = field(metadata=_STATIC)
    height: int = field(metadata=_STATIC)
    fx: Number  # pixels
    fy: Number
    cx: Number
    cy: Number
    distortion: Numbers = field(default_factory=lambda: np.zeros(5))
    model: str = field(default=RADTAN, metadata=_STATIC)

    def __post_init__(self) -> None:
        check_model(self.model)  # JAX builds pytrees from placeholders, so coefficients are counted in use

    @property
    def matrix(self) -> np.ndarray:
        """The (3, 3) camera matrix, as OpenCV takes it."""
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], dtype=np.float64)

    @classmethod
    def from_matrix(
        cls, width: int, height: int, matrix: Numbers, distortion: Numbers, model: str = RADTAN
    ) -> "Lens":
        """Build a lens from OpenCV's camera matrix and distortion coefficients.

        Args:
            width, height: the image's, in pixels.
            matrix: (3, 3), in pixels.
            distortion: (k,), in the order that `Lens` describes.
            model: "radtan" or "equidistant".
        """
        (fx, _, cx), (_, fy, cy), _ = np.asarray(matrix, np.float64).tolist()
        coefficients = np.asarray(distortion, np.float64).ravel()
        check_model(model, len(coefficients))
        return cls(int(width), int(height), fx, fy, cx, cy, coefficients, model)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Raster:
    """The order in which the laser visits the projector's pixels. The default is the paper's.

    `time_curve` describes a mirror whose speed varies: at phase p of the sweep the laser has covered the
    fraction `p + chebval(2 p - 1, time_curve)` of the raster. No coefficients means constant speed.
    """

    slow_axis: str = field(default="x", metadata=_STATIC)  # "x": column after column; "y": row after row
    slow_reversed: bool = field(default=False, metadata=_STATIC)  # True: toward smaller coordinates
    fast_reversed: bool = field(default=False, metadata=_STATIC)
    time_curve: Numbers = field(default_factory=lambda: np.zeros(0))  # (k,) Chebyshev coefficients


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rig:
    """A calibrated scanner: `X_projector = R @ X_camera + T`."""

    camera: Lens
    projector: Lens
    R: Numbers  # (3, 3)
    T: Numbers  # (3,) metres
    raster: Raster = field(default_factory=Raster)
    timing: Timing = field(default=Timing(), metadata=_STATIC)

    @property
    def baseline(self) -> Number:
        """The distance between the camera's and the projector's centres, in metres."""
        return (self.T**2).sum() ** 0.5

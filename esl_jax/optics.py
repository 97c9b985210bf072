"""The lens models in NumPy and float64, for all that lies outside the solver. It needs no JAX or OpenCV.

The solver has its own copy of the formulas (`core/geometry/lens.py`), so that the simulator can test it.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from esl_jax.errors import EslError

RADTAN, EQUIDISTANT = "radtan", "equidistant"
# In OpenCV's order, and how many of them a lens may have.
COEFFICIENTS = {
    RADTAN: ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "s1", "s2", "s3", "s4", "tau_x", "tau_y"),
    EQUIDISTANT: ("k1", "k2", "k3", "k4"),
}
COUNTS = {RADTAN: (5, 8, 12, 14), EQUIDISTANT: (4,)}
# What `esl calibrate camera --model` fits: the model, and the number of its coefficients.
FITTED_MODELS = {
    RADTAN: (RADTAN, 5),
    "rational": (RADTAN, 8),
    "thin-prism": (RADTAN, 12),
    "tilted": (RADTAN, 14),
    EQUIDISTANT: (EQUIDISTANT, 4),
}
WIDEST_RAY = 1.55  # radians from the axis; a ray at a right angle to it has no depth Z

_NEWTON_STEPS = 40
_TOLERANCE = 1e-10  # in normalised coordinates
_NUDGE = 1e-7


def check_model(model: object, count: int | None = None) -> None:
    """Refuse an unknown model, or a number of coefficients that it does not have."""
    if not isinstance(model, str) or model not in COUNTS:
        raise EslError(f"{str(model)[:40]!r} is not a known lens model. Give {' or '.join(COUNTS)}.")
    if count is not None and count not in COUNTS[model]:
        raise EslError(
            f"A lens of the {model} model cannot have {count} distortion coefficients. "
            f"Give {' or '.join(map(str, COUNTS[model]))}, in OpenCV's order."
        )


@dataclasses.dataclass(frozen=True)
class Optics:
    """A `Lens` as plain numbers."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...]
    model: str = RADTAN

    @classmethod
    def of(cls, lens: object) -> "Optics":
        """From a `Lens`, or from the `intrinsics` of a scan or a solver file."""
        values = lens if isinstance(lens, Mapping) else vars(lens)
        distortion, model = tuple(map(float, values["distortion"])), values.get("model", RADTAN)
        check_model(model, len(distortion))
        fx, fy, cx, cy = (float(values[name]) for name in ("fx", "fy", "cx", "cy"))
        return cls(int(values["width"]), int(values["height"]), fx, fy, cx, cy, distortion, model)

    @property
    def is_plumb_bob(self) -> bool:
        """Whether it has the five coefficients that every program, and every version of a format, knows."""
        return len(self.distortion) == 5

    @property
    def ros_model(self) -> str:
        """The `distortion_model` of a ROS camera_info whose D is `distortion`."""
        if self.model == EQUIDISTANT:
            return "equidistant"
        return "plumb_bob" if self.is_plumb_bob else "rational_polynomial"

    def describe(self) -> str:
        """Its size, and its model unless that is the usual one."""
        model = self.model if self.model != RADTAN else f"{len(self.distortion)} coefficients"
        return f"{self.width}x{self.height}" + ("" if self.is_plumb_bob else f" ({model})")

    def intrinsics(self) -> dict[str, Any]:
        """As files and streams hold a lens. `model` is left out for radtan."""
        values = dataclasses.asdict(self) | {"distortion": list(self.distortion)}
        return {name: value for name, value in values.items() if (name, value) != ("model", RADTAN)}

    def project(self, points: ArrayLike) -> np.ndarray:
        """Points (..., 3) ahead of the lens to pixels (..., 2), as `cv2.projectPoints` or `cv2.fisheye`."""
        x, y, z = np.moveaxis(np.asarray(points, np.float64), -1, 0)
        x, y = self._distort(x / z, y / z)
        return np.stack([self.fx * x + self.cx, self.fy * y + self.cy], -1)

    def rays(self, pixels: ArrayLike | None = None) -> np.ndarray:
        """The points (..., 3) at depth 1 of pixels (..., 2), NaN where the lens has no such ray.

        Without `pixels`, those of the whole image: (height, width, 3).
        """
        at = np.mgrid[: self.width, : self.height].T if pixels is None else np.asarray(pixels, np.float64)
        target: np.ndarray = ((at - (self.cx, self.cy)) / (self.fx, self.fy)).reshape(-1, 2).T
        found = np.full((target.shape[1], 3), np.nan)
        index: np.ndarray = np.arange(len(found))
        x, y = target * np.minimum(0.9 * self.reach / np.maximum(np.hypot(*target), 1e-9), 1)
        with np.errstate(all="ignore"):  # pixels beyond a fold have no ray, and their steps run wild
            for _ in range(_NEWTON_STEPS):
                here: np.ndarray = np.array(self._distort(x, y))
                done = np.abs(here - target).max(0) < _TOLERANCE
                found[index[done]] = np.column_stack([x[done], y[done], np.ones(done.sum())])
                if done.all():
                    break
                index, x, y, here, target = (each[..., ~done] for each in (index, x, y, here, target))
                a, c = (np.array(self._distort(x + _NUDGE, y)) - here) / _NUDGE
                b, d = (np.array(self._distort(x, y + _NUDGE)) - here) / _NUDGE
                miss_x, miss_y = (here - target) / (a * d - b * c)
                limit = (np.hypot(x, y) + self.reach) / 2  # never step over the fold
                x, y = x - (d * miss_x - b * miss_y), y - (a * miss_y - c * miss_x)
                x, y = np.minimum(limit / np.maximum(np.hypot(x, y), 1e-9), 1) * (x, y)
        return found.reshape(*at.shape[:-1], 3)

    @functools.cached_property
    def reach(self) -> float:
        """The tangent of the angle from the axis at which the distortion turns back, if it does.

        Points beyond it are not seen, although the formula may bring them into the image.
        """
        radius = np.tan(np.linspace(0, WIDEST_RAY, 4001))
        with np.errstate(all="ignore"):
            distorted = radius * self._radial(radius**2)
        # A fitted ratio often has a pole that a zero all but cancels. The lens goes on beyond such a blip.
        span = 40 if len(self.distortion) > 5 else 1
        lasting = np.flatnonzero(distorted[span:] <= distorted[:-span])
        if not len(lasting):
            return float(radius[-1])
        return float(radius[lasting[0] + np.argmax(np.diff(distorted[lasting[0] :]) <= 0)])

    def _radial(self, r2: np.ndarray) -> np.ndarray:
        polyval = np.polynomial.polynomial.polyval
        if self.model == EQUIDISTANT:
            radius = np.sqrt(np.maximum(r2, 1e-30))
            angle = np.arctan(radius)
            return angle / radius * polyval(angle**2, (1, *self.distortion))
        k1, k2, _, _, k3 = self.distortion[:5]
        return polyval(r2, (1, k1, k2, k3)) / polyval(r2, (1, *self.distortion[5:8]))

    def _distort(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r2 = x * x + y * y
        radial = self._radial(r2)
        if self.model == EQUIDISTANT:
            return x * radial, y * radial
        p1, p2 = self.distortion[2:4]
        x, y = (
            x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
            y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y,
        )
        if any(self.distortion[8:12]):
            s1, s2, s3, s4 = self.distortion[8:12]
            x, y = x + s1 * r2 + s2 * r2**2, y + s3 * r2 + s4 * r2**2
        if any(self.distortion[12:]):
            x, y, w = np.tensordot(_tilt(*self.distortion[12:]), [x, y, np.ones_like(x)], 1)
            x, y = x / w, y / w
        return x, y


def _tilt(tau_x: float, tau_y: float) -> np.ndarray:
    """The homography (3, 3) onto a sensor that is turned about x and then y (Louhichi and others, 2007)."""
    (cos_x, cos_y), (sin_x, sin_y) = np.cos([tau_x, tau_y]), np.sin([tau_x, tau_y])
    about_x = np.array([[1, 0, 0], [0, cos_x, sin_x], [0, -sin_x, cos_x]])
    turn = np.array([[cos_y, 0, -sin_y], [0, 1, 0], [sin_y, 0, cos_y]]) @ about_x
    return np.array([[turn[2, 2], 0, -turn[0, 2]], [0, turn[2, 2], -turn[1, 2]], [0, 0, 1]]) @ turn

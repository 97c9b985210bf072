"""A rig's geometry in NumPy, so that a board without JAX can hold it against a scan."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.optics import Optics
from esl_jax.rigs.terms import SCAN_DIRECTIONS

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig

_SECANT_STEPS = 3
_MISS_LINES = 0.5  # by which a landing may miss the line that was sought
_NAMES = {direction: name for name, direction in SCAN_DIRECTIONS.items()}


class Landing(NamedTuple):
    """Where camera rays meet the laser. Both have the rays' shape, and are NaN where they never do."""

    inverse_depth: np.ndarray  # in 1/m; negative beyond infinity
    along: np.ndarray  # the projector's pixel coordinate along its lines, inside the raster or not


@dataclass(frozen=True)
class PlainRig:
    camera: Optics
    projector: Optics
    R: np.ndarray  # (3, 3)
    T: np.ndarray  # (3,) metres
    slow_scan: str  # one of SCAN_DIRECTIONS
    fast_scan: str
    time_curve: np.ndarray

    @classmethod
    def of(cls, rig: "Rig") -> Self:
        raster = rig.raster
        slow = _NAMES[raster.slow_axis, raster.slow_reversed]
        fast = _NAMES["y" if raster.slow_axis == "x" else "x", raster.fast_reversed]
        rotation, shift, curve = (np.asarray(each, float) for each in (rig.R, rig.T, raster.time_curve))
        return cls(Optics.of(rig.camera), Optics.of(rig.projector), rotation, shift, slow, fast, curve)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        """From what `rig_to_document` wrote, as a solver file holds it."""
        pose, raster = document["pose"], document["raster"]
        rotation, shift, curve = (np.array(x, float) for x in (pose["R"], pose["T"], raster["time_curve"]))
        lenses = Optics.of(document["camera"]), Optics.of(document["projector"])
        return cls(*lenses, rotation, shift, raster["slow_scan"], raster["fast_scan"], curve)

    @property
    def baseline(self) -> float:
        return float(np.linalg.norm(self.T))

    @property
    def slow_axis(self) -> int:
        """0 if the laser draws column after column, and 1 if row after row."""
        return "xy".index(SCAN_DIRECTIONS[self.slow_scan][0])

    @property
    def lines(self) -> int:
        return (self.projector.width, self.projector.height)[self.slow_axis]

    @property
    def line_length(self) -> int:
        return (self.projector.height, self.projector.width)[self.slow_axis]

    def describe(self, unit: str = "m") -> str:
        camera, projector = self.camera.describe(), self.projector.describe()
        return (
            f"T in {unit}, baseline {self.baseline:.4g} m, camera {camera}, projector {projector}, "
            f"slow scan {self.slow_scan}, fast scan {self.fast_scan}"
        )

    def line_at(self, phase: np.ndarray) -> np.ndarray:
        """The projector's pixel coordinate across its lines at each phase, to within a line."""
        bend = chebyshev.chebval(np.clip(2 * phase - 1, -1, 1), np.append(self.time_curve, 0.0))
        fraction = 1 - phase - bend if SCAN_DIRECTIONS[self.slow_scan][1] else phase + bend
        return fraction * self.lines - 0.5

    def land(self, rays: np.ndarray, phase: np.ndarray) -> Landing:
        """For the camera's rays (..., 3), with z = 1, of pixels that fired at phase (...)."""
        lens, axis, line = self.projector, self.slow_axis, self.line_at(phase)
        focal, centre = ((lens.fx, lens.cx), (lens.fy, lens.cy))[axis]
        turned = rays @ self.R.T
        aim = (line - centre) / focal  # exact for an ideal lens; the secant method takes the distortion in
        with np.errstate(all="ignore"):  # a wrong rig sends rays anywhere
            before = None
            for _ in range(_SECANT_STEPS + 1):
                inverse_depth = (aim * turned[..., 2] - turned[..., axis]) / (self.T[axis] - aim * self.T[2])
                points = turned + inverse_depth[..., None] * self.T
                pixels = lens.project(points)
                miss = pixels[..., axis] - line
                slope = focal if before is None else (miss - before[1]) / (aim - before[0])
                before, aim = (aim, miss), aim - miss / np.where(slope > 0.1 * focal, slope, focal)
            found = (np.abs(miss) < _MISS_LINES) & (points[..., 2] > 0)
        return Landing(np.where(found, inverse_depth, np.nan), np.where(found, pixels[..., 1 - axis], np.nan))

"""What a wall's measures say about a rig, and which step of the calibration to repeat."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esl_jax.calib.walls.knock import Knock, knock_cost_m
from esl_jax.core.geometry.rig import Rig
from esl_jax.evaluate.wall.measures import WallMeasures
from esl_jax.rigs.scan_check import Misfit

# Each is (good, usable), as shares of the distance. A tape finds the lens's centre to a few millimetres.
_ERROR, _FLATNESS, _NOISE = (0.005, 0.01), (0.0025, 0.01), (0.005, 0.01)
_HOLES = (0.1, 0.5)  # of the wall's pixels
_MUCH_CLUTTER = 0.15  # the rim of a bare wall is left out too
_GRADES = ("good", "usable", "poor")
_GOOD, _USABLE, _POOR = range(3)
_REFINE = "Run `esl calibrate refine` with the printed board (--board and --square)."


class Fault(NamedTuple):
    grade: int  # an index into _GRADES
    finding: str
    remedy: str


@dataclass(frozen=True)
class WallReport:
    name: str
    rig: Rig
    measures: WallMeasures
    true_distance_m: float | None
    misfit: Misfit | None
    knock: Knock | None
    curve_flattens: bool | None  # a new time curve takes out much of the bow; None if none could be fitted

    @property
    def error_m(self) -> float:
        """Measured less true, or NaN."""
        return self.measures.distance_m - (self.true_distance_m or np.nan)

    @property
    def faults(self) -> list[Fault]:
        """Causes come before what they may cause."""
        rig_faults = [self._misfit(), self._knock()]
        if self.misfit and not self.misfit.explained:
            rig_faults.reverse()
        found = [*rig_faults, self._shape(), self._distance(), self._noise(), self._fill()]
        if self.misfit and self.misfit.certain:  # all else would be its symptoms
            found = rig_faults[: 1 if self.misfit.explained else 2]
        return [fault for fault in found if fault and fault.grade > _GOOD]

    @property
    def verdict(self) -> str:
        grade = max((fault.grade for fault in self.faults), default=_GOOD)
        return _GRADES[grade] + (", for shape only" if self.true_distance_m is None and grade < _POOR else "")

    def figures(self) -> dict[str, str]:
        wall = self.measures
        error = "not measured. Give the wall's true distance with --distance"
        if self.true_distance_m is not None:
            error = f"{self.error_m * 1e3:+.1f} mm, or {self.error_m / self.true_distance_m:+.2%} of the "
            error += f"{self.true_distance_m:g} m given"
        noise = (
            f"{wall.noise_m * 1e3:.1f} mm from scan to scan" if wall.scans > 1 else "not measured in one scan"
        )
        return {
            "Distance": f"{wall.distance_m:.4f} m, tilted by {wall.tilt_degrees:.1f} degrees",
            "Absolute error": error,
            "Flatness": f"{wall.flatness_m * 1e3:.1f} mm RMS (a bow of {wall.bow_m * 1e3:.1f} mm, and "
            f"{wall.relief_m * 1e3:.1f} mm of relief{' and noise' * (wall.scans == 1)})",
            "Noise": f"{noise}; the solver's sigma is {wall.sigma_m * 1e3:.1f} mm",
            "Fill": f"{wall.fill:.1%} of the wall's pixels",
        }

    def text(self) -> str:
        faults, scans = self.faults, self.measures.scans
        lines = [f"{self.name}: a wall in {scans} scan{'s' * (scans > 1)}"]
        lines += [f"  {label + ':':<16}{figure}" for label, figure in self.figures().items()]
        if self.measures.clutter > _MUCH_CLUTTER:
            lines.append(f"{self.measures.clutter:.0%} of the lit area is not on the wall, and was left out.")
        lines += [f"Verdict: {self.verdict}.", *(f"  - {fault.finding}" for fault in faults)]
        next_step = faults[0].remedy if faults else "No step of the calibration needs repeating."
        if self.true_distance_m is None and not faults:
            cost_m = knock_cost_m(self.rig, self.measures.depth_m, 0.3)
            next_step = (
                "Measure the shortest distance from the camera's lens to the wall, and give it as "
                f"--distance. A knock of 0.3 degrees can leave this wall flat and move it by "
                f"{cost_m * 1e3:.0f} mm."
            )
        return "\n".join([*lines, f"Next: {next_step}"])

    def _misfit(self) -> Fault | None:
        if self.misfit is None:
            return None
        finding = f"The rig does not fit the scan: {self.misfit.symptom}."
        remedy = self.misfit.advice if self.misfit.explained or self.misfit.certain else _REFINE
        return Fault(_POOR if self.misfit.certain else _USABLE, finding, remedy)

    def _knock(self) -> Fault | None:
        if self.knock is None:
            return None
        if self.true_distance_m is None:
            grade = max(self._grade(self.knock.depth_error_m, _ERROR), _USABLE)
            return Fault(grade, self.knock.describe(), _REFINE)
        # The tape has the last word on what a turn costs, and on whether a mere bend is one.
        if not self.knock.certain and self._grade(self.error_m, _ERROR) == _GOOD:
            return None
        return Fault(_USABLE, f"The wall's shape and outline point to {self.knock.turn}.", _REFINE)

    def _shape(self) -> Fault:
        wall = self.measures
        grade = self._grade(wall.flatness_m, _FLATNESS)
        if wall.relief_m > wall.bow_m:
            remedy = "If the wall is smooth but patterned, run `esl calibrate response` on it."
            if self.rig.timing.response:
                remedy += " The rig's present response does not suit this light or these biases."
            return Fault(grade, f"The wall shows {wall.relief_m * 1e3:.1f} mm of relief.", remedy)
        finding = f"The wall is bowed by {wall.bow_m * 1e3:.1f} mm RMS"
        if self.curve_flattens is None:
            remedy = "To find the cause, check a plain wall that catches the whole picture."
            return Fault(grade, f"{finding}.", remedy)
        if self.curve_flattens:
            remedy = "If the wall is truly flat, run `esl calibrate timing` on this recording."
            return Fault(grade, f"{finding}, and a new time curve flattens it.", remedy)
        remedy = f"If the wall is truly flat, the pose or a lens is off. {_REFINE}"
        return Fault(grade, f"{finding}, and a new time curve would leave most of that.", remedy)

    def _distance(self) -> Fault | None:
        if self.true_distance_m is None:
            return None
        way = "far" if self.error_m > 0 else "near"
        return Fault(
            self._grade(self.error_m, _ERROR),
            f"The wall comes out {abs(self.error_m) * 1e3:.0f} mm too {way}.",
            f"{_REFINE} Measure its squares first: they set the scale. If the error stays, repeat "
            "`esl calibrate graycode`.",
        )

    def _noise(self) -> Fault:
        return Fault(
            self._grade(self.measures.noise_m, _NOISE),
            "Single scans are noisy.",
            "Calibration does not change noise. Come closer, dim the room, or raise --window.",
        )

    def _fill(self) -> Fault:
        holes = 1 - self.measures.fill
        return Fault(
            sum(holes > limit for limit in _HOLES),
            f"{holes:.0%} of the wall has no depth.",
            "Calibration does not fill holes. Clear the wall, come closer, or lower the ON threshold.",
        )

    def _grade(self, length_m: float, limits: tuple[float, float]) -> int:
        return sum(
            abs(length_m) > limit * (self.true_distance_m or self.measures.depth_m) for limit in limits
        )

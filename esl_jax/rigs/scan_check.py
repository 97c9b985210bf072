"""Whether a rig can be the one that took a scan, and if not, what is likely wrong with its file.

It needs only NumPy, so the board's runner makes the same check as `esl depth`.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from esl_jax.core.options import Options
from esl_jax.errors import EslError, EslWarning
from esl_jax.rigs.plain_rig import PlainRig
from esl_jax.rigs.scan_fit import ScanEvidence, ScanFit
from esl_jax.rigs.scan_light import find_lit_area
from esl_jax.rigs.terms import METRES_PER_UNIT, SCAN_DIRECTIONS

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig

# Shares of events without depth. The first two count only if another reading of the file has far fewer.
_DOUBTFUL_LOSS, _CERTAIN_LOSS, _LARGE_LOSS, _HOPELESS_LOSS = 0.01, 0.1, 0.2, 0.5
_LARGE_SHIFT, _LARGE_SKEW = 0.01, 0.006  # radians; the paper's real scan has about half of each
_PROJECTOR_SIZES = (
    *((1920, lines) for lines in (1080, 720, 1200)),
    *((1280, lines) for lines in (720, 800)),
    *((1024, lines) for lines in (768, 600)),
    (1366, 768),
    (854, 480),
    (800, 600),
    (640, 480),
)
_CHECK_ON_A_WALL = "`esl check` on a flat wall tells how far depth is off"


def check_rig_fits_scan(
    rig: "Rig",
    time_map: np.ndarray,
    depth_range: tuple[float, float] = Options.depth_range,
    name: str = "The rig",
    *,
    ignore_misfit: bool = False,
) -> bool:
    """Refuse a rig that the scan contradicts, or warn of one that it puts in doubt, naming the likely cause.

    Returns False if the map has too little laser light to tell: call again with a later one.

    Args:
        time_map: (height, width) phases, NaN or 0 for no event.
        depth_range: (near, far) in metres, where the scene is expected.
        name: the rig's, for messages.
        ignore_misfit: turns a refusal into a warning.
    """
    return RigCheck(PlainRig.of(rig), depth_range, name, ignore_misfit)(time_map)


class Misfit(NamedTuple):
    symptom: str
    advice: str
    certain: bool
    explained: bool = True  # by a mistake in the file, which the advice names


@dataclass(frozen=True)
class RigCheck:
    """`check_rig_fits_scan`, bound to a rig."""

    rig: PlainRig
    depth_range: tuple[float, float] = Options.depth_range
    name: str = "The rig"
    ignore_misfit: bool = False
    compiled: bool = False  # the rig is part of a solver file, where no flag can change it

    def __call__(self, time_map: np.ndarray) -> bool:
        if (light := find_lit_area(np.asarray(time_map))) is None:
            return False
        if (misfit := self._judge(ScanEvidence(light, self.rig.camera))) is None:
            return True
        message = f"{self.name} does not fit the scan{'' if misfit.certain else ' well'}: {misfit.symptom}. "
        message += misfit.advice
        if self.compiled:
            message += " A solver file holds its rig and options, so make any change with `esl export`."
        if misfit.certain and not self.ignore_misfit:
            raise EslError(f"{message} To go on regardless, add --ignore-misfit.")
        warnings.warn(message, EslWarning, stacklevel=3)
        return True

    def misfit(self, time_map: np.ndarray) -> Misfit | None:
        """What the call would refuse or warn of."""
        light = find_lit_area(np.asarray(time_map))
        return self._judge(ScanEvidence(light, self.rig.camera)) if light else None

    def _judge(self, evidence: ScanEvidence) -> Misfit | None:
        fit = evidence.fit(self.rig)
        symptom, hopeless = _symptom(fit), fit.mirrored or fit.lost > _HOPELESS_LOSS
        # Reflections spill too, but they leave the raster's own edge where it belongs.
        displaced = fit.spills and not fit.edges_on_raster
        if symptom and (rival := self._best_reading(evidence, fit)):
            cause, other = rival
            if other.edges_on_raster and not other.edges_astray:
                outside = fit.spills or any(not e.on_raster and e.beyond + e.slant / 2 > 0 for e in fit.edges)
                certain = hopeless or outside or fit.lost > _CERTAIN_LOSS
                advice = f"Most likely {cause}. The scan fits that."
                if not certain:
                    advice += f" Otherwise the rig may have been knocked: {_CHECK_ON_A_WALL}."
                return Misfit(symptom, advice, certain)
            advice = (
                f"Perhaps {cause}. The scan fits that better, but shows too little of the picture's outline "
                "to confirm it. Test the result with `esl check --distance` on a flat wall."
            )
            return Misfit(symptom, advice, hopeless or displaced or fit.lost > _CERTAIN_LOSS)
        if hopeless or displaced or fit.lost > _LARGE_LOSS:
            advice = (
                "An inverted pose, another scan direction and other projector sizes were tried, and none "
                "fits. Check that the file is this scanner's, and calibrate again if anything has moved."
            )
            return Misfit(symptom, advice, hopeless or (displaced and bool(fit.edges)), explained=False)
        if misfit := self._out_of_range(fit):
            return misfit
        if _looks_knocked(fit):
            advice = f"The rig may have been knocked, or be another scanner's: {_CHECK_ON_A_WALL}."
            return Misfit(symptom, advice, certain=False, explained=False)
        return None

    def _best_reading(self, evidence: ScanEvidence, fit: ScanFit) -> tuple[str, ScanFit] | None:
        """Of the readings that are clearly better, the one that the outline confirms best."""
        rivals = ((cause, evidence.fit(rival)) for cause, rival in _other_readings(self.rig))
        better = [
            (cause, other)
            for cause, other in rivals
            if _mends(other, fit)
            and self._share_out_of_range(other) <= max(self._share_out_of_range(fit), _LARGE_LOSS)
        ]
        # Without an outline they all tie, and the first is the simplest.
        return min(
            better,
            key=lambda each: (
                each[1].edges_astray - each[1].edges_on_raster,
                each[1].outline_error,
                each[1].lost // _DOUBTFUL_LOSS,
            ),
            default=None,
        )

    @property
    def _limits(self) -> tuple[float, float]:
        """A narrow range is a way to crop the scene, and says nothing against the rig."""
        (near, far), (usual_near, usual_far) = self.depth_range, Options.depth_range
        return min(near, usual_near), max(far, usual_far)

    def _share_out_of_range(self, fit: ScanFit, scale: float = 1.0) -> float:
        (near, far), depth = self._limits, scale * fit.depth
        return float(np.mean((depth < near) | (depth > far))) if len(depth) else 0.0

    def _out_of_range(self, fit: ScanFit) -> Misfit | None:
        share = self._share_out_of_range(fit) * (1 - fit.lost)
        if share <= _LARGE_LOSS:
            return None
        (near, far), median = self._limits, float(np.median(fit.depth))
        symptom = (
            f"{share + fit.lost:.0%} of the laser's events have no valid depth. Their median depth is "
            f"{median:.3g} m, and the range is {near:g} to {far:g} m"
        )
        units = METRES_PER_UNIT.values()
        scales = {one / other for one in units for other in units}
        advice = "Widen --depth-range."
        if any(self._share_out_of_range(fit, scale) <= _LARGE_LOSS for scale in scales):
            advice = (
                f"Most likely T is in another unit: unless the baseline is {self.rig.baseline:.3g} m, give "
                "the right one with --unit. Otherwise widen --depth-range."
            )
        return Misfit(symptom, advice, share + fit.lost > _HOPELESS_LOSS)


def _symptom(fit: ScanFit) -> str:
    """The plainest sign of a misfit, or nothing."""
    if fit.mirrored:
        return "the laser sweeps opposite to the rig's slow scan"
    if fit.lost > _CERTAIN_LOSS or (fit.lost > _DOUBTFUL_LOSS and not (fit.spills or fit.edges_astray)):
        return f"{fit.lost:.0%} of the laser's events have no valid depth"
    if fit.spills:
        return "the light reaches beyond the projector's picture"
    if fit.edges_astray or fit.shift > _LARGE_SHIFT:
        return "the light does not end where the projector's picture does"
    return "the light's outline lies askew on the projector's picture" if fit.is_skewed else ""


def _looks_knocked(fit: ScanFit) -> bool:
    """Both edges have moved or turned alike. A scene or a picture that ends the light early does neither."""
    if len(fit.edges) < 2:
        return False
    low, high = fit.edges
    height_kept = low.beyond + high.beyond > -_LARGE_SHIFT and abs(low.slant + high.slant) < _LARGE_SHIFT
    return height_kept and (fit.shift > _LARGE_SHIFT or fit.skew > _LARGE_SKEW)


def _mends(rival: ScanFit, fit: ScanFit) -> bool:
    if rival.mirrored or rival.spills or rival.edges_astray > rival.edges_on_raster:
        return False
    if fit.mirrored:
        return rival.lost < _CERTAIN_LOSS
    if rival.edges_on_raster < fit.edges_on_raster or rival.lost > max(
        min(fit.lost / 5, _CERTAIN_LOSS), _DOUBTFUL_LOSS / 2
    ):
        return False
    if fit.spills or fit.lost > _DOUBTFUL_LOSS:
        return True
    if not rival.edges_on_raster or rival.edges_astray or rival.is_skewed or rival.shift > _LARGE_SHIFT / 2:
        return False
    if fit.edges_astray:
        return True
    return len(rival.edges) == 2 and rival.skew < fit.skew / 2


def _other_readings(rig: PlainRig) -> Iterator[tuple[str, PlainRig]]:
    """Rigs that the file may have meant, the simplest first."""
    inverted = "R and T are inverted: pass --invert-pose (or drop it), or correct the file"
    yield inverted, _inverted(rig)
    yield "R is transposed: write it row by row", dataclasses.replace(rig, R=rig.R.T)
    yield (
        "T is inverted: it has the wrong sign for X_projector = R @ X_camera + T",
        dataclasses.replace(rig, T=-rig.T),
    )
    for slow in SCAN_DIRECTIONS:
        if slow != rig.slow_scan:
            turned = dataclasses.replace(rig, slow_scan=slow)
            cause = f"the scan direction is wrong: pass --slow-scan {slow}"
            yield f"{cause}, or correct the file", turned
            yield f"{cause}; and {inverted}", _inverted(turned)
    given = rig.projector.width, rig.projector.height
    sizes = dict.fromkeys([given[::-1], *(size[::way] for size in _PROJECTOR_SIZES for way in (-1, 1))])
    for width, height in (size for size in sizes if size != given):
        yield (
            f"the projector's size is wrong: it is {width}x{height}, not {given[0]}x{given[1]}. Correct "
            "the file, or --projector if the file has no size",
            dataclasses.replace(
                rig, projector=dataclasses.replace(rig.projector, width=width, height=height)
            ),
        )


def _inverted(rig: PlainRig) -> PlainRig:
    return dataclasses.replace(rig, R=rig.R.T, T=-rig.R.T @ rig.T)

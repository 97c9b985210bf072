"""The raster's direction and the mirror's time curve, from scans of flat walls.

A plane of unknown pose shows how the curve bends. It cannot show the curve's offset and slope, which look
like its own distance and tilt. Those two are held (the sweep starts on the first line and ends on the last)
unless a board of known pose, or the outline of the light on a wall, speaks clearly against that.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.calib.report import Report
from esl_jax.calib.walls.finding import Wall, WallView, find_slow_scan, find_wall
from esl_jax.calib.walls.knock import Knock, find_knock
from esl_jax.calib.walls.plane_check import check_fit
from esl_jax.calib.walls.plane_fit import Fit, PlaneProblem
from esl_jax.calib.walls.plane_model import DEGREE, ENDS, bends, correction, flipped
from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.rigs.document import scan_directions

_DEGREES = (1, 3, 5, 8, DEGREE)
_LEAST_SPAN, _GOOD_SPAN = 0.5, 0.85  # of the sweep, that the walls cover
_FEWEST_EDGE_POINTS = 8
_SLOWEST_MIRROR = 0.2  # of its mean speed
_LARGE_TWIST = 0.001  # of the sweep, at the raster's corners


class CurveFit(NamedTuple):
    given: Rig  # as it came, but with the slow scan that the walls show
    problem: PlaneProblem  # of that rig with a steady mirror
    fit: Fit
    knock: Knock | None


def fit_time_curve(rig: Rig, views: Sequence[WallView]) -> CurveFit:
    """The curve that flattens the walls, and any turn of the pose that does so as well."""
    given = dataclasses.replace(rig, raster=find_slow_scan(rig, views))
    steady = dataclasses.replace(given, raster=dataclasses.replace(given.raster, time_curve=np.zeros(0)))
    walls = [find_wall(steady, view) for view in views]
    if (span := sweep_span(walls)) < _LEAST_SPAN:
        raise EslError(
            f"The flat part of {', '.join(view.name for view in views)} catches only {span:.0%} of the "
            "sweep, too little for a time curve. Use a wall that catches the whole picture, all in view."
        )
    problem = PlaneProblem(steady, walls)
    fit = _fit_curve(problem)
    return CurveFit(given, problem, fit, find_knock(problem, fit, given))


def calibrate_timing(rig: Rig, views: Sequence[WallView]) -> tuple[Rig, Report]:
    """The rig with a new raster, and the report. Lenses and pose stay as they are."""
    given, problem, fit, knock = fit_time_curve(rig, views)
    walls = problem.walls
    if knock:
        return _after_knock(rig, PlaneProblem(given, walls), knock)
    fast_scan_is_right = _fast_scan_is_right(problem, fit)
    if fast_scan_is_right is False:
        given, problem = flipped(given), PlaneProblem(flipped(problem.rig), walls)
        fit = _fit_curve(problem)
    result = dataclasses.replace(rig, raster=problem.rig_of(fit).raster)
    refuse_stalling_curve(result)

    check = check_fit(problem, fit, PlaneProblem(given, walls))
    findings = [*_directions(rig, result, fast_scan_is_right), _curve(result), _ends(problem, fit)]
    findings += clutter_findings(walls)
    doubts = []
    if (span := sweep_span(walls)) < _GOOD_SPAN:
        doubts.append(
            f"The walls catch {span:.0%} of the sweep, and the curve guesses the rest. Add a wider wall."
        )
    if not _ends_are_seen(problem):
        doubts.append(
            "Nothing confirms the sweep's ends, so a wall may come out flat but tilted or shifted. "
            "Add a wall on which the camera sees the first and the last line, or the board."
        )
    if abs(correction(fit.unknowns, "twist")[0]) > _LARGE_TWIST:
        doubts.append("The walls are twisted, which no time curve can correct. Run: esl calibrate refine")
    next_step = (
        "Scan with the new rig."
        if not (doubts or check.doubts)
        else "Mend the points above, or scan as it is."
    )
    if len(walls) == 1:
        next_step += " If this wall is bowed, the time curve has taken that in. Add a second wall to check."
    return result, check.report("Timing", findings, next_step, doubts)


def _after_knock(rig: Rig, original: PlaneProblem, knock: Knock) -> tuple[Rig, Report]:
    """The knock stays out of the time curve, where `refine` could no longer find it."""
    result = dataclasses.replace(rig, raster=knock.raster)
    refuse_stalling_curve(result)
    problem = PlaneProblem(result, original.walls)
    check = check_fit(problem, problem.fit(()), original)
    check = dataclasses.replace(
        check, depth_error_m=float(np.hypot(check.depth_error_m, knock.depth_error_m)), blind_spot=""
    )
    findings = [*_directions(rig, result, None), "Time curve: the bend that a knock explains is left out."]
    next_step = "Run `esl calibrate refine` on the new rig, best with the printed board."
    if not knock.certain:
        next_step += " Or add the board's captures to this step's inputs, which tells the two apart."
    report = check.report("Timing", findings + clutter_findings(problem.walls), next_step, [knock.describe()])
    return result, dataclasses.replace(report, next_step_if_poor="")


def sweep_span(walls: Sequence[Wall]) -> float:
    """The share of the sweep during which the laser is on one of the walls."""
    phase = np.sort(np.concatenate([wall.view.patches.phase for wall in walls]))
    stride = max(np.median(np.abs(w.view.patches.gradient).max(-1)) * w.view.patches.side_px for w in walls)
    return float(min(np.minimum(np.diff(phase), 2 * stride).sum() + stride, 1.0))


def refuse_stalling_curve(rig: Rig) -> None:
    """A curve that all but stops has no inverse worth the name, and no mirror has one."""
    curve = np.append(rig.raster.time_curve, [0, 0])
    if (1 + 2 * chebyshev.chebval(np.linspace(-1, 1, 201), chebyshev.chebder(curve))).min() < _SLOWEST_MIRROR:
        raise EslError(
            "The fitted mirror nearly stops, so the scans are not of flat walls or not of this rig. "
            "Check --calib, and mark the wall with --region."
        )


def clutter_findings(walls: Sequence[Wall]) -> list[str]:
    return [
        f"{wall.view.name}: {1 - wall.share:.0%} of the lit area is not on the wall, and was left out."
        for wall in walls
        if wall.share < 0.9
    ]


def _fit_curve(problem: PlaneProblem) -> Fit:
    # The outline shows the offset well, but a slope looks much like the bloom of a wide spot.
    choices = [("twist", *ENDS[:count]) for count in (range(3) if _ends_are_seen(problem) else [0])]
    candidates = [(*others, *bends(degree)) for others in choices for degree in _DEGREES]
    problem.discount(problem.fit(candidates[-1]))
    return problem.simplest(candidates)


def _ends_are_seen(problem: PlaneProblem) -> bool:
    """By a board, or by one wall that shows both the first and the last line."""
    samples = problem.samples
    counts = [np.bincount(samples.wall, (samples.edge == edge) * samples.weight > 0) for edge in (0, 1)]
    return problem.has_boards or np.minimum(*counts).max() >= _FEWEST_EDGE_POINTS


def _fast_scan_is_right(problem: PlaneProblem, fit: Fit) -> bool | None:
    """None if the scans cannot tell. The wrong direction shears the times by two lines, as a tilt would."""
    if not _ends_are_seen(problem):
        return None
    free = problem.fit((*fit.groups, "flip"), fit)
    (flip,) = correction(free.unknowns, "flip")
    (spread,) = correction(np.sqrt(np.abs(free.covariance.diagonal())), "flip")
    near, far = sorted(np.abs([flip, flip - 1]) / spread)
    return bool(flip < 0.5) if near < 3 and far**2 - near**2 > 12 else None


def _directions(old: Rig, new: Rig, fast_scan_is_right: bool | None) -> list[str]:
    (old_slow, old_fast), (slow, fast) = scan_directions(old.raster), scan_directions(new.raster)
    first = f"Slow scan: {slow}" + ("." if slow == old_slow else f"; the rig said {old_slow}.")
    if fast_scan_is_right is None:
        return [
            first,
            f"Fast scan: kept as {fast}, since these scans do not show it. "
            "If that is wrong, the error is at most one laser line.",
        ]
    return [first, f"Fast scan: {fast}" + ("." if fast == old_fast else f"; the rig said {old_fast}.")]


def _curve(rig: Rig) -> str:
    curve = rig.raster.time_curve
    if len(curve) <= 2:
        return "Time curve: the mirror's speed is steady, as far as these scans show."
    bend = chebyshev.chebval(np.linspace(-1, 1, 201), curve)
    bend -= np.linspace(bend[0], bend[-1], len(bend))
    largest = np.abs(bend).max()
    return f"Time curve: degree {len(curve) - 1}, up to {largest:.2%} of the sweep off a steady mirror."


def _ends(problem: PlaneProblem, fit: Fit) -> str:
    kept = "Offset and slope: not fitted. The sweep is taken to run from the first line to the last"
    if not _ends_are_seen(problem):
        return f"{kept}. On a bare wall, an error in them looks like a tilt or a shift of the wall."
    free = fit if "offset" in fit.groups else problem.fit((*fit.groups, *ENDS), fit)
    offset, slope = correction(free.unknowns, *ENDS)
    witness = "the board" if problem.has_boards else "the light's outline"
    seen = f"By {witness} it runs from {offset - slope:.2%} to {1 + offset + slope:.2%} of the raster"
    if free is fit:
        fitted = "fitted" if "slope" in fit.groups else "the offset is fitted"
        return f"Offset and slope: {fitted}, since the sweep does not end with the raster. {seen}."
    return f"{kept}. {seen}, but that is too uncertain to fit them."

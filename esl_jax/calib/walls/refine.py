"""Refine pose, projector lens and time curve together from scans of planes, or repair a knock.

Several corrections look alike on planes of unknown pose: a turn about the laser's lines bends a wall just as
a time curve does. So each part is changed only if the scans cannot be explained without it.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import cv2
import numpy as np

from esl_jax.calib.report import Report
from esl_jax.calib.walls.finding import Wall, WallView, find_slow_scan, find_wall
from esl_jax.calib.walls.plane_check import check_fit
from esl_jax.calib.walls.plane_fit import Fit, PlaneProblem
from esl_jax.calib.walls.plane_model import ENDS, bends, correction
from esl_jax.calib.walls.time_curve import clutter_findings, refuse_stalling_curve
from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.rigs.document import scan_directions
from esl_jax.robust import MAD_TO_SIGMA

PARTS = ("pose", "lens", "timing")
_TURNS = {"camera", "projector"}
_DISTINCT = 0.1  # two planes differ if their vectors do by this share: 6 degrees, or a tenth of the distance
_WORTH_MENDING = 4e-4  # of the sweep, RMS: about half of one of the laser's lines
_UNCERTAIN = 0.0025  # of the distance


def refine_rig(
    rig: Rig, views: Sequence[WallView], *, baseline_m: float | None = None, hold: Sequence[str] = ()
) -> tuple[Rig, Report]:
    """The refined rig and the report.

    Args:
        baseline_m: fixes the scale. Without it, boards do; without those, the rig's own baseline is kept.
        hold: those of PARTS that must not change.
    """
    if set(hold) >= set(PARTS):
        raise EslError("--hold keeps pose, lens and timing, so nothing is left to refine. Drop one --hold.")
    start = dataclasses.replace(rig, raster=find_slow_scan(rig, views))
    if baseline_m is not None:
        if not 0.5 < baseline_m / rig.baseline < 2:
            raise EslError(
                f"A baseline of {baseline_m:g} m is far from the rig's {rig.baseline:.4g} m. Check its "
                "unit, as in --baseline 120mm, and the unit of the rig's T (--unit)."
            )
        start = dataclasses.replace(start, T=np.asarray(rig.T) * baseline_m / rig.baseline)
    walls = [find_wall(start, view) for view in views]
    distinct = _distinct_planes(walls)
    problem = PlaneProblem(start, walls)
    boards = problem.has_boards
    fit = _fit(problem, _candidates(hold, boards, free_scale=boards and baseline_m is None))
    result = problem.rig_of(fit)
    refuse_stalling_curve(result)

    check = check_fit(problem, fit, problem)
    source = "given by --baseline" if baseline_m else "kept from the rig, since bare walls show no scale"
    if boards and not baseline_m:
        source = (
            "set by the boards' squares" if "scale" in fit.groups else "kept, in agreement with the boards"
        )
    findings = [
        *_changes(start, result, fit, hold),
        f"Scale: a baseline of {result.baseline * 1e3:.2f} mm, {source}.",
    ]
    if scan_directions(start.raster) != scan_directions(rig.raster):
        findings.append(
            f"Slow scan: {scan_directions(start.raster)[0]}; the rig said {scan_directions(rig.raster)[0]}."
        )
    doubts = []
    if distinct < 3:
        doubts.append("Two poses can hardly check each other. Add a third, at another distance and tilt.")
    if check.uncertainty_m > _UNCERTAIN * check.distance_m:
        doubts.append(
            "The walls come out flat, but their distance is uncertain. Scan the printed board too "
            "(--board and --square), or --hold the parts that you trust."
        )
    next_step = "Scan with the new rig." if fit.groups else "Keep the rig that you have."
    if doubts or check.doubts:
        next_step = "Mend the points above. If they stay, calibrate afresh with: esl calibrate graycode"
    return result, check.report("Refinement", findings + clutter_findings(walls), next_step, doubts)


def _fit(problem: PlaneProblem, candidates: list[tuple[str, ...]]) -> Fit:
    """Without a board, freeing the lens or the time curve beside the pose gives up the walls' distance for
    their flatness. Every real calibration leaves them measurably bent, so that is done only if it matters."""
    fit = problem.fit(candidates[-1])
    turns = [each for each in candidates if set(each) <= _TURNS]
    curves = [each for each in candidates if each[:1] == ("bend 2",)]
    distance_at_stake = not problem.has_boards and len(turns) > 1
    if distance_at_stake:
        cautious = problem.simplest(turns + curves)
        misses = (np.abs(each.residuals[problem.patches]) for each in (cautious, fit))
        rough, smooth = (MAD_TO_SIGMA * np.median(each) for each in misses)
        if cautious.groups in turns and rough**2 - smooth**2 < _WORTH_MENDING**2:
            fit, candidates = cautious, turns
    problem.discount(fit)
    fit = problem.simplest(candidates, fit)
    problem.discount_outline()  # only now: it is the one witness that tells a turn from a time curve
    fit = problem.fit(fit.groups, fit)
    if distance_at_stake and fit.groups not in turns:  # the change may hide a turn, even if none was fitted
        fit = dataclasses.replace(fit, covariance=problem.fit((*fit.groups, *_TURNS), fit).covariance)
    return fit


def _candidates(hold: Sequence[str], boards: bool, free_scale: bool) -> list[tuple[str, ...]]:
    """Sets of corrections, from none to all. A knock turns one device, which takes only three numbers."""
    pose = ("camera", "projector", *(["scale"] if free_scale else []))
    timing = (*bends(8), *(ENDS if boards else ()))
    choices: dict[str, list[tuple[str, ...]]] = {
        "pose": [(), ("camera",), ("projector",), pose],
        "lens": [(), ("lens",)],
        "timing": [(), timing],
    }
    combinations = itertools.product(*([()] if part in hold else choices[part] for part in PARTS))
    # With the lens free too, one device's turn cannot be told from the other's.
    return [turn + lens + curve for turn, lens, curve in combinations if not (lens and len(turn) == 1)]


def _distinct_planes(walls: Sequence[Wall]) -> int:
    kept: list[np.ndarray] = []
    for plane in (wall.plane for wall in walls):
        if all(np.linalg.norm(plane - other) > _DISTINCT * np.linalg.norm(other) for other in kept):
            kept.append(plane)
    if len(kept) < 2:
        names = ", ".join(wall.view.name for wall in walls)
        cause = (
            "is the only pose"
            if len(walls) == 1
            else "are too alike, within 6 degrees and a tenth of the distance"
        )
        raise EslError(
            f"{names} {cause}: on one plane, an error of the rig looks like a tilt of the plane. "
            "Scan a wall from three or more places, near and far, tilted by 20 degrees in different ways."
        )
    return len(kept)


def _changes(old: Rig, new: Rig, fit: Fit, hold: Sequence[str]) -> list[str]:
    changed = {}
    if _TURNS & set(fit.groups):
        turn = np.degrees(np.linalg.norm(cv2.Rodrigues(np.asarray(new.R) @ np.asarray(old.R, float).T)[0]))
        shift = np.linalg.norm(new.R.T @ new.T - np.asarray(old.R).T @ old.T)
        changed["pose"] = (
            f"against the camera, the projector turned {turn:.3f} degrees and moved {shift * 1e3:.1f} mm"
        )
    if "lens" in fit.groups:
        a, b = old.projector, new.projector
        changed["lens"] = (
            f"fx {b.fx - a.fx:+.1f}, fy {b.fy - a.fy:+.1f}, cx {b.cx - a.cx:+.1f} and cy {b.cy - a.cy:+.1f} "
            "projector pixels, and a new distortion"
        )
    if "bend 2" in fit.groups:
        largest = np.abs(correction(fit.unknowns, *ENDS, *bends(8))).max()
        changed["timing"] = f"the time curve's terms changed by up to {largest:.2%} of the sweep"
    unchanged = {
        part: "kept, as --hold asks" if part in hold else "kept, since a change would not improve the fit"
        for part in PARTS
    }
    return [f"{part.capitalize()}: {text}." for part, text in (unchanged | changed).items()]

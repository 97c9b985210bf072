"""How good a fit to planes is: flatness before, after and held out, and how far depth may be off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from esl_jax.calib.report import PoseError, Report, coverage_grid
from esl_jax.calib.walls.knock import knock_cost_m
from esl_jax.calib.walls.plane_fit import Fit, PlaneProblem
from esl_jax.calib.walls.plane_model import SHARED, projector_pixels, select

_FLAT = 0.005  # of the distance: a wall that stays rougher is named


@dataclass(frozen=True)
class Check:
    poses: tuple[PoseError, ...]  # RMS distance in depth from each plane, in mm
    coverage: dict[str, np.ndarray]
    distance_m: float
    uncertainty_m: float  # of depth at that distance, from the corrections that were fitted
    depth_error_m: float  # that and the held-out error, less the patches' own noise
    flatness_mm: tuple[float, float]  # over all walls, before and after
    profiles: dict[str, tuple[np.ndarray, np.ndarray]]  # "before" and "after" to phases and errors in mm
    doubts: tuple[str, ...]
    blind_spot: str  # a sentence on what the walls cannot show, unless boards are among them

    def report(self, title: str, findings: Sequence[str], next_step: str, doubts: Sequence[str]) -> Report:
        before, after = self.flatness_mm
        summary = (
            f"Flatness: {before:.1f} mm RMS before and {after:.1f} mm after. The fitted corrections leave "
            f"depth uncertain by {self.uncertainty_m * 1e3:.1f} mm."
        )
        return Report(
            title,
            (*findings, summary),
            self.poses,
            "mm",
            self.coverage,
            self.depth_error_m,
            self.distance_m,
            next_step,
            (*doubts, *self.doubts),
            self.profiles,
            ("phase of the sweep", "depth behind the plane (mm)"),
            "Do not trust this rig yet. Add nearer walls and the board, or start again with graycode.",
            "for shape only" if self.blind_spot else "",
            self.blind_spot,
        )


def check_fit(problem: PlaneProblem, fit: Fit, original: PlaneProblem) -> Check:
    """Leave out each wall in turn; a lone wall is cut across the laser's lines into two halves.

    `original` holds the same walls, with the rig as the user gave it.
    """
    samples, rig = problem.samples, problem.rig_of(fit)
    patch = problem.patches
    inverse_depth = problem.inverse_depth(fit)
    landing = projector_pixels(rig, samples.pixels, inverse_depth)
    if len(problem.walls) > 1:
        parts = {n: (wall.view.name, samples.wall == n) for n, wall in enumerate(problem.walls)}
    else:
        along = landing[:, 1 if rig.raster.slow_axis == "x" else 0]
        low, name = along < np.median(along[patch]), problem.walls[0].view.name
        parts = {0: (f"{name}, one half", low), 1: (f"{name}, other half", ~low)}

    distance_m = float(1 / np.median(inverse_depth[patch]))
    to_depth = distance_m**2 / _gain(problem, fit)  # metres for a unit of phase, at the working distance
    poses, shifts, excess, doubts = [], [], [], []
    for name, part in parts.values():
        without = problem.fit(fit.groups, fit, ~part)
        fitted, held_out = (problem.planes_only(each, part) for each in (fit, without))
        on = part & patch
        poses.append(
            PoseError(name, *(1e3 * _rms(_depth_errors(problem, each)[on]) for each in (fitted, held_out)))
        )
        shifts.append((without.unknowns - fit.unknowns)[:SHARED])
        excess.append(np.mean((held_out.residuals**2 - samples.noise**2)[on] * to_depth[on] ** 2))
        if poses[-1].held_out > 1e3 * _FLAT / np.median(inverse_depth[on]):
            doubts.append(
                f"{name} stays {poses[-1].held_out:.1f} mm from flat when held out. If it is not one flat, "
                "still surface, leave it out or narrow it with --region."
            )

    # The formal covariance knows only noise; the jackknife also sees errors that differ from wall to wall.
    jackknife = np.cov(shifts, rowvar=False, bias=True) * (len(shifts) - 1)
    lever = (fit.jacobian[:, :SHARED] * ~select(["twist"]) * to_depth[:, None])[patch]
    variance = max(float(np.median((lever @ each * lever).sum(-1))) for each in (fit.covariance, jackknife))
    coverage = {
        "camera": coverage_grid(samples.pixels[patch], rig.camera.width, rig.camera.height),
        "projector": coverage_grid(landing[patch], rig.projector.width, rig.projector.height),
    }
    depth_error_m = float(np.sqrt(variance + max(float(np.mean(excess)), 0)))
    before, after = (original, original.fit(())), (problem, problem.planes_only(fit))
    flatness = _flatness_mm(*before), _flatness_mm(*after)
    profiles = {"before": _profile(*before), "after": _profile(*after)}
    blind_spot = (
        "A bare wall does not show its distance. A knock of 0.3 degrees can pass unseen, and moves depth by "
        f"{knock_cost_m(rig, distance_m, 0.3) * 1e3:.0f} mm here. Test that with `esl check --distance`."
    )
    errors = variance**0.5, depth_error_m, flatness, profiles
    return Check(
        tuple(poses), coverage, distance_m, *errors, tuple(doubts), "" if problem.has_boards else blind_spot
    )


def _depth_errors(problem: PlaneProblem, fit: Fit) -> np.ndarray:
    """How far (n,) in metres each patch lies behind its wall's plane. It means nothing for other samples."""
    return fit.residuals / _gain(problem, fit) / problem.inverse_depth(fit) ** 2


def _flatness_mm(problem: PlaneProblem, fit: Fit) -> float:
    """The RMS of `_depth_errors` over all walls."""
    return 1e3 * _rms(_depth_errors(problem, fit)[problem.patches])


def _profile(problem: PlaneProblem, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Phases, and the walls' median `_depth_errors` in mm about each."""
    patch = problem.patches
    phase, errors = problem.samples.phase[patch], 1e3 * _depth_errors(problem, fit)[patch]
    groups = np.array_split(np.argsort(phase), 24)
    return np.array([phase[g].mean() for g in groups]), np.array([np.median(errors[g]) for g in groups])


def _gain(problem: PlaneProblem, fit: Fit) -> np.ndarray:
    """Phase for a unit of inverse depth (n,): a plane's last unknown moves all of it alike."""
    gain = fit.jacobian[:, -1] / problem.samples.plane_basis[:, -1]
    return np.where(np.abs(gain) > 1e-6, gain, 1e-6)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))

"""A knock as the rival of a time curve.

A turn about the laser's lines moves a wall by centimetres, and bends it by a hundredth of that. A time curve
takes out the bend and leaves the centimetres, which nothing can find afterwards. So the two compete.
"""

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np

from esl_jax.calib.walls.plane_fit import Fit, PlaneProblem
from esl_jax.calib.walls.plane_model import SHARED, correction, select
from esl_jax.core.geometry.rig import Raster, Rig

_DEVICES = ("camera", "projector")
_CLEARLY = 8.0  # in chi-squared: odds of about fifty to one
_HARMLESS = 0.0025  # of the distance


@dataclass(frozen=True)
class Knock:
    degrees: float
    depth_error_m: float  # RMS over the walls, of a rig that keeps its pose
    certain: bool  # False if a time curve explains the walls about as well
    raster: Raster  # with the time curve that goes with the turn

    @property
    def turn(self) -> str:
        return f"a turn of about {self.degrees:.1f} degrees between camera and projector"

    def describe(self) -> str:
        error = f"{self.depth_error_m * 1e3:.0f} mm"
        if self.certain:
            return f"The scans show {self.turn}, which puts depth some {error} off."
        return f"The bend fits {self.turn} as well as a time curve. That would put depth some {error} off."


def find_knock(problem: PlaneProblem, curve: Fit, given: Rig) -> Knock | None:
    """A turn that explains the walls as well as the time curve does, or better, and that matters.

    Args:
        problem: the walls, and the rig with a steady mirror.
        curve: the best fit that keeps the pose.
        given: the rig with the time curve that it came with.
    """
    starts = [problem]
    if np.any(given.raster.time_curve):
        starts.append(copy.copy(problem))
        starts[-1].rig = PlaneProblem(given, problem.walls).rig
    bends = tuple(group for group in curve.groups if group != "twist")
    # The fast scan's direction is not known yet, and must not count for or against a turn.
    curved = problem.fit((*curve.groups, "flip"), curve)
    unchanged = [start.fit(("flip",)) for start in starts]
    turned = [(start, start.fit((device, "flip"))) for start in starts for device in _DEVICES]
    turned += [(problem, problem.fit((device, "flip", *bends))) for device in _DEVICES if bends]
    curved_cost, *costs = problem.costs([curved, *unchanged, *(fit for _, fit in turned)])
    unchanged_cost, costs = min(costs[: len(starts)]), costs[len(starts) :]
    best = int(np.argmin(costs))
    start, fit = turned[best]
    # In doubt a curve is left out, since it can be added later. A turn that needs one must clearly win.
    handicap = _CLEARLY if len(fit.groups) > 2 else -_CLEARLY if bends else 0.0
    if costs[best] >= min(unchanged_cost, curved_cost - handicap):
        return None
    unturned = dataclasses.replace(fit, unknowns=fit.unknowns.copy())
    unturned.unknowns[:SHARED][select(_DEVICES)] = 0
    depth, *others = (
        1 / problem.inverse_depth(each)[problem.patches] for each in (fit, start.fit((), unturned), curved)
    )
    error_m, curved_error_m = (float(np.sqrt(np.mean((other - depth) ** 2))) for other in others)
    if max(error_m, curved_error_m) < _HARMLESS * np.median(depth):
        return None
    degrees = float(np.degrees(np.linalg.norm(correction(fit.unknowns, *_DEVICES))))
    certain = not bends or costs[best] < curved_cost - _CLEARLY
    return Knock(degrees, error_m, certain, start.rig_of(fit).raster)


def knock_cost_m(rig: Rig, distance_m: float, degrees: float) -> float:
    """How far a turn about the laser's lines moves depth."""
    return float(distance_m**2 / rig.baseline * np.radians(degrees))

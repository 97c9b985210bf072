"""From a recording of a wall, or its time maps, to the report."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.batch.inputs import RecordingInput, open_input
from esl_jax.calib.walls.finding import WallView, find_wall
from esl_jax.calib.walls.inputs import Region, WallInputs
from esl_jax.calib.walls.patches import Patches
from esl_jax.calib.walls.plane_fit import PlaneProblem
from esl_jax.calib.walls.still_scans import group_still
from esl_jax.calib.walls.time_curve import CurveFit, fit_time_curve
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.errors import EslError, EslWarning
from esl_jax.evaluate.wall.measures import measure_wall
from esl_jax.evaluate.wall.verdict import WallReport
from esl_jax.optics import Optics
from esl_jax.rigs.plain_rig import PlainRig
from esl_jax.rigs.scan_check import RigCheck
from esl_jax.solvers import stream_solver

_MOST_SCANS = 16
_PAINT = 0.008  # of the sweep: 100 us, by which dark paint fires late
_FLATTENED = 0.6  # of the wall's misses, that a new time curve may leave


def check_wall(
    rig: Rig,
    path: Path,
    distance_m: float | None,
    regions: Sequence[Region],
    options: dict[str, Any],
    reader: dict[str, Any],
) -> WallReport:
    """`distance_m` is the true, shortest one from the camera. `options` are the solver's."""
    if options.get("fuse", 1) > 1:
        raise EslError(
            "The check measures the noise from scan to scan, which fusion hides. Leave --fuse out."
        )
    solve = stream_solver(rig, Options(**options))
    views = WallInputs(rig, [path], regions, None, reader).views(rig.timing)
    if len(views) > 1:
        raise EslError(
            f"{path} shows {len(views)} scenes. Give one recording of a wall, with nothing moving."
        )
    if path.is_dir() and Path(views[0].name).is_file():  # a folder with one recording, as capturing leaves it
        path = Path(views[0].name)
    source = open_input(path, slice(_MOST_SCANS), reader)
    with warnings.catch_warnings():
        if isinstance(source, RecordingInput):
            warnings.simplefilter("ignore", EslWarning)  # the views gave those of sync
        stamped = source.time_maps(rig)
        maps = max(group_still((time_map for _, time_map in stamped), str(path)).values(), key=len)
    misfit = RigCheck(PlainRig.of(rig), options.get("depth_range", Options.depth_range)).misfit(maps[0])
    try:
        patches, curve = _wall(rig, views[0])
        scans = [solve(time_map) for time_map in maps]
        depth, sigma = (
            np.array([getattr(scan, name) for scan in scans], float) for name in ("depth", "sigma")
        )
        measures = measure_wall(depth, sigma, Optics.of(rig.camera).rays(), patches)
    except EslError as error:
        if misfit is None:
            raise
        raise EslError(f"The rig does not fit {path}: {misfit.symptom}. {misfit.advice}") from error
    knock, flattens = (curve.knock, _flattens(curve)) if curve else (None, None)
    return WallReport(str(path), rig, measures, distance_m, misfit, knock, flattens)


def _wall(rig: Rig, view: WallView) -> tuple[Patches, CurveFit | None]:
    """A wall that is too narrow or too patterned for a time curve can still be measured."""
    try:
        curve = fit_time_curve(rig, [view])
    except EslError:
        return find_wall(rig, view, _PAINT).view.patches, None
    return curve.problem.walls[0].view.patches, curve


def _flattens(curve: CurveFit) -> bool:
    problem = curve.problem
    fits = PlaneProblem(curve.given, problem.walls).fit(()), problem.planes_only(curve.fit)
    before, after = (np.sqrt(np.mean(fit.residuals[problem.patches] ** 2)) for fit in fits)
    return bool(after < _FLATTENED * before)

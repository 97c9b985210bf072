"""One run of `esl eval`: from scenes to their reports, and the files of those."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.errors import EslError
from esl_jax.evaluate.comparison import Comparison
from esl_jax.evaluate.report import SceneReport, error_picture, to_json, to_markdown
from esl_jax.evaluate.scenes import Scene, find_truths
from esl_jax.formats.atomic import refuse_existing, write_atomically
from esl_jax.formats.results.pictures import write_png
from esl_jax.rigs.scan_check import check_rig_fits_scan

_USUAL_METHODS = ("lookup", "mc3d", "sgm", "search", "esl")


class Trial(NamedTuple):
    rig: Rig
    rig_name: str
    options: Options
    methods: Sequence[str]  # none for the usual ones
    samples: int  # scans scored a scene
    ignore_misfit: bool


def check_folder(out: Path, scenes: Sequence[Scene], overwrite: bool) -> None:
    if out.is_file():
        raise EslError(f"{out} is a file. Give --out a folder.")
    for name in ("table.md", "table.json", *(f"errors_{scene.name}.png" for scene in scenes)):
        refuse_existing(out / name, overwrite)


def score_scenes(scenes: Sequence[Scene], trial: Trial, out: Path | None) -> list[SceneReport]:
    comparison, reports = Comparison(trial.rig, trial.options), []
    for scene in tqdm(scenes, unit="scene", leave=False, disable=None):
        reports.append(_score_scene(scene, trial, comparison))
        if out:
            write_png(out / f"errors_{scene.name}.png", error_picture(reports[-1].results))
    if out:
        write_atomically(out / "table.md", to_markdown(reports).encode())
        write_atomically(out / "table.json", to_json(reports).encode())
    return reports


def _score_scene(scene: Scene, trial: Trial, comparison: Comparison) -> SceneReport:
    rig, depth_range = trial.rig, trial.options.depth_range
    maps = {stamp.number: image for stamp, image in scene.source.time_maps(rig) if np.isfinite(image).any()}
    if not maps:
        raise EslError(f"{scene.path} holds no events. Give scans in which the laser lights the scene.")
    # From the middle of equal parts, since a recording's first and last scans are the least typical.
    numbers = [
        int(part[len(part) // 2]) for part in np.array_split(list(maps), min(trial.samples, len(maps)))
    ]
    for time_map in maps.values():
        if check_rig_fits_scan(rig, time_map, depth_range, trial.rig_name, ignore_misfit=trial.ignore_misfit):
            break
    truths, origin = find_truths(scene, maps, numbers, comparison, depth_range)
    results = [
        result
        for method in dict.fromkeys(trial.methods or _USUAL_METHODS)
        for result in comparison.run(method, [maps[n] for n in numbers], truths, rectified=scene.from_paper)
    ]
    return SceneReport(scene.name, origin, len(numbers), scene.from_paper, results)

"""`esl eval`: the methods side by side, against exact depth or the paper's ground truth."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.core.options import METHODS, Options
from esl_jax.errors import EslError

_USUAL_METHODS = ("lookup", "mc3d", "sgm", "search", "esl")


@click.command()
@click.argument("paths", metavar="INPUT...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="FILE|DIR",
    help="Exact depth in metres (.npy). [default: the mean of 60 MC3D scans]",
)
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="For the table and error pictures."
)
@click.option("--overwrite", is_flag=True, help="Replace earlier results of the same names.")
@click.option(
    "--method",
    "methods",
    type=click.Choice([*METHODS, "lookup"]),
    multiple=True,
    help="Repeat for several. [default: all but pointwise]",
)
@click.option("--window", default=Options.window, show_default=True, help="The patch's side in pixels.")
@click.option(
    "--depth-range",
    type=(float, float),
    default=Options.depth_range,
    show_default=True,
    metavar="NEAR FAR",
    help="In metres.",
)
@click.option("--samples", type=click.IntRange(1), default=3, show_default=True, help="Scans scored a scene.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, in metres, in place of the table.")
@rig_options
@timing_options
@recording_options
def command(
    paths: tuple[Path, ...],
    truth: Path | None,
    out: Path | None,
    overwrite: bool,
    methods: tuple[str, ...],
    window: int,
    depth_range: tuple[float, float],
    samples: int,
    as_json: bool,
    calib: RigFlags,
    timing: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Score each method, plain and post-processed: fill rate and RMSE.

    INPUT is a recording, time maps, the --truth folder of `esl simulate`, or the folder of `esl dataset`.
    """
    import numpy as np
    from tqdm import tqdm

    from esl_jax.evaluate.comparison import Comparison
    from esl_jax.evaluate.report import SceneReport, error_picture, to_document, to_markdown
    from esl_jax.evaluate.scenes import find_scenes, find_truths
    from esl_jax.formats.atomic import refuse_existing, write_atomically
    from esl_jax.formats.results.pictures import write_png
    from esl_jax.rigs.scan_check import check_rig_fits_scan

    options = Options(window=window, depth_range=depth_range)
    scenes = find_scenes(paths, truth, reader)
    if out:
        if out.is_file():
            raise EslError(f"{out} is a file. Give --out a folder.")
        for name in ("table.md", "table.json", *(f"errors_{scene.name}.png" for scene in scenes)):
            refuse_existing(out / name, overwrite)
    rig = calib.load(scenes[0].source.size)
    rig = dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, **timing))
    comparison, reports = Comparison(rig, options), []
    for scene in tqdm(scenes, unit="scene", leave=False, disable=None):
        maps = {
            stamp.number: image for stamp, image in scene.source.time_maps(rig) if np.isfinite(image).any()
        }
        if not maps:
            raise EslError(f"{scene.path} holds no events. Give scans in which the laser lights the scene.")
        # From the middle of equal parts, since a recording's first and last scans are the least typical.
        numbers = [int(part[len(part) // 2]) for part in np.array_split(list(maps), min(samples, len(maps)))]
        for time_map in maps.values():
            if check_rig_fits_scan(rig, time_map, depth_range, str(calib.path)):
                break
        truths, origin = find_truths(scene, maps, numbers, comparison, depth_range)
        results = [
            result
            for method in dict.fromkeys(methods or _USUAL_METHODS)
            for result in comparison.run(
                method, [maps[n] for n in numbers], truths, rectified=scene.from_paper
            )
        ]
        reports.append(SceneReport(scene.name, origin, len(numbers), scene.from_paper, results))
        if out:
            write_png(out / f"errors_{scene.name}.png", error_picture(results))
    table, document = to_markdown(reports), json.dumps(to_document(reports), indent=2) + "\n"
    click.echo(document if as_json else table, nl=False)
    if out:
        write_atomically(out / "table.md", table.encode())
        write_atomically(out / "table.json", document.encode())
        click.echo(f"Wrote table.md, table.json and the signed-error pictures to {out}", err=True)

"""`esl eval`: the methods side by side, against exact depth or the paper's ground truth."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, misfit_option, rig_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.core.options import METHODS, Options


@click.command()
@click.argument("paths", metavar="INPUT...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="FILE|DIR",
    help="Exact depth in metres (.npy). [default: the mean of 60 MC3D scans]",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="A folder for the table and pictures of the errors.",
)
@click.option("--overwrite", is_flag=True, help="Replace earlier results of the same names.")
@click.option(
    "--method",
    "methods",
    type=click.Choice([*METHODS, "lookup"]),
    multiple=True,
    help="A method to score. Repeat it for several. [default: all but pointwise]",
)
@click.option(
    "--window", default=Options.window, show_default=True, help="The side of the smoothing patch in pixels."
)
@click.option(
    "--depth-range",
    type=(float, float),
    default=Options.depth_range,
    show_default=True,
    metavar="NEAR FAR",
    help="Keep only depths in this range, in metres.",
)
@click.option(
    "--samples",
    type=click.IntRange(1),
    default=3,
    show_default=True,
    help="How many scans of each scene to score.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, in metres, in place of the table.")
@rig_options
@misfit_option
@timing_options
@recording_options
def command(
    paths: tuple[Path, ...],
    truth: Path | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    calib: RigFlags,
    timing: dict[str, Any],
    reader: dict[str, Any],
    **trial: Any,
) -> None:
    """Compare the accuracy of the methods on the same scans.

    It gives each one's fill rate and RMSE, with and without post-processing.
    INPUT is a recording, time maps, the --truth folder of `esl simulate`, or the folder of `esl dataset`.
    """
    from esl_jax.evaluate.report import to_json, to_markdown
    from esl_jax.evaluate.scenes import find_scenes
    from esl_jax.evaluate.scoring import Trial, check_folder, score_scenes

    options = Options(window=trial.pop("window"), depth_range=trial.pop("depth_range"))
    scenes = find_scenes(paths, truth, reader)
    if out:
        check_folder(out, scenes, overwrite)
    rig = calib.load(scenes[0].source.size)
    rig = dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, **timing))
    reports = score_scenes(scenes, Trial(rig, str(calib.path), options, **trial), out)
    click.echo(to_json(reports) if as_json else to_markdown(reports), nl=False)
    if out:
        click.echo(f"Wrote table.md, table.json and the signed-error pictures to {out}", err=True)

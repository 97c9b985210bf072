"""`esl calibrate refine`: pose, projector lens and time curve together, from scans of planes."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.board import LENGTH, show_report
from esl_jax.cli.flags.timing import timing_options
from esl_jax.cli.flags.wall import WallFlags, wall_options


@click.command("refine")
@wall_options(poses=4)
@click.option(
    "--baseline",
    type=LENGTH,
    help="The distance between the lenses, such as 120mm. [default: from the board, or the rig's]",
)
@click.option(
    "--hold",
    type=click.Choice(["pose", "lens", "timing"]),
    multiple=True,
    help="Leave this part of the rig unchanged. Repeat it for two.",
)
@timing_options
def command(
    walls: WallFlags,
    out: Path,
    overwrite: bool,
    baseline: float | None,
    hold: tuple[str, ...],
    timing: dict[str, Any],
) -> None:
    """Refine a rig, or repair a knocked one, from flat walls.

    Each INPUT is a recording of about a second, a time map (.npy), or a folder of either. Scan a wall from
    three or more places: near and far, and tilted in different ways.
    """
    from esl_jax.calib.walls.refine import refine_rig
    from esl_jax.rigs.files import save_rig

    rig, inputs = walls.load()
    rig = dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, **timing))
    rig, report = refine_rig(rig, inputs.views(rig.timing), baseline_m=baseline, hold=hold)
    save_rig(rig, out, overwrite)
    show_report(report, out)

"""`esl calibrate timing`: the laser's direction and clock, and the mirror's time curve."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.board import show_report
from esl_jax.cli.flags.timing import timing_options
from esl_jax.cli.flags.wall import WallFlags, wall_options


@click.command("timing")
@wall_options(poses=1)
@timing_options
def command(walls: WallFlags, out: Path, overwrite: bool, timing: dict[str, Any]) -> None:
    """Find the laser's direction, clock and time curve.

    Each INPUT is a recording of about a second, a time map (.npy), or a folder of either. Project white onto
    a flat wall, and let the camera see the whole picture.
    """
    from esl_jax.calib.walls.time_curve import calibrate_timing
    from esl_jax.rigs.files import save_rig

    rig, inputs = walls.load()
    clock, findings = inputs.measure_timing(timing)
    rig, report = calibrate_timing(dataclasses.replace(rig, timing=clock), inputs.views(clock))
    save_rig(rig, out, overwrite)
    show_report(dataclasses.replace(report, findings=(*findings, *report.findings)), out)

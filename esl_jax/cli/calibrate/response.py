"""`esl calibrate response`: how much later dark pixels fire, so that paint does not show as relief."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.board import show_report
from esl_jax.cli.flags.timing import timing_options
from esl_jax.cli.flags.wall import WallFlags, wall_options
from esl_jax.errors import EslError


@click.command("response")
@wall_options(poses=1)
@timing_options
def command(walls: WallFlags, out: Path, overwrite: bool, timing: dict[str, Any]) -> None:
    """Learn how much later dark pixels fire, from a flat pattern.

    Each INPUT is a recording, or a folder of them. Project white onto any flat, matt print with large patches
    from white to black, and let the camera send OFF events if it can.
    """
    from esl_jax.calib.walls.response import ChartInputs, calibrate_response
    from esl_jax.rigs.files import save_rig

    if walls.board or walls.square:
        raise EslError("This step needs no knowledge of the pattern. Leave out --board and --square.")
    rig, _ = walls.load("chart")
    inputs = ChartInputs(rig, walls.inputs, walls.regions, None, walls.reader)
    new, report = calibrate_response(rig, inputs.charts(dataclasses.replace(rig.timing, **timing)))
    if new is not rig:
        clock, findings = inputs.matching_clock(new.timing, timing)
        new = dataclasses.replace(new, timing=clock)
        report = dataclasses.replace(report, findings=(*report.findings, *findings))
    save_rig(new, out, overwrite)
    show_report(report, out)


for _parameter in command.params:
    if isinstance(_parameter, click.Option) and _parameter.name in ("board", "square"):
        _parameter.hidden = True

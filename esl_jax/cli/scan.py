"""`esl scan`."""

import contextlib
from typing import Any

import click

from esl_jax.cli.flags.live_output import live_output_options
from esl_jax.cli.flags.projector import projector_options
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.solving import Solving, solving_options
from esl_jax.cli.flags.source import source_files, source_options
from esl_jax.errors import EslError


@click.command()
@source_options
@live_output_options
@click.option(
    "--view",
    is_flag=False,
    flag_value="8080",
    metavar="[[HOST:]PORT]",
    help="Show the scans in a browser. [default address: 127.0.0.1:8080]",
)
@click.option(
    "--reflectance",
    is_flag=True,
    help="Measure each pixel's grey level too. It delays scans by 2 ms or more.",
)
@projector_options("white|depth|IMAGE")
@click.option(
    "--rotate",
    type=click.Choice(["0", "90", "180", "270"]),
    help="Turn projected depth clockwise. [default: to fit the display]",
)
@solving_options
@recording_options
def command(
    source: dict[str, Any],
    outputs: dict[str, Any],
    view: str | None,
    reflectance: bool,
    solving: Solving,
    reader: dict[str, Any],
    **projector: Any,
) -> None:
    """Scan live.

    The events come from a camera, a ROS topic, a recording or the simulator.
    It runs until the source ends, or until Ctrl-C, SIGTERM or Esc on the projector.
    """
    from esl_jax.device.live.loop import Scanner
    from esl_jax.device.live.session import Plan, run
    from esl_jax.device.live.watchers import projecting, viewing

    plan = Plan(
        **outputs, inputs=[*source_files(source), solving.calib.path, solving.solver, projector["project"]]
    )
    if projector["rotate"] is not None and projector["project"] != "depth":
        raise EslError("--rotate turns projected depth. Add --project depth, or leave it out.")
    with contextlib.ExitStack() as stack:
        scanner = Scanner(*solving.for_source(stack, source | reader), with_reflectance=reflectance)
        watchers = []
        if projector["project"] is not None:
            watchers.append(projecting(stack, scanner, solving.options.get("depth_range"), **projector))
        if view is not None:
            watchers.append(viewing(stack, scanner, view))
        run(scanner, plan, watchers)

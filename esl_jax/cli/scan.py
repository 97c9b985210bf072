"""`esl scan`."""

import contextlib
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.live_output import live_output_options
from esl_jax.cli.flags.projector import projector_options
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.solving import Solving, solving_options
from esl_jax.cli.flags.source import source_files, source_options
from esl_jax.errors import EslError

if TYPE_CHECKING:
    from esl_jax.device.live.loop import Scanner
    from esl_jax.device.live.session import Watcher


@click.command()
@source_options
@live_output_options
@click.option(
    "--view", is_flag=False, flag_value="8080", metavar="[[HOST:]PORT]", help="Serve a page. [127.0.0.1:8080]"
)
@click.option("--reflectance", is_flag=True, help="Measure each pixel's grey too. Scans then come later.")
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
    """Scan live, from a camera, a ROS topic, a recording or the simulator.

    It runs until the source ends, or until Ctrl-C, SIGTERM or Esc on the projector.
    """
    from esl_jax.device.live.loop import Scanner
    from esl_jax.device.live.session import Plan, run

    plan = Plan(
        **outputs, inputs=[*source_files(source), solving.calib.path, solving.solver, projector["project"]]
    )
    if projector["rotate"] is not None and projector["project"] != "depth":
        raise EslError("--rotate turns projected depth. Add --project depth, or leave it out.")
    with contextlib.ExitStack() as stack:
        scanner = Scanner(*solving.for_source(stack, source | reader), with_reflectance=reflectance)
        watchers = []
        if projector["project"] is not None:
            watchers.append(_projecting(stack, scanner, solving.options.get("depth_range"), **projector))
        if view is not None:
            watchers.append(_viewing(stack, scanner, view))
        run(scanner, plan, watchers)


def _projecting(
    stack: contextlib.ExitStack,
    scanner: "Scanner",
    limits: tuple[float, float] | None,
    project: str,
    display: int | None,
    rotate: str | None,
) -> "Watcher":
    from esl_jax.device.outputs.display import Display, still_picture

    picture = still_picture("white" if project == "depth" else project)
    screen = stack.enter_context(Display(display))
    screen.show(picture)
    if project != "depth":
        return lambda _: screen.poll()
    from esl_jax.device.outputs.depth_mapping import DepthProjection
    from esl_jax.rigs.document import rig_from_document

    rig = rig_from_document((scanner.setup or {})["rig"])
    return DepthProjection(screen, rig, None if rotate is None else int(rotate) // 90, limits)


def _viewing(stack: contextlib.ExitStack, scanner: "Scanner", address: str) -> "Watcher":
    from esl_jax.device.live.statistics import describe
    from esl_jax.device.outputs.viewer.page import Viewer

    viewer = stack.enter_context(Viewer(address, scanner.source.name))
    click.echo(f"Open {viewer.url}", err=True)

    def watch(scan: Any) -> bool:
        viewer.update(scan, lambda: describe(scanner.stats))
        return True

    return watch

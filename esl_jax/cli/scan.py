"""`esl scan`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.projector import projector_options
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.solver import solver_options
from esl_jax.cli.flags.source import source_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.errors import EslError

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig
    from esl_jax.device.live.loop import Scanner, Step
    from esl_jax.device.live.session import Watcher
    from esl_jax.device.sources.base import Source

_PATH = click.Path(path_type=Path)


@click.command()
@source_options
@rig_options
@click.option("--solver", type=_PATH, metavar="FILE", help="From `esl export`, in place of --calib.")
@click.option(
    "--out", multiple=True, metavar="FILE|-|tcp://:PORT", help="The scan stream; repeat for several."
)
@click.option("--record", type=_PATH, metavar="FILE.raw", help="Save the events too, whatever is dropped.")
@click.option("--stats", type=_PATH, metavar="FILE.json", help="Save the statistics at the end.")
@click.option(
    "--view", is_flag=False, flag_value="8080", metavar="[[HOST:]PORT]", help="Serve a page. [127.0.0.1:8080]"
)
@projector_options("white|depth|IMAGE")
@click.option(
    "--rotate",
    type=click.Choice(["0", "90", "180", "270"]),
    help="Turn projected depth clockwise. [default: to fit the display]",
)
@click.option("--scans", type=int, help="Stop after this many.")
@click.option("--seconds", type=float, help="Stop after this long.")
@solver_options
@timing_options
@recording_options
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
def command(
    source: dict[str, Any],
    calib: RigFlags,
    solver: Path | None,
    view: str | None,
    project: str | None,
    display: int | None,
    rotate: str | None,
    options: dict[str, Any],
    timing: dict[str, Any],
    reader: dict[str, Any],
    **outputs: Any,
) -> None:
    """Scan live, from a camera, a recording or the simulator.

    It runs until the source ends, or until Ctrl-C, SIGTERM or Esc on the projector.
    """
    from esl_jax.device.live.loop import Scanner
    from esl_jax.device.live.session import Plan, run

    plan = Plan(**outputs, inputs=[source["spec"], source.get("biases"), calib.path, solver, project])
    if rotate is not None and project != "depth":
        raise EslError("--rotate turns projected depth. Add --project depth, or leave it out.")
    with contextlib.ExitStack() as stack:
        opened, rig, step = _prepare(stack, source | reader, calib, solver, options)
        scanner = Scanner(
            opened, dataclasses.replace(step, timing=dataclasses.replace(step.timing, **timing))
        )
        watchers = []
        if project is not None:
            turns = None if rotate is None else int(rotate) // 90
            watchers.append(_projecting(stack, project, display, rig, turns, options.get("depth_range")))
        if view is not None:
            watchers.append(_viewing(stack, view, scanner))
        run(scanner, plan, watchers)


def _prepare(
    stack: contextlib.ExitStack,
    source: dict[str, Any],
    calib: RigFlags,
    solver: Path | None,
    options: dict[str, Any],
) -> "tuple[Source, Rig | dict[str, Any], Step]":
    """The open source, the rig or a compiled solver's document of it, and the step."""
    from esl_jax.device.live.loop import Step
    from esl_jax.device.sources.opening import UnknownSizeError, open_source

    if solver is not None:
        from esl_jax.export import load_solver

        if calib.path or calib.overrides or options:  # only comparing them takes JAX
            from esl_jax.cli.flags.solver_file import load_solver_file

            compiled, rig = load_solver_file(solver, calib, options, None)
            compiled.timing = rig.timing
        else:
            compiled = load_solver(solver)
        opened = stack.enter_context(open_source(**source, rig=compiled))
        return opened, compiled.rig_document, Step.compiled(compiled)
    # Either of the rig file and the source may lack the sensor's size, and takes it from the other.
    simulated = source["spec"].partition(":")[0] == "sim"
    if not simulated:
        with contextlib.suppress(UnknownSizeError):
            opened = stack.enter_context(open_source(**source))
            rig = calib.load((opened.width, opened.height))
            return opened, rig, Step.jitted(rig, **options)
    rig = calib.load(source.get("size"), default="demo" if simulated else None)
    return stack.enter_context(open_source(**source, rig=rig)), rig, Step.jitted(rig, **options)


def _projecting(
    stack: contextlib.ExitStack,
    project: str,
    index: int | None,
    rig: "Rig | dict[str, Any]",
    turns: int | None,
    limits: tuple[float, float] | None,
) -> "Watcher":
    from esl_jax.device.outputs.display import Display, still_picture

    picture = still_picture("white" if project == "depth" else project)
    display = stack.enter_context(Display(index))
    display.show(picture)
    if project != "depth":
        return lambda _: display.poll()
    from esl_jax.device.outputs.depth_mapping import DepthProjection
    from esl_jax.rigs.document import rig_from_document

    rig = rig_from_document(rig, "The solver's rig") if isinstance(rig, dict) else rig
    return DepthProjection(display, rig, turns, limits)


def _viewing(stack: contextlib.ExitStack, address: str, scanner: "Scanner") -> "Watcher":
    from esl_jax.device.live.statistics import describe
    from esl_jax.device.outputs.viewer import Viewer

    viewer = stack.enter_context(Viewer(address, scanner.source.name))
    click.echo(f"Open {viewer.url}", err=True)

    def watch(scan: Any) -> bool:
        viewer.update(scan, lambda: describe(scanner.stats))
        return True

    return watch

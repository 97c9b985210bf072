"""The flags and the live set-up that the calibration steps with a board share."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from esl_jax.cli.flags.source import source_options
from esl_jax.errors import EslError

if TYPE_CHECKING:
    from esl_jax.calib.board.checkerboard import Board
    from esl_jax.calib.listener import Listener
    from esl_jax.calib.report import Report

BOARD_HELP = "The board's inner corners, where four squares meet, such as 9x6."
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254}
_LIVE_ONLY = (
    "driver",
    "serial",
    "biases",
    "roi",
    "mask",
    "tune",
    "trigger",
    "speed",
    "poses",
    "display",
    "brightness",
    "settle",
    "printed",
)


class _Length(click.ParamType):
    """To metres. A bare number is refused, since its unit would scale every depth."""

    name = "length"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        match = re.fullmatch(r"\s*([0-9]+(?:[.,][0-9]*)?|\.[0-9]+)\s*(mm|cm|m|in)\s*", value.lower())
        if not match:
            self.fail(
                f"{value!r} is not a length with its unit, such as 20mm, 2cm, 0.02m or 1in.", param, ctx
            )
        return round(float(match[1].replace(",", ".")) * _METRES[match[2]], 9)


LENGTH = _Length()


@dataclass(frozen=True)
class Capturing:
    """Whether and how poses of the board are captured."""

    live: bool
    poses: int
    display: int | None
    brightness: float
    source: dict[str, Any]  # keywords for `open_source`


def live_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `capture`, a `Capturing`."""
    flags = (
        click.option(
            "--live", is_flag=True, help="Capture poses into the folder first. --source implies it."
        ),
        click.option(
            "--poses",
            type=click.IntRange(1),
            default=10,
            show_default=True,
            help="How many poses to capture. Esc ends it sooner.",
        ),
        click.option(
            "--display",
            type=int,
            help="The screen for the patterns, as `esl doctor` numbers it. [default: the last]",
        ),
        click.option(
            "--brightness",
            type=click.FloatRange(0.01, 1),
            default=1.0,
            show_default=True,
            help="The brightness of the patterns' white. Lower it if the camera loses events.",
        ),
    )

    @source_options
    @functools.wraps(command)
    def with_capture(**arguments: Any) -> Any:
        capture = Capturing(**{name: arguments.pop(name) for name in Capturing.__annotations__})
        return command(capture=capture, **arguments)

    for flag in reversed(flags):
        with_capture = flag(with_capture)
    return with_capture


def wants_live(live: bool) -> bool:
    """Refuses flags that would otherwise be ignored."""
    context = click.get_current_context()
    given = [
        name for name in context.params if context.get_parameter_source(name) is ParameterSource.COMMANDLINE
    ]
    if live or "spec" in given:
        return True
    if idle := [name for name in given if name in _LIVE_ONLY]:
        raise EslError(f"--{idle[0]} is for capturing. Add --live, or leave it out to use what is saved.")
    return False


@contextlib.contextmanager
def board_listener(capture: Capturing, board: "Board", settle_s: float = 0.2) -> Iterator["Listener"]:
    """A camera that sees what the step shows. The simulator prints the `board` for itself."""
    from esl_jax.calib.listener import Listener, Pace
    from esl_jax.calib.rehearsal import is_rehearsal, rehearse_board
    from esl_jax.device.outputs.display import Display
    from esl_jax.device.sources.opening import open_source

    source, say = capture.source, functools.partial(click.echo, err=True)
    if is_rehearsal(source):
        yield rehearse_board(source, board, say)
        return
    if source["spec"] != "camera":
        raise EslError(
            f"{source['spec']} cannot see what this step shows. Use --source camera or --source sim, "
            "or leave --source out and give the saved captures as the input."
        )
    with open_source(**source) as camera, Display(capture.display) as display:
        yield Listener(camera, display, say, Pace(settle_s))


def show_report(report: "Report", out: Path) -> None:
    picture = report.save_picture(out)
    click.echo(report.text())
    click.echo(f"Wrote {out}" + (f" and {picture}." if picture else "."))

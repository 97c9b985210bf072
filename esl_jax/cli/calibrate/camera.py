"""`esl calibrate camera`: the camera's lens."""

from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.board import (
    BOARD_HELP,
    LENGTH,
    Capturing,
    board_listener,
    live_options,
    show_report,
    wants_live,
)
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.errors import EslError
from esl_jax.optics import FITTED_MODELS, RADTAN, Optics

_LENS_SUFFIXES = (".yaml", ".yml", ".json", ".xml")
_PRINTED_SQUARE_M = 0.024  # of the targets that come with the project


@click.command("camera")
@click.argument("path", metavar="INPUT", type=click.Path(path_type=Path))
@click.option(
    "--out", type=click.Path(path_type=Path), required=True, help="The lens file to write (ROS YAML)."
)
@click.option("--board", type=SIZE, default="9x6", show_default=True, help=BOARD_HELP)
@click.option("--square", type=LENGTH, help="The side of a square. Only the report's distance depends on it.")
@click.option(
    "--model",
    type=click.Choice(list(FITTED_MODELS)),
    help="The lens model to fit: equidistant for a fisheye, rational for a wide lens. [default: radtan]",
)
@click.option("--overwrite", is_flag=True, help="Replace the lens file if it exists.")
@live_options
@click.option(
    "--printed",
    is_flag=True,
    help="Use a printed board in the projector's light, in place of a blinking one.",
)
@recording_options
def command(
    path: Path,
    out: Path,
    board: tuple[int, int],
    square: float | None,
    model: str | None,
    overwrite: bool,
    capture: Capturing,
    printed: bool,
    reader: dict[str, Any],
) -> None:
    """Find the camera's lens, or import it.

    INPUT is a recording in which a board rests in several poses, a folder of images, recordings or
    Gray-code captures, or another program's calibration file. With --live it is the folder that gets
    the frames, and a board FLASHES on the screen five times a second. --source sim uses a printed board.
    """
    from esl_jax.calib.board.checkerboard import Board
    from esl_jax.calib.board.live_capture import LiveCapture
    from esl_jax.calib.board.steps import calibrate_camera
    from esl_jax.calib.rehearsal import is_rehearsal
    from esl_jax.formats.atomic import refuse_existing
    from esl_jax.rigs.files import load_lens
    from esl_jax.rigs.lens_files import save_lens

    refuse_existing(out, overwrite)
    target = Board(*board) if square is None else Board(*board, square)
    if wants_live(capture.live):
        if path.is_file():
            raise EslError(f"{path} is a file. With --live, give a folder for the frames.")
        blink = not (printed or is_rehearsal(capture.source))  # the simulator has a laser, but no monitor
        with board_listener(capture, Board(*board, square or _PRINTED_SQUARE_M)) as listener:
            LiveCapture(listener, path, target, capture.brightness).camera_poses(capture.poses, blink)
    if path.suffix.lower() in _LENS_SUFFIXES and not path.is_dir():
        lens = load_lens(path, size=reader.get("size"))
        if model and FITTED_MODELS[model] != (lens.model, len(lens.distortion)):
            raise EslError(
                f"{path} holds a {lens.model} lens of {len(lens.distortion)} coefficients, and --model "
                "cannot convert it. Leave the flag out, or give views of a board to fit another model."
            )
        save_lens(lens, out, overwrite)
        click.echo(f"Imported a {Optics.of(lens).describe()} camera with fx {lens.fx:.1f}. Wrote {out}.")
        click.echo("Next: run `esl calibrate graycode` with this file as --lens; its report tests the lens.")
        return
    lens, report = calibrate_camera(path, target, square is not None, model or RADTAN, **reader)
    save_lens(lens, out, overwrite)
    show_report(report, out)

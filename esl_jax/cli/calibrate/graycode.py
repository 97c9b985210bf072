"""`esl calibrate graycode`: the projector's lens and its pose."""

import dataclasses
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


@click.command("graycode")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The rig file to write.")
@click.option("--board", type=SIZE, help=BOARD_HELP)
@click.option("--square", type=LENGTH, help="The side of a square, such as 24mm. It sets the scale of depth.")
@click.option(
    "--projector", type=SIZE, help="The projector's size in pixels. [default with --live: the screen's]"
)
@click.option(
    "--step",
    type=click.IntRange(1),
    help="The width of one code, in projector pixels. [default: 1; simulator: 32]",
)
@click.option(
    "--lens",
    "lens_file",
    type=click.Path(path_type=Path),
    help="Take the camera's lens from this file. [default: fit it]",
)
@click.option("--overwrite", is_flag=True, help="Replace the rig file if it exists.")
@live_options
@click.option(
    "--settle",
    type=click.FloatRange(0, 5),
    default=0.2,
    show_default=True,
    help="Seconds to wait for the projector to show each pattern.",
)
@recording_options
def command(
    folder: Path,
    out: Path,
    board: tuple[int, int] | None,
    square: float | None,
    projector: tuple[int, int] | None,
    step: int | None,
    lens_file: Path | None,
    overwrite: bool,
    capture: Capturing,
    settle: float,
    reader: dict[str, Any],
) -> None:
    """Find both lenses and the pose, and write a rig.

    DIR holds a folder capture_N for each pose of the board, with an image or a recording graycode_N for
    each pattern. Captures made with --live store the board, the square, the projector and the step,
    so those flags can be left out.
    """
    from esl_jax.calib.board.captures import (
        CaptureSettings,
        agreed_settings,
        board_of,
        capture_folders,
        complete,
        find_captures,
    )
    from esl_jax.calib.board.live_capture import LiveCapture
    from esl_jax.calib.board.steps import calibrate_rig
    from esl_jax.calib.rehearsal import STEP, is_rehearsal
    from esl_jax.formats.atomic import refuse_existing
    from esl_jax.rigs.files import check_size, load_lens, save_rig

    refuse_existing(out, overwrite)
    lens = load_lens(lens_file, size=reader.get("size")) if lens_file else None
    settings = CaptureSettings(projector, step, board, square)
    if wants_live(capture.live):
        settings = agreed_settings(capture_folders(folder) if folder.exists() else [], settings)
        if is_rehearsal(capture.source):
            settings = dataclasses.replace(settings, step=settings.step or STEP)
        with board_listener(capture, board_of(settings, folder), settle) as listener:
            camera, screen = listener.source, listener.screen
            assert screen is not None
            if lens:
                check_size(lens, (camera.width, camera.height), "camera", str(lens_file))
            settings = dataclasses.replace(settings, projector=settings.projector or screen.size)
            code, target = complete(settings, folder)
            if settings.projector != screen.size:
                raise EslError(
                    f"The screen is {screen.size[0]}x{screen.size[1]}, but the patterns are for {code}. "
                    "Choose the projector with --display, or set its resolution and rotation in the system."
                )
            LiveCapture(listener, folder, target, capture.brightness).gray_code_poses(capture.poses, code)
    rig, report = calibrate_rig(find_captures(folder, settings), lens, **reader)
    save_rig(rig, out, overwrite)
    show_report(report, out)

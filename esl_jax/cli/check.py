"""`esl check`: how well a rig measures a flat wall."""

import dataclasses
import functools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.board import wants_live
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.solver import solver_options
from esl_jax.cli.flags.source import source_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.atomic import refuse_existing

_PATH = click.Path(path_type=Path)
_DISTANCES_M = (0.05, 20.0)


@click.command()
@click.argument("path", metavar="[RECORDING]", required=False, type=_PATH)
@rig_options
@click.option(
    "--distance",
    type=float,
    metavar="M",
    help="The shortest distance from the camera's lens to the wall, in metres, as you measured it.",
)
@click.option(
    "--out",
    type=_PATH,
    metavar="FILE.png",
    help="The picture to write. [default: RECORDING_check.png in the current folder]",
)
@click.option("--overwrite", is_flag=True, help="Replace the file of --out if it exists.")
@click.option(
    "--region",
    type=int,
    nargs=4,
    metavar="X Y WIDTH HEIGHT",
    help="The wall's pixels. [default: the largest plane]",
)
@click.option("--live", is_flag=True, help="Project white and capture the wall. --source implies it.")
@click.option(
    "--display", type=int, help="The projector's screen, as `esl doctor` numbers it. [default: the last]"
)
@source_options
@solver_options
@timing_options
@recording_options
def command(
    path: Path | None,
    calib: RigFlags,
    distance: float | None,
    out: Path | None,
    overwrite: bool,
    region: tuple[int, int, int, int] | None,
    live: bool,
    display: int | None,
    source: dict[str, Any],
    options: dict[str, Any],
    timing: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Test a rig's calibration on a flat wall.

    It reports absolute error, flatness, noise and fill, and says which step of the calibration to repeat.
    RECORDING may also be a time map or a folder of them.
    With --live it is optional, and names a new folder that keeps the events.
    """
    from esl_jax.calib.walls.inputs import input_size
    from esl_jax.calib.walls.wall_capture import capture_walls
    from esl_jax.evaluate.wall.check import check_wall
    from esl_jax.evaluate.wall.picture import save_picture

    live = wants_live(live)
    if path is None and not live:
        raise EslError("No wall was given. Name a recording of one, or add --live.")
    if distance is not None and not _DISTANCES_M[0] <= distance <= _DISTANCES_M[1]:
        raise EslError(f"--distance {distance:g} is not a wall's distance in metres. Give one such as 0.85.")
    if out is not None:
        if out.suffix.lower() != ".png":
            raise EslError(f"--out names the picture, and {out} is none. Give a name that ends in .png.")
        refuse_existing(out, overwrite)
    picture = out or Path(f"{path.resolve().stem if path else 'wall'}_check.png")
    rig = calib.load(reader.get("size") if live or path is None else input_size([path], reader))
    rig = dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, **timing))
    with tempfile.TemporaryDirectory() as scratch:
        wall = path or Path(scratch)
        if live:
            capture_walls(wall, 1, rig, source, display, functools.partial(click.echo, err=True))
        report = check_wall(rig, wall, distance, [region] if region else [], options, reader)
    click.echo((report if path else dataclasses.replace(report, name=source["spec"])).text())
    try:
        save_picture(report, picture)
        click.echo(f"Wrote {picture}.")
    except EslError as error:
        warnings.warn(str(error), EslWarning, stacklevel=1)

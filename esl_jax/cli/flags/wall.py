"""The flags that the calibration steps with walls share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.board import BOARD_HELP, LENGTH, wants_live
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.cli.flags.source import source_options
from esl_jax.errors import EslError
from esl_jax.formats.atomic import refuse_existing

if TYPE_CHECKING:
    from esl_jax.calib.walls.inputs import WallInputs
    from esl_jax.core.geometry.rig import Rig

_PATH = click.Path(path_type=Path)


@dataclass(frozen=True)
class WallFlags:
    inputs: tuple[Path, ...]
    regions: tuple[tuple[int, int, int, int], ...]
    board: tuple[int, int] | None
    square: float | None
    live: bool
    poses: int
    display: int | None
    source: dict[str, Any]
    reader: dict[str, Any]
    calib: RigFlags

    def load(self, scene: str = "wall") -> tuple["Rig", "WallInputs"]:
        """Read the rig, capture walls if asked to, and find what there is to read.

        `scene` is what `--source sim` shows if it names none.
        """
        from esl_jax.calib.board.checkerboard import Board
        from esl_jax.calib.walls.inputs import WallInputs, input_size

        live = wants_live(self.live)
        if live and len(self.inputs) != 1:
            raise EslError("Capturing needs one folder to save the walls in. Name it as the only input.")
        if not self.inputs:
            raise EslError(
                "No wall was given. Name recordings or time maps of one, or a new folder and --live."
            )
        if (self.board is None) != (self.square is None):
            raise EslError(
                "A board needs its corners and its size. Give both, as in --board 9x6 --square 24mm."
            )
        board = Board(*self.board, self.square) if self.board and self.square else None
        rig = self.calib.load(self.reader.get("size") if live else input_size(self.inputs, self.reader))
        if live:
            from esl_jax.calib.walls.wall_capture import capture_walls

            capture_walls(
                self.inputs[0],
                self.poses,
                rig,
                self.source,
                self.display,
                functools.partial(click.echo, err=True),
                scene,
            )
        return rig, WallInputs(rig, self.inputs, self.regions, board, self.reader)


def wall_options(poses: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add the flags. The command gets `walls`, a `WallFlags`, and `out` and `overwrite`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @click.argument("inputs", metavar="INPUT...", nargs=-1, type=_PATH)
        @click.option("--out", type=_PATH, required=True, metavar="FILE", help="The rig file to write.")
        @click.option("--overwrite", is_flag=True, help="Replace the rig file if it exists.")
        @rig_options
        @click.option(
            "--region",
            "regions",
            type=int,
            nargs=4,
            multiple=True,
            metavar="X Y WIDTH HEIGHT",
            help="The wall's pixels. Give it once, or once for each input. [default: the largest plane]",
        )
        @click.option("--board", type=SIZE, help=f"{BOARD_HELP} Give it if recordings show the board.")
        @click.option("--square", type=LENGTH, help="The side of the board's squares, such as 24mm.")
        @click.option(
            "--live", is_flag=True, help="Capture walls into the new folder INPUT first. --source implies it."
        )
        @click.option(
            "--poses",
            type=click.IntRange(1, 24),
            default=poses,
            show_default=True,
            help="How many walls to capture. Esc ends it sooner.",
        )
        @click.option(
            "--display",
            type=int,
            help="The projector's screen, as `esl doctor` numbers it. [default: the last]",
        )
        @source_options
        @recording_options
        @functools.wraps(command)
        def with_walls(**arguments: Any) -> Any:
            refuse_existing(arguments["out"], arguments["overwrite"])
            walls = WallFlags(**{name: arguments.pop(name) for name in WallFlags.__annotations__})
            return command(walls=walls, **arguments)

        return with_walls

    return decorate

"""The flags that name a rig file and say how to read it, shared by the commands that need a rig."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.groups import with_flag_group
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.errors import EslError
from esl_jax.rigs.terms import METRES_PER_UNIT, SCAN_DIRECTIONS

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig

_DIRECTION = click.Choice(list(SCAN_DIRECTIONS))
_FLAGS = {
    "calib": click.option(
        "--calib", type=click.Path(path_type=Path), metavar="FILE", help="The rig file, or 'demo'."
    ),
    "unit": click.option(
        "--unit",
        type=click.Choice(list(METRES_PER_UNIT)),
        help="The unit of the rig's translation T. [default: the file's]",
    ),
    "projector_size": click.option(
        "--projector", "projector_size", type=SIZE, help="The projector's size, if the rig file lacks it."
    ),
    "slow_scan": click.option(
        "--slow-scan", type=_DIRECTION, help="The laser's direction from line to line. [default: the rig's]"
    ),
    "fast_scan": click.option(
        "--fast-scan", type=_DIRECTION, help="The laser's direction along a line. [default: the rig's]"
    ),
    "invert_pose": click.option(
        "--invert-pose",
        is_flag=True,
        help="Read the rig's R and T as leading from the projector to the camera.",
    ),
}

misfit_option = click.option(
    "--ignore-misfit", is_flag=True, help="Go on with a warning if the first scan contradicts the rig."
)


@dataclass(frozen=True)
class RigFlags:
    """What the user said about the rig. Nothing is read before `load`, which may need the input's size."""

    path: Path | None
    overrides: dict[str, Any]  # the keywords of `load_rig` that were given

    def load(self, camera_size: tuple[int, int] | None = None, default: str | None = None) -> "Rig":
        """Read the rig, and say on stderr how it was understood.

        Args:
            camera_size: (width, height) of the input. It fills in for a file that has none, and is refused
                by one that has another.
            default: the file to read without --calib, such as "demo".
        """
        from esl_jax.rigs.files import load_described_rig

        path = self.path or default
        if path is None:
            raise EslError("No rig was given. Name its file with --calib FILE, or try --calib demo.")
        rig, description = load_described_rig(path, camera_size=camera_size, **self.overrides)
        click.echo(description, err=True)
        return rig


def rig_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `calib`, a `RigFlags`."""
    return with_flag_group(command, "calib", _FLAGS, _rig_flags)


def _rig_flags(given: dict[str, Any]) -> RigFlags:
    return RigFlags(given.pop("calib", None), {name: value for name, value in given.items() if value})

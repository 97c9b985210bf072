"""`esl calibrate`: from a camera, a projector and a board to a rig file."""

import importlib

import click

_STEPS = ("mask", "target", "camera", "patterns", "graycode", "timing", "refine", "response")


class _Steps(click.Group):
    """Each step is the `command` of the module of its name. Help lists them in the order of use."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_STEPS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _STEPS:
            return None
        return importlib.import_module(f"esl_jax.cli.calibrate.{cmd_name}").command


@click.group("calibrate", cls=_Steps)
def command() -> None:
    """Calibrate a rig, live or from saved captures.

    Print the target, then run graycode and timing. The other steps are optional.
    """

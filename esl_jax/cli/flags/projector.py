"""The flags that put a picture on the projector."""

import functools
from collections.abc import Callable
from typing import Any

import click

from esl_jax.errors import EslError


def projector_options(choices: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add the flags. The command gets `project` and `display`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @click.option("--project", metavar=choices, help="What to show on the projector. [default: nothing]")
        @click.option(
            "--display",
            type=int,
            help="The projector's screen, as `esl doctor` numbers it. [default: the last]",
        )
        @functools.wraps(command)
        def with_projector(project: str | None, display: int | None, **arguments: Any) -> Any:
            if display is not None and project is None:
                raise EslError("--display says where to project, but not what. Add --project white.")
            return command(project=project, display=display, **arguments)

        return with_projector

    return decorate

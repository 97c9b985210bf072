"""The flags that choose a solver's options, shared by the commands that solve."""

from collections.abc import Callable
from typing import Any

import click

from esl_jax.cli.flags.groups import with_flag_group
from esl_jax.core.options import FILTERS, METHODS, Options

_DEFAULT = Options()
_FLAGS = {
    "method": click.option(
        "--method",
        type=click.Choice(METHODS),
        help=f"Ours (esl), ours without smoothing (pointwise), or a baseline. [default: {_DEFAULT.method}]",
    ),
    "window": click.option(
        "--window",
        type=int,
        help=f"The side of the smoothing patch in pixels: odd, 3 to 15. [default: {_DEFAULT.window}]",
    ),
    "depth_range": click.option(
        "--depth-range",
        type=float,
        nargs=2,
        metavar="NEAR FAR",
        help="Keep only depths in this range, in metres. [default: {:g} {:g}]".format(*_DEFAULT.depth_range),
    ),
    "jitter_us": click.option(
        "--jitter-us", type=float, help="The noise of one timestamp, in microseconds. [default: measured]"
    ),
    "steps": click.option(
        "--steps",
        type=int,
        metavar="N",
        help="Steps of the optimiser. More give finer shape, and take longer. [default: 1]",
    ),
    "fuse": click.option(
        "--fuse", type=int, metavar="N", help="Let still parts of the scene sharpen over up to N scans."
    ),
    "postprocess": click.option(
        "--postprocess",
        type=click.Choice(FILTERS),
        multiple=True,
        help="A filter to apply to the depth. Repeat it for several.",
    ),
}


def solver_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `options`, a dict of those given, as keywords for `Options`."""
    return with_flag_group(command, "options", _FLAGS, _checked)


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    Options(**given)  # refuse a bad value before any work
    return given

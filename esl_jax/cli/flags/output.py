"""The flags that choose what is written for each scan, shared by `esl depth` and `esl demo`."""

import math
from typing import Any

import click

from esl_jax.formats.results.output_folder import KINDS


def _kinds(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> set[str]:
    kinds = {kind.strip().lower() for value in values for kind in value.split(",")}
    if unknown := kinds - set(KINDS):
        raise click.BadParameter(f"there is no output {min(unknown)!r}. Choose from {', '.join(KINDS)}.")
    return kinds


def _near_and_far(_: click.Context, __: click.Parameter, limits: Any) -> Any:
    if limits and not 0 <= limits[0] <= limits[1] - 1e-4 < math.inf:
        raise click.BadParameter("give two depths in metres, the nearer first.")
    return limits


save_option = click.option(
    "--save",
    multiple=True,
    callback=_kinds,
    metavar="KIND[,KIND]",
    help=f"Also write these for every scan: {', '.join(KINDS[1:])}.",
)
colour_range_option = click.option(
    "--colour-range",
    type=float,
    nargs=2,
    callback=_near_and_far,
    metavar="NEAR FAR",
    help="The pictures' scale in metres. [default: the first scan's]",
)

"""The flags that choose what is written for each scan, shared by `esl depth` and `esl demo`."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.groups import with_flag_group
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


def _selection(_: click.Context, __: click.Parameter, text: str | None) -> slice:
    match = re.fullmatch(r"([0-9]{0,12})(?::([0-9]{0,12})(?::([0-9]{0,12}))?)?", (text or ":").strip())
    if match and match[0]:
        first, end, step = (int(number) if number else None for number in match.groups())
        end = end if ":" in match[0] else (first or 0) + 1
        if step != 0 and (end is None or end > (first or 0)):
            return slice(first, end, step)
    raise click.BadParameter(
        f"{text!r} selects no scans. Give a number, or a range such as 10:20 (10 to 19)."
    )


save_option = click.option(
    "--save",
    multiple=True,
    callback=_kinds,
    metavar="KIND[,KIND]",
    help=f"Also write these for every scan: {', '.join(KINDS[1:])}.",
)
_FLAGS = {
    "out": click.option(
        "--out",
        required=True,
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="The folder for the results.",
    ),
    "overwrite": click.option("--overwrite", is_flag=True, help="Delete the earlier results in DIR first."),
    "save": save_option,
    "no_npy": click.option("--no-npy", is_flag=True, help="Leave out the depth arrays."),
    "colour_range": click.option(
        "--colour-range",
        type=float,
        nargs=2,
        callback=_near_and_far,
        metavar="NEAR FAR",
        help="The pictures' colour scale, in metres. [default: the first scan's]",
    ),
    "scans": click.option(
        "--scans",
        callback=_selection,
        metavar="FIRST:END[:STEP]",
        help="Take only these scans. They count from 0, and END is not included.",
    ),
    "average": click.option(
        "--average",
        type=click.IntRange(1),
        default=1,
        metavar="N",
        help="Give one result for every N scans of a still scene, from their mean times.",
    ),
}


def result_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `results`, keywords for `batch.job.Job`."""
    return with_flag_group(command, "results", _FLAGS, _results)


def _results(given: dict[str, Any]) -> dict[str, Any]:
    kinds = given.pop("save") | (set() if given.pop("no_npy") else {"npy"})
    return {"colour_range": None, "kinds": kinds} | given

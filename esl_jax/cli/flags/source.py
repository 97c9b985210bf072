"""The flags that choose a source of live events and set up a camera."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.groups import with_flag_group

_FLAGS = {
    "spec": click.option(
        "--source",
        "spec",
        default="camera",
        show_default=True,
        metavar="camera|sim[:SCENE]|ros:TOPIC|FILE",
        help="Where the events come from.",
    ),
    "driver": click.option(
        "--driver",
        type=click.Choice(["metavision", "neuromorphic"]),
        help="The camera's driver. [default: the first that finds a camera]",
    ),
    "serial": click.option(
        "--serial",
        help="A serial number from `esl doctor`, or a network camera's address. [default: the first]",
    ),
    "biases": click.option(
        "--biases",
        type=click.Path(path_type=Path),
        help="The sensor's settings, as a .bias file. [default: the camera's own]",
    ),
    "tune": click.option(
        "--tune",
        type=click.Path(path_type=Path),
        metavar="FILE.bias",
        help="Set the biases whenever this file is saved. It is written if it does not exist.",
    ),
    "mask": click.option(
        "--mask", type=click.Path(path_type=Path), help="Hot pixels to leave out, from `esl calibrate mask`."
    ),
    "roi": click.option(
        "--roi",
        type=int,
        nargs=4,
        metavar="X Y WIDTH HEIGHT",
        help="Let only this region of the sensor fire.",
    ),
    "trigger": click.option("--trigger", is_flag=True, help="Enable the camera's trigger input."),
    "speed": click.option(
        "--speed",
        type=float,
        help="The speed of a replay. 0 waits for the solver, and drops no scan. [default: 1]",
    ),
}


def source_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `source`, a dict for `open_source(**source)`; "spec" is its name."""
    return with_flag_group(command, "source", _FLAGS)


def source_files(source: dict[str, Any]) -> list[Path | str | None]:
    """The files that the flags name, which no output may replace."""
    return [source.get(key) for key in ("spec", "biases", "tune", "mask")]

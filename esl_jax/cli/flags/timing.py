"""The flags that say what is known about the projector's clock, shared by the commands that sync."""

from collections.abc import Callable
from typing import Any

import click

from esl_jax.cli.flags.groups import with_flag_group

_FLAGS = {
    "rate_hz": click.option(
        "--rate",
        "rate_hz",
        type=float,
        metavar="HZ",
        help="The projector's nominal scans a second. [default: the rig's, or 60]",
    ),
    "sweep_us": click.option(
        "--sweep-us",
        type=float,
        help="The time from the laser's first line to its last. [default: the rig's, or measured]",
    ),
    "trigger_latency_us": click.option(
        "--trigger-latency-us",
        type=float,
        help="The time from a trigger edge to the sweep's start. [default: the rig's, or measured]",
    ),
    "trigger_edge": click.option(
        "--trigger-edge",
        type=click.Choice(["rising", "falling"]),
        help="The edge of the trigger pulse to use. [default: the rig's, or rising]",
    ),
}


def timing_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `timing`, those given, for `replace(rig.timing, **timing)`."""
    return with_flag_group(command, "timing", _FLAGS)

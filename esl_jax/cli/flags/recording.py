"""The flags that say what an event file leaves open, shared by the commands that read one."""

from collections.abc import Callable
from typing import Any

import click

from esl_jax.cli.flags.groups import with_flag_group
from esl_jax.cli.flags.sizes import SIZE

_FLAGS = {
    "size": click.option(
        "--camera", "size", type=SIZE, help="The sensor's size, if the files do not state it."
    ),
    "topic": click.option(
        "--topic", metavar="NAME", help="The bag topic, HDF5 group or AEDAT4 stream, if there are several."
    ),
    "columns": click.option(
        "--columns",
        metavar="ORDER",
        help="The columns of a table of events, such as x,y,p,t. [default: detected]",
    ),
    "time_unit": click.option(
        "--time-unit",
        type=click.Choice(["s", "ms", "us", "ns"]),
        help="The unit of time in a table of events. [default: detected]",
    ),
}


def recording_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `reader`, a dict of those given, as keywords for `open_events`."""
    return with_flag_group(command, "reader", _FLAGS)

"""The flags that say where the scans of `esl scan` go, and when it stops."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.groups import with_flag_group

_PATH = click.Path(path_type=Path)
_FLAGS = {
    "out": click.option(
        "--out",
        multiple=True,
        metavar="FILE|-|tcp://:PORT",
        help="Write the scans to a file, standard output or a port. Repeat it for several.",
    ),
    "record": click.option(
        "--record", type=_PATH, metavar="FILE.raw", help="Save all events too, even those of dropped scans."
    ),
    "stats": click.option("--stats", type=_PATH, metavar="FILE.json", help="Save the statistics at the end."),
    "bag": click.option("--bag", type=_PATH, metavar="DIR", help="Save a ROS 2 bag. It needs no ROS."),
    "ros": click.option("--ros", is_flag=True, help="Publish depth and points to ROS 2."),
    "ros_namespace": click.option(
        "--ros-namespace", metavar="NAME", help="The namespace of the ROS topics. [default: /esl]"
    ),
    "ros_frame": click.option(
        "--ros-frame",
        metavar="NAME",
        help="The ROS frame of the scanner's body. [default: after the namespace, as in esl_link]",
    ),
    "scans": click.option("--scans", type=int, help="Stop after this many scans."),
    "seconds": click.option("--seconds", type=float, help="Stop after this many seconds."),
    "overwrite": click.option("--overwrite", is_flag=True, help="Replace existing files."),
}


def live_output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `outputs`, those given, as keywords for `Plan`."""
    return with_flag_group(command, "outputs", _FLAGS)

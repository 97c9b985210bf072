"""`esl depth`: a recording, time maps or a scan stream to depth files."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.output import result_options
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.solving import Solving, solving_options
from esl_jax.errors import EslError, EslWarning

if TYPE_CHECKING:
    from esl_jax.batch.job import Job


@click.command()
@click.argument("path", metavar="INPUT", type=click.Path(path_type=Path))
@result_options
@solving_options
@recording_options
def command(path: Path, results: dict[str, Any], solving: Solving, reader: dict[str, Any]) -> None:
    """Turn a recording or time maps into depth.

    INPUT is an event file, a time map (.npy), a folder of time maps, a scene of the ESL data set, or a
    stream that `esl scan` saved. DIR gets depth_00000.npy and so on, in metres, the camera's intrinsics,
    and a picture and a point cloud of the first scan.
    """
    from esl_jax.batch.job import Job, StoppedError
    from esl_jax.formats.results.stream import is_scan_stream

    try:
        click.echo((_convert if is_scan_stream(path) else _solve)(Job(path, **results), solving, reader))
    except StoppedError as summary:
        click.echo(summary)
        raise click.Abort from None


def _solve(job: "Job", solving: Solving, reader: dict[str, Any]) -> str:
    from esl_jax.batch.inputs import TimeMapInput, open_input
    from esl_jax.batch.job import solve_to_folder

    source = open_input(job.path, job.scans, reader)
    if isinstance(source, TimeMapInput) and solving.timing:
        message = f"{job.path}: time maps hold no times, so the timing flags are left out."
        warnings.warn(message, EslWarning, stacklevel=1)
        solving = dataclasses.replace(solving, timing={})
    return solve_to_folder(job, source, lambda: solving.for_time_maps(source.size))


def _convert(job: "Job", solving: Solving, reader: dict[str, Any]) -> str:
    from esl_jax.batch.job import convert_to_folder
    from esl_jax.batch.stream_input import StreamInput

    if solving.solver or solving.options or solving.timing or reader:
        raise EslError(
            f"{job.path} is a scan stream, whose depth is solved already. "
            "Leave out the flags for solving and for reading events, or give the recording."
        )
    stream, calib = StreamInput(job.path, job.scans), solving.calib
    rig = calib.load((stream.lens.width, stream.lens.height)) if calib.path or calib.overrides else None
    return convert_to_folder(job, stream, rig)

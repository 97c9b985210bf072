"""`esl record`."""

import contextlib
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.projector import projector_options
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.source import source_files, source_options
from esl_jax.errors import EslError


@click.command()
@source_options
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="FILE.raw", help="The file to write."
)
@click.option("--seconds", type=float, help="Stop after this many seconds. [default: at Ctrl-C]")
@projector_options("white|IMAGE")
@recording_options
@click.option("--overwrite", is_flag=True, help="Replace the file.")
def command(
    source: dict[str, Any],
    out: Path,
    seconds: float | None,
    project: str | None,
    display: int | None,
    reader: dict[str, Any],
    overwrite: bool,
) -> None:
    """Save a source's events and triggers as a RAW file."""
    from esl_jax.device.live.session import Plan
    from esl_jax.device.outputs.display import Display, still_picture
    from esl_jax.device.outputs.recorder import Recorder, record
    from esl_jax.device.sources.opening import open_source
    from esl_jax.device.terminal import StatusLine, stop_signals

    Plan(
        record=out,
        seconds=seconds,
        overwrite=overwrite,
        inputs=[*source_files(source), project],
    )
    if project == "depth":
        raise EslError("Recording solves no depth to project. Use `esl scan --project depth --record FILE`.")
    status = StatusLine()
    with contextlib.ExitStack() as stack:
        opened, screen = stack.enter_context(open_source(**source, **reader)), None
        if project is not None:
            screen = stack.enter_context(Display(display))
            screen.show(still_picture(project))
        stopped = stack.enter_context(stop_signals())
        recorder = stack.enter_context(Recorder(out, opened, overwrite))
        for _ in record(opened, recorder, seconds):
            status.update(lambda: [recorder.summary()])
            if stopped() or (screen and not screen.poll()):
                break
    status.say(f"{out}: {recorder.summary()}")

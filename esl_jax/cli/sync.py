"""`esl sync`: the projector's clock, as a recording shows it."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.errors import EslError, EslWarning, require

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The plot to write: .png, .svg or .pdf. "
    "[default: NAME.sync.png in the current folder, unless --json]",
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, with every sweep's limits and faults."
)
@timing_options
@rig_options
@recording_options
@click.option("--overwrite", is_flag=True, help="Replace an earlier plot.")
def command(
    file: Path,
    plot: Path | None,
    as_json: bool,
    timing: dict[str, Any],
    calib: RigFlags,
    reader: dict[str, Any],
    overwrite: bool,
) -> None:
    """Find the laser's sweeps in a recording, and report faults.

    It prints the projector's rate, the sweep's length and the jitter, and draws a plot. It needs no rig.
    """
    from tqdm import tqdm

    from esl_jax.core.timing import Timing
    from esl_jax.device.sync.report import SyncReport
    from esl_jax.device.sync.report_text import summary_text
    from esl_jax.device.sync.stream import Cutter, follow
    from esl_jax.formats.atomic import refuse_existing
    from esl_jax.formats.events.recording import open_events

    if plot:
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise EslError(f"{plot} names no kind of picture. End it in one of {', '.join(_PLOT_SUFFIXES)}.")
        refuse_existing(plot, overwrite)
    recording = open_events(file, **reader)
    size, known = (
        (recording.width, recording.height) if recording.width and recording.height else None,
        Timing(),
    )
    if calib.path:
        rig = calib.load(size)
        size, known = (rig.camera.width, rig.camera.height), rig.timing
    if size is None:
        corners = [(c.events.x.max(initial=0), c.events.y.max(initial=0)) for c in recording.chunks()]
        size = int(max(x for x, _ in corners)) + 1, int(max(y for _, y in corners)) + 1

    sync, report = Cutter(*size, dataclasses.replace(known, **timing), str(file)), SyncReport()
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {remaining}", delay=1, leave=False, disable=None) as bar:
        for sweep in follow(sync, recording.chunks(), str(file)):
            report.add(sweep)
            bar.update(recording.progress - bar.n)
    summary = report.summary(sync.status)
    click.echo(json.dumps(summary, indent=2) if as_json else summary_text(summary))
    if plot is None and as_json:
        return
    plot = plot or Path(f"{file.stem}.sync.png")
    try:
        require("matplotlib", "plots", "The plot")
        refuse_existing(plot, overwrite)
    except EslError as error:
        warnings.warn(f"No plot was written. {error}", EslWarning, stacklevel=1)
        return
    report.plot(plot, file.name)
    click.echo(f"Wrote {plot}", err=True)

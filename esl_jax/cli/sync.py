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
_MOST_FAULTS_SHOWN = 20  # scans


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A .png, .svg or .pdf. [default: NAME.sync.png in the current folder, unless --json]",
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
    """Report the projector's rate, duty, jitter, lock and faults, with a plot. A rig is optional."""
    from tqdm import tqdm

    from esl_jax.core.timing import Timing
    from esl_jax.device.sync.report import SyncReport
    from esl_jax.device.sync.stream import Sync, follow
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

    sync, report = Sync(*size, dataclasses.replace(known, **timing), str(file)), SyncReport()
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {remaining}", delay=1, leave=False, disable=None) as bar:
        for sweep in follow(sync, recording.chunks(), str(file)):
            report.add(sweep)
            bar.update(recording.progress - bar.n)
    summary = report.summary(sync.status)
    click.echo(json.dumps(summary, indent=2) if as_json else _text(summary))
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


def _text(summary: dict[str, Any]) -> str:
    rate, trigger = summary["rate_hz"], summary["trigger"]
    if summary["trigger_latency_us"] is not None:
        trigger += f", {summary['triggers_per_scan']} a scan, latency {summary['trigger_latency_us']:.1f} us"
    jitter = f"{summary['jitter_us']:.1f} us in timestamps"
    if summary["period_jitter_us"] is not None:
        jitter += f", {summary['period_jitter_us']:.1f} us in the period"
    lock = "locked, but see the warnings" if summary["warnings"] else "locked"
    lock = "in doubt, see the warnings" if summary["offset_in_doubt"] else lock
    lead_us = summary["lead_us"]
    lines = {
        "scans": f"{summary['scans']}, the first at {summary['first_start_us']:.1f} us; "
        f"{summary['dark_periods']} dark periods",
        "rate": f"{rate:.4f} Hz, a period of {summary['period_us']:.2f} us"
        if rate
        else "unknown from one scan",
        "sweep": f"{summary['sweep_us']:.1f} us",
        "duty": f"{summary['duty']:.2%}" if rate else "unknown from one scan",
        "jitter": jitter,
        "spot": f"pixels fire {lead_us:.1f} us before its centre" if lead_us else "no width is seen",
        "lock": f"{lock}; by {summary['source']}, uncertainty {summary['uncertainty_us']:.1f} us; "
        f"{summary['relocks']} relocks",
        "trigger": trigger,
        "faults": f"\n{'':<9}".join(_faults(summary)) or "none",
    }
    return "\n".join(f"{key:<9}{value}" for key, value in lines.items())


def _faults(summary: dict[str, Any]) -> list[str]:
    lines = []
    if step_us := summary["clock_step_us"]:
        lines.append(f"a coarse clock, in steps of {step_us:.4g} us")
    if strays := summary["stray_events"]:
        lines.append(f"{strays} stray timestamp{'s' * (strays > 1)} dropped")
    faulty = [sweep for sweep in summary["sweeps"] if sweep["faults"]]
    lines += [f"scan {one['number']} {'; '.join(one['faults'])}" for one in faulty[:_MOST_FAULTS_SHOWN]]
    if len(faulty) > _MOST_FAULTS_SHOWN:
        lines.append(f"and {len(faulty) - _MOST_FAULTS_SHOWN} more scans, which --json lists")
    return lines

"""`esl info`: what a file holds."""

import json
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.rigs.terms import METRES_PER_UNIT


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@recording_options
@click.option("--projector", type=SIZE, help="The projector's size, if a rig file lacks it.")
@click.option(
    "--unit",
    type=click.Choice(list(METRES_PER_UNIT)),
    help="The unit of a rig's translation T. [default: the file's]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    file: Path, reader: dict[str, Any], projector: tuple[int, int] | None, unit: str | None, as_json: bool
) -> None:
    """Say what a file holds, and how it was understood.

    FILE is an event file, a rig or lens file, a scan stream or a solver.
    """
    from esl_jax.batch.stream_summary import summarise_scans
    from esl_jax.export.summary import summarise_solver
    from esl_jax.formats.results.stream import is_scan_stream, read_scans
    from esl_jax.rigs.summary import summarise_calibration

    summary = (
        summarise_scans(read_scans(file))
        if is_scan_stream(file)
        else summarise_solver(file)
        or summarise_calibration(file, unit, reader.get("size"), projector)
        or _events(file, reader)
    )
    if as_json:
        click.echo(json.dumps(summary, indent=2))
        return
    width = max(18, *(len(key) + 2 for key in summary))
    for key, value in summary.items():
        click.echo(f"{key:<{width}}{'unknown' if value is None else value}")


def _events(file: Path, reader: dict[str, Any]) -> dict[str, Any]:
    from tqdm import tqdm

    from esl_jax.formats.events.recording import open_events
    from esl_jax.formats.events.summary import summarise

    recording = open_events(file, **reader)
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {remaining}", delay=1, leave=False, disable=None) as bar:
        return summarise(recording, lambda: bar.update(recording.progress - bar.n))

"""`esl info`: what an event file holds."""

import json
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.recording import recording_options


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@recording_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(file: Path, reader: dict[str, Any], as_json: bool) -> None:
    """Describe an event file: its sensor, events, times and triggers."""
    from tqdm import tqdm

    from esl_jax.formats.events.recording import open_events
    from esl_jax.formats.events.summary import summarise

    recording = open_events(file, **reader)
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {remaining}", delay=1, leave=False, disable=None) as bar:
        summary = summarise(recording, lambda: bar.update(recording.progress - bar.n))
    if as_json:
        click.echo(json.dumps(summary, indent=2))
        return
    for key, value in summary.items():
        click.echo(f"{key:<18}{'unknown' if value is None else value}")

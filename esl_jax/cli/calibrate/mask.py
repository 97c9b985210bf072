"""`esl calibrate mask`."""

from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.source import source_files, source_options
from esl_jax.errors import EslError

_SETTLE_S = 0.5  # a sensor fires all over when it starts


@click.command()
@source_options
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The list of pixels to write.",
)
@click.option(
    "--seconds",
    type=click.FloatRange(1, 600),
    default=2.0,
    show_default=True,
    help="How long to count events.",
)
@recording_options
@click.option("--overwrite", is_flag=True, help="Replace the file.")
def command(
    source: dict[str, Any], out: Path, seconds: float, reader: dict[str, Any], overwrite: bool
) -> None:
    """Find the pixels that fire in the dark, for --mask.

    Switch the projector off and cap the lens, and give the biases that you scan with. A recording of such
    darkness serves too, as --source.
    """
    from esl_jax.device.live.session import Plan
    from esl_jax.device.outputs.recorder import first_seconds
    from esl_jax.device.sources.hot_pixels import count_events, find_hot_pixels, save_hot_pixels
    from esl_jax.device.sources.opening import open_source

    if "mask" in source:
        raise EslError("--mask would hide the pixels that this step looks for. Leave it out.")
    Plan(record=out, overwrite=overwrite, inputs=source_files(source))
    live = source["spec"] == "camera" or source["spec"].startswith("ros:")
    source.setdefault("speed", 1 if live else 0)
    with open_source(**source, **reader) as opened:
        if live:
            for _ in first_seconds(opened, _SETTLE_S):
                pass
        dark = count_events(first_seconds(opened, seconds), opened.width, opened.height)
        if opened.restarts or not opened.connected:
            raise EslError(f"The {opened.name} lost events while they were counted. Run this again.")
    hot = find_hot_pixels(dark, opened.name, out)
    save_hot_pixels(hot, dark, overwrite)
    share = dark.counts[hot.y, hot.x].sum() / max(dark.counts.sum(), 1)
    click.echo(f"{len(hot.x)} hot pixels gave {share:.0%} of the {dark.counts.sum()} events in the dark.")
    click.echo(f"Wrote {out}. Pass it as --mask.")

"""`esl dataset`: the static scenes of the ESL paper."""

import shlex
from pathlib import Path

import click

from esl_jax.evaluate.paper import PAPER_SCENES


@click.command(epilog=f"The scenes: {', '.join(PAPER_SCENES)}.")
@click.argument(
    "scenes", nargs=-1, type=click.Choice(PAPER_SCENES, case_sensitive=False), metavar="[SCENE]..."
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder to download into.",
)
@click.option("--no-raw", is_flag=True, help="Fetch only the time maps, which are all that `esl eval` needs.")
@click.option("--url", metavar="URL", help="A mirror, with calib.yaml beside the scenes' folders.")
def command(scenes: tuple[str, ...], out: Path, no_raw: bool, url: str | None) -> None:
    """Download the ESL authors' static scenes: all, or those named. Run it again to resume."""
    from esl_jax.evaluate.dataset import AUTHORS_URL, download_rig, download_scene

    url = AUTHORS_URL if url is None else url
    rig = download_rig(out, url)
    for scene in scenes or PAPER_SCENES:
        download_scene(out, scene, url, raw=not no_raw)
        click.echo(f"{out / scene} is complete")
    next_step = shlex.join(["esl", "eval", str(out.absolute()), "--calib", str(rig.absolute())])
    click.echo(f"For the paper's table beside ours: {next_step}")

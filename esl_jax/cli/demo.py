"""`esl demo`."""

from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.output import save_option
from esl_jax.cli.flags.solver import solver_options
from esl_jax.formats.results.output_folder import DEMO_NOTE, OutputFolder


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="esl-demo",
    metavar="DIR",
    help="The folder for the results. [default: esl-demo]",
)
@click.option("--overwrite", is_flag=True, help="Delete results in DIR even if they are not the demo's.")
@save_option
@solver_options
def command(out: Path, overwrite: bool, save: set[str], options: dict[str, Any]) -> None:
    """Scan a simulated scene, and print accuracy and speed."""
    from esl_jax.evaluate.demo import run_demo
    from esl_jax.rigs.files import demo_rig, describe_rig

    folder = OutputFolder(out, overwrite or (out / DEMO_NOTE).is_file())
    rig = demo_rig()
    click.echo(f"Rig demo: {describe_rig(rig)}", err=True)
    run_demo(folder, rig, save, options, click.echo)

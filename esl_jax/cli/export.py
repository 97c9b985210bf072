"""`esl export`: freeze a rig and its options into a solver file."""

from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.cli.flags.solver import solver_options
from esl_jax.errors import EslError
from esl_jax.export.container import TARGETS, read_container
from esl_jax.formats.atomic import refuse_existing, write_atomically

_FILE = click.Path(path_type=Path)


@click.command("export")
@rig_options
@click.option("--camera", type=SIZE, help="The camera's size, if the rig file lacks it.")
@click.option("--out", type=_FILE, required=True, metavar="FILE", help="The solver file to write.")
@click.option(
    "--target",
    type=click.Choice(TARGETS),
    help="Where the solver will run: with JAX, or as native code on this CPU or on ARM. [default: jax]",
)
@click.option(
    "--cpu", metavar="NAME", help="The CPU for native code, such as cortex-a76, cortex-a78 or x86-64-v3."
)
@click.option(
    "--max-events",
    type=int,
    help="Make the module take a sweep's events, padded to this many, in place of a time map.",
)
@click.option("--batch", is_flag=True, help="Make the module take a batch of scans. Only for --target jax.")
@click.option(
    "--module", type=_FILE, metavar="FILE", help="Also write the bare module, for use with IREE's C runtime."
)
@click.option(
    "--rebuild", type=_FILE, metavar="FILE", help="Take the rig and all settings from a solver file."
)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@solver_options
def command(
    calib: RigFlags,
    camera: tuple[int, int] | None,
    out: Path,
    module: Path | None,
    rebuild: Path | None,
    overwrite: bool,
    options: dict[str, Any],
    **build: Any,
) -> None:
    """Freeze a rig and its options into a compiled solver."""
    from esl_jax.export.exporter import export_solver
    from esl_jax.export.rebuild import stored_settings

    if module:
        if module.resolve() == out.resolve():
            raise EslError(f"{out} is named by both --out and --module. Give two different files.")
        refuse_existing(module, overwrite)
    given = {name: value for name, value in build.items() if value is not None and value is not False}
    if rebuild and (calib.path or calib.overrides):
        raise EslError(f"{rebuild} brings its own rig. Give either --rebuild or --calib.")
    rig, stored = stored_settings(rebuild, given) if rebuild else (calib.load(camera), {})
    export_solver(rig, out, overwrite=overwrite, **{**stored, **given, **options})
    content = read_container(out)
    if module:
        write_atomically(module, content["module"], overwrite)
    click.echo(f"Wrote {out} for the target {content['target']['name']} ({out.stat().st_size / 1e6:.1f} MB).")

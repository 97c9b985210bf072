"""`esl export`: freeze a rig and its options into a solver file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.cli.flags.solver import solver_options
from esl_jax.core.options import CUSTOM_PARTS
from esl_jax.errors import EslError
from esl_jax.export.container import TARGETS, read_container
from esl_jax.formats.atomic import refuse_existing, write_atomically

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig

_FILE = click.Path(path_type=Path)


@click.command("export")
@rig_options
@click.option("--camera", type=SIZE, help="The camera's size, if the rig file lacks it.")
@click.option("--out", type=_FILE, required=True, metavar="FILE", help="The solver file to write.")
@click.option("--target", type=click.Choice(TARGETS), help="StableHLO, or native code. [default: jax]")
@click.option("--cpu", metavar="NAME", help="For native code: cortex-a76, cortex-a78, x86-64-v3, ...")
@click.option(
    "--max-events", type=int, help="Take a sweep's events, padded to this many, and not a time map."
)
@click.option("--batch", is_flag=True, help="Add a leading dimension of any size (target jax).")
@click.option(
    "--module", type=_FILE, metavar="FILE", help="Also write the bare module, as for IREE's C runtime."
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

    if module:
        if module.resolve() == out.resolve():
            raise EslError(f"{out} is named by both --out and --module. Give two different files.")
        refuse_existing(module, overwrite)
    given = {name: value for name, value in build.items() if value is not None and value is not False}
    if rebuild and (calib.path or calib.overrides):
        raise EslError(f"{rebuild} brings its own rig. Give either --rebuild or --calib.")
    rig, stored = _stored_settings(rebuild, given) if rebuild else (calib.load(camera), {})
    export_solver(rig, out, overwrite=overwrite, **{**stored, **given, **options})
    content = read_container(out)
    if module:
        write_atomically(module, content["module"], overwrite)
    click.echo(f"Wrote {out} for the target {content['target']['name']} ({out.stat().st_size / 1e6:.1f} MB).")


def _stored_settings(path: Path, given: dict[str, Any]) -> tuple["Rig", dict[str, Any]]:
    from esl_jax.rigs.document import rig_from_document

    content = read_container(path)
    if any(content["options"].get(name) for name in CUSTOM_PARTS):
        raise EslError(
            f"{path} was made with a custom optimiser, loss or prior. Run the program that exported it again."
        )
    settings = {**content["options"], "max_events": content["shapes"]["max_events"]}
    target = content["target"]
    if given.get("target", target["name"]) == target["name"]:
        settings |= {"target": target["name"], "cpu": target.get("cpu"), "batch": content["shapes"]["batch"]}
    return rig_from_document(content["rig"], str(path)), settings

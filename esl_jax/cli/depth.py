"""`esl depth`: a recording or time maps to depth files."""

import dataclasses
import functools
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.output import colour_range_option, save_option
from esl_jax.cli.flags.recording import recording_options
from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.solver import solver_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.core.options import Options
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.results.output_folder import OutputFolder

_BAR = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"


def _selection(_: click.Context, __: click.Parameter, text: str | None) -> slice:
    match = re.fullmatch(r"([0-9]{0,12})(?::([0-9]{0,12})(?::([0-9]{0,12}))?)?", (text or ":").strip())
    if match and match[0]:
        first, end, step = (int(number) if number else None for number in match.groups())
        end = end if ":" in match[0] else (first or 0) + 1
        if step != 0 and (end is None or end > (first or 0)):
            return slice(first, end, step)
    raise click.BadParameter(
        f"{text!r} selects no scans. Give a number, or a range such as 10:20 (10 to 19)."
    )


@click.command()
@click.argument("path", metavar="INPUT", type=click.Path(path_type=Path))
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Where results go."
)
@click.option("--overwrite", is_flag=True, help="Delete the earlier results in DIR first.")
@save_option
@click.option("--no-npy", is_flag=True, help="Leave out the depth arrays.")
@colour_range_option
@click.option(
    "--scans", callback=_selection, metavar="FIRST:END[:STEP]", help="Only these, from 0, END excluded."
)
@click.option(
    "--average", type=click.IntRange(1), default=1, metavar="N", help="Average each N scans of a still scene."
)
@click.option(
    "--solver",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A solver from `esl export`, with its rig.",
)
@rig_options
@solver_options
@timing_options
@recording_options
def command(
    path: Path,
    out: Path,
    overwrite: bool,
    save: set[str],
    no_npy: bool,
    colour_range: tuple[float, float] | None,
    scans: slice,
    average: int,
    solver: Path | None,
    calib: RigFlags,
    options: dict[str, Any],
    timing: dict[str, Any],
    reader: dict[str, Any],
) -> None:
    """Turn a recording or time maps into depth.

    INPUT is an event file, a time map (.npy), a folder of time maps, or the folder above a scans_np.
    DIR gets depth_00000.npy and so on, in metres, and a picture and a point cloud of the first scan.
    """
    import jax
    from tqdm import tqdm

    from esl_jax.batch.inputs import TimeMapInput, open_input
    from esl_jax.batch.pipeline import write_depth
    from esl_jax.formats.results.writer import ResultWriter
    from esl_jax.rigs.scan_check import check_rig_fits_scan
    from esl_jax.solvers import make_solver

    source = open_input(path, scans, reader)
    kinds = save if no_npy else save | {"npy"}
    if isinstance(source, TimeMapInput):
        if path.is_dir() and out.resolve() == source.files[0].parent.resolve():
            raise EslError(f"Results in {out} would mix with its time maps. Give --out another folder.")
        if "timestamps" in kinds or timing:
            message = f"{path}: time maps hold no times, so timestamps and the timing flags are left out."
            warnings.warn(message, EslWarning, stacklevel=1)
            kinds, timing = kinds - {"timestamps"}, {}
    folder = OutputFolder(out, overwrite, source.files)

    if solver:
        from esl_jax.cli.flags.solver_file import load_solver_file

        compiled, rig = load_solver_file(solver, calib, options, source.size)
        solve, devices, options = compiled.from_time_map, [], compiled.options
    else:
        rig = calib.load(source.size)
    rig = dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, **timing))
    if not solver:
        solve, devices = make_solver(rig, **options), jax.local_devices()

    near, far = options.get("depth_range", Options.depth_range)
    check = functools.partial(
        check_rig_fits_scan, rig, depth_range=(near, far), name=str(calib.path or solver)
    )
    video_rate_hz = rig.timing.rate_hz / average / (scans.step or 1)
    pause_s = 0.5 if sys.stderr.isatty() else 10  # a log file needs fewer lines of progress
    with (
        ResultWriter(folder, rig, kinds, colour_range, video_rate_hz) as writer,
        tqdm(total=1.0, bar_format=_BAR, delay=pause_s, miniters=0, mininterval=pause_s, leave=False) as bar,
    ):

        def show_progress() -> None:
            bar.set_postfix_str(f"{writer.scans} written", refresh=False)
            bar.update(min(source.progress, 1.0) - bar.n)

        # A rig with a response waits for the further events anyway, so its points get their greys too.
        maps = source.time_maps(rig, with_reflectance="reflectance" in kinds or bool(rig.timing.response))
        write_depth(maps, solve, writer, devices=devices, check=check, average=average, on_scan=show_progress)

    if not writer.scans_with_depth:
        warnings.warn(
            f"{path} gave no depth. Check that the laser lights the scene, between {near:g} and {far:g} m.",
            EslWarning,
            stacklevel=1,
        )
    click.echo(writer.summary())

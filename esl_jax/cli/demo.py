"""`esl demo`: the whole path, from events to depth files, on a simulated scene."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from esl_jax.cli.flags.output import save_option
from esl_jax.cli.flags.solver import solver_options
from esl_jax.core.options import Options
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.results.output_folder import DEMO_NOTE, OutputFolder

_SCENE, _SCANS = "still-life", 4
_TIMED_RUNS, _TIMED_SECONDS = 30, 2.0
_NOTE = b"`esl demo` made these results from a simulated scene. Its next run replaces them.\n"


@click.command()
@click.option(
    "--out", type=click.Path(path_type=Path), default="esl-demo", metavar="DIR", help="[default: esl-demo]"
)
@click.option("--overwrite", is_flag=True, help="Delete results in DIR even if they are not the demo's.")
@save_option
@solver_options
def command(out: Path, overwrite: bool, save: set[str], options: dict[str, Any]) -> None:
    """Scan a simulated scene, and print accuracy and speed."""
    import jax
    import numpy as np

    from esl_jax.batch.sharding import solve_all
    from esl_jax.device.sync import find_sweeps
    from esl_jax.evaluate.metrics import scan_noise, score
    from esl_jax.formats.results.setup import describe_setup
    from esl_jax.formats.results.writer import ResultWriter, Stamp
    from esl_jax.rigs.document import rig_to_document
    from esl_jax.rigs.files import demo_rig, describe_rig
    from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans
    from esl_jax.solvers import stream_solver

    folder = OutputFolder(out, overwrite or (out / DEMO_NOTE).is_file())
    rig = demo_rig()
    click.echo(f"Rig demo: {describe_rig(rig)}", err=True)
    click.echo(f"Simulating {_SCANS} scans of a still life, with a model of a Gen3. No hardware is used.")
    simulated = list(simulate_scans(rig, make_scene(_SCENE, rig), _SCANS, sensor=PhysicalSensor.gen3()))
    sweeps = find_sweeps((scan.chunk for scan in simulated), rig.camera.width, rig.camera.height, rig.timing)
    maps = [(Stamp(n, sweep.start_us, sweep.sweep_us), sweep.time_map()) for n, sweep in enumerate(sweeps)]
    solve = stream_solver(rig, Options(**options))
    results = list(solve_all(solve, maps))

    write_atomically(folder.file(DEMO_NOTE), _NOTE)
    with ResultWriter(
        folder, rig, save | {"npy"}, about=describe_setup(rig_to_document(rig), options)
    ) as writer:
        for stamp, scan in results:
            writer.write(stamp, scan)

    depth = np.concatenate([scan.depth for _, scan in results])
    accuracy = score(depth, np.concatenate([simulated[0].depth] * len(results)))  # the scene stands still
    click.echo(
        f"Accuracy against the simulated truth: median error {1e3 * accuracy.median_error_m:.2f} mm, "
        f"RMSE {1e3 * accuracy.rmse_m:.1f} mm, fill rate {accuracy.fill_rate:.3f}"
    )
    click.echo(f"Noise from scan to scan: {1e3 * scan_noise([scan.depth for _, scan in results]):.2f} mm")
    seconds = _median_seconds(lambda: jax.block_until_ready(solve(maps[0][1])))
    speed = f"{1e3 * seconds:.1f} ms a scan, or {1 / seconds:.0f} scans/s"
    click.echo(f"Speed of the solver ({jax.default_backend()}): {speed}")
    click.echo(writer.summary())


def _median_seconds(run: Callable[[], Any]) -> float:
    seconds: list[float] = []
    while len(seconds) < _TIMED_RUNS and sum(seconds) < _TIMED_SECONDS:
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)

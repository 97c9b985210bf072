"""The whole path, from events to depth files, on a simulated scene."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esl_jax.batch.sharding import solve_all
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.device.sync import find_sweeps
from esl_jax.evaluate.meters import side_by_side
from esl_jax.evaluate.metrics import scan_noise, score
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.results.output_folder import DEMO_NOTE, OutputFolder
from esl_jax.formats.results.setup import describe_setup
from esl_jax.formats.results.writer import ResultWriter, Stamp
from esl_jax.rigs.document import rig_to_document
from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans
from esl_jax.solvers import stream_solver

_SCENE, _SCANS = "still-life", 4
_SLOW_METHODS = ("search", "sgm")  # they are timed over fewer calls
_NOTE = b"`esl demo` made these results from a simulated scene. Its next run replaces them.\n"


def run_demo(
    folder: OutputFolder, rig: Rig, save: set[str], options: dict[str, Any], say: Callable[[str], None]
) -> None:
    """Write depth and the kinds in `save` to the folder, and `say` how accurate and fast the solver was."""
    say(f"Simulating {_SCANS} scans of a still life, with a model of a Gen3. No hardware is used.")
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
    say(
        f"Accuracy against the simulated truth: median error {1e3 * accuracy.median_error_m:.2f} mm, "
        f"RMSE {1e3 * accuracy.rmse_m:.1f} mm, fill rate {accuracy.fill_rate:.3f}"
    )
    say(f"Noise from scan to scan: {1e3 * scan_noise([scan.depth for _, scan in results]):.2f} mm")
    rounds = 1 if options.get("method") in _SLOW_METHODS else 6
    ms = side_by_side({"solver": lambda: jax.block_until_ready(solve(maps[0][1]))}, rounds)["solver"]
    speed = f"{ms:.1f} ms a scan, or {1e3 / ms:.0f} scans/s"
    say(f"Speed of the solver ({jax.default_backend()}): {speed}")
    say(writer.summary())

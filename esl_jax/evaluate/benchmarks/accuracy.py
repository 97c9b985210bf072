"""The default solver against the table lookup, from simulated events through sync to depth."""

from collections.abc import Callable
from typing import Any

import numpy as np

from esl_jax.baselines.filters import LOOKUP_MEDIAN, plain_median
from esl_jax.baselines.lookup import make_lookup
from esl_jax.device.sync import find_sweeps
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.metrics import offset, scan_noise, score
from esl_jax.simulate import PhysicalSensor, Sensor, make_scene, simulate_scans
from esl_jax.solvers import make_solver

_SCENES = ("wall", "chart", "statue", "still-life", "slats", "floor", "room")


def run(quick: bool = False) -> dict[str, Any]:
    """Six scans a scene, on the Gen3 preset and on the simple sensor. Every method gets the same time maps.

    Errors are against the exact depth, so they include those of sync. Noise is from scan to scan.
    """
    rig = demo_rig_with_sensor(*((160, 120) if quick else (640, 480)))
    solve, lookup = make_solver(rig), make_lookup(rig)
    methods: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "esl": lambda time_map: np.asarray(solve(time_map).depth),
        "lookup": lookup,
        "lookup with a median": lambda time_map: lookup(plain_median(time_map, LOOKUP_MEDIAN)),
    }
    gen3 = PhysicalSensor.gen3(spot_px=PhysicalSensor.spot_px * rig.camera.width / 640)
    sensors: dict[str, Sensor | PhysicalSensor] = {"gen3": gen3, "simple": Sensor()}
    results: dict[str, dict[str, Any]] = {name: {} for name in sensors}
    for name, sensor in sensors.items():
        for scene in _SCENES[:1] if quick else _SCENES:
            scans = list(simulate_scans(rig, make_scene(scene, rig), 6, sensor=sensor, seed=100))
            sweeps = find_sweeps(
                (scan.chunk for scan in scans), rig.camera.width, rig.camera.height, rig.timing
            )
            maps = [sweep.time_map() for sweep in sweeps]
            results[name][scene] = {
                method: _figures(np.stack([find(each) for each in maps]), scans[0].depth)
                for method, find in methods.items()
            }
    return results


def _figures(depths: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    depth, truths = np.concatenate(depths), np.tile(truth, (len(depths), 1))
    figures = score(depth, truths)
    return {
        "median_mm": 1e3 * figures.median_error_m,
        "offset_mm": 1e3 * offset(depth, truths),
        "noise_mm": 1e3 * scan_noise(depths),
        "rmse_mm": 1e3 * figures.rmse_m,
        "fill_rate": figures.fill_rate,
    }

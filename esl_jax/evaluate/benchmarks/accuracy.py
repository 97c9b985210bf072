"""The default solver against the table lookup, on simulated scenes with exact depth."""

from typing import Any

import numpy as np

from esl_jax.baselines.lookup import make_lookup
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.metrics import score
from esl_jax.simulate import make_scene, simulate_scans
from esl_jax.solvers import make_solver

_SCENES = ("still-life", "slats", "floor", "room", "wall")


def run(quick: bool = False) -> dict[str, Any]:
    """Means over five scans a scene. Missing pixels are left out of the RMSE, and lower the fill rate.

    Published time maps keep each pixel's last event; this package keeps the first when it reads events.
    """
    rig = demo_rig_with_sensor(*((160, 120) if quick else (640, 480)))
    solve, lookup = make_solver(rig), make_lookup(rig)
    results: dict[str, dict[str, Any]] = {"last_event": {}, "first_event": {}}
    for name in _SCENES:
        scans = list(simulate_scans(rig, make_scene(name, rig), 1 if quick else 5, seed=100))
        for keep in ("last", "first"):
            rows = []
            for scan in scans:
                result, theirs = solve(scan.time_map(keep)), score(lookup(scan.time_map(keep)), scan.depth)
                ours = score(result.depth, scan.depth, result.sigma)
                rows.append(
                    {
                        "rmse_mm": 1e3 * ours.rmse_m,
                        "lookup_rmse_mm": 1e3 * theirs.rmse_m,
                        "median_mm": 1e3 * ours.median_error_m,
                        "lookup_median_mm": 1e3 * theirs.median_error_m,
                        "fill_rate": ours.fill_rate,
                        "lookup_fill_rate": theirs.fill_rate,
                        "within_two_sigma": ours.within_two_sigma,
                    }
                )
            means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
            results[f"{keep}_event"][name] = {
                **means,
                "rmse_reduction": 1 - means["rmse_mm"] / means["lookup_rmse_mm"],
            }
    for scenes in results.values():
        scenes["mean_rmse_reduction"] = float(np.mean([row["rmse_reduction"] for row in scenes.values()]))
    return results

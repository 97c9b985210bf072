"""Compiled solvers beside the jitted one, and how quickly a native one starts."""

import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.meters import side_by_side
from esl_jax.export import export_solver, load_solver
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.simulate import make_scene, simulate_scans
from esl_jax.solvers import make_solver

# The board's path: a recording, sync and the native solver, up to the first scan's depth.
_FIRST_DEPTH = """
import json, sys, time
from esl_jax.device import open_source, scan
from esl_jax.evaluate.meters import peak_bytes
from esl_jax.export import load_solver

with scan(open_source(sys.argv[2], speed=0), load_solver(sys.argv[1])) as scanner:
    assert next(iter(scanner)).valid.any() and "jax" not in sys.modules
    done_s, peak = time.time(), peak_bytes()
print(json.dumps([done_s, peak]))
"""


def run(quick: bool = False) -> dict[str, Any]:
    """640x480 and W=7, from a NumPy time map to results in host memory."""
    rig = demo_rig_with_sensor(*((160, 120) if quick else (640, 480)))
    scans = list(simulate_scans(rig, make_scene("still-life", rig), 10))
    time_map, solve = scans[0].time_map(), make_solver(rig)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        contenders = {"jitted": lambda: jax.block_until_ready(solve(time_map))}
        for target in ("jax", "host"):
            export_solver(rig, folder / target, target)
            contenders[target] = functools.partial(load_solver(folder / target), time_map)
        ms = side_by_side(contenders, 1 if quick else 40)
        with RawWriter(folder / "scans.raw", rig.camera.width, rig.camera.height) as writer:
            for scan in scans:
                writer.write(scan.chunk)
        starts = [_first_depth(folder / "host", folder / "scans.raw") for _ in range(1 if quick else 5)]
    start_s, peak_mb = np.median(starts, axis=0).tolist()
    return {
        "ms": ms,
        "host_over_jitted": ms["host"] / ms["jitted"],
        "host_scans_per_s": 1e3 / ms["host"],
        "start_to_first_depth_s": start_s,
        "start_peak_memory_mb": peak_mb,
    }


def _first_depth(solver: Path, recording: Path) -> tuple[float, float]:
    started_s = time.time()
    result = subprocess.run(
        [sys.executable, "-c", _FIRST_DEPTH, solver, recording], stdout=subprocess.PIPE, check=True
    )
    done_s, peak_bytes = json.loads(result.stdout)
    return done_s - started_s, peak_bytes / 1e6

"""Each stage and method beside the table lookup, on a simulated still life."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from esl_jax.baselines.lookup import make_lookup
from esl_jax.core.depth.filters import postprocess
from esl_jax.core.depth.time_map import events_to_time_map
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import FILTERS, METHODS
from esl_jax.device.sync import find_sweeps
from esl_jax.device.sync.sweep import Sweep
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.meters import side_by_side
from esl_jax.simulate import make_scene, simulate_scans
from esl_jax.solvers import make_event_solver, make_solver

_SLOW_METHODS = ("search", "sgm")
_FIRST_SCAN = """
import time, jax, numpy, esl_jax.solvers
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor

rig, started = demo_rig_with_sensor({0}, {1}), time.perf_counter()
jax.block_until_ready(esl_jax.make_solver(rig)(numpy.zeros(({1}, {0}), numpy.float32)))
print(time.perf_counter() - started)
"""


def run(quick: bool = False) -> dict[str, Any]:
    """Median times at 640x480 and W=7, unless named otherwise, from NumPy input to results in memory."""
    sizes = [(80, 60), (160, 120)] if quick else [(640, 480), (320, 240), (1280, 720), (1280, 960)]
    rounds, rig = 1 if quick else 60, demo_rig_with_sensor(*sizes[0])
    sweep = _sweep(rig)
    time_map, shape = sweep.time_map(), (sweep.height, sweep.width)

    fast: dict[str, Callable[[], Any]] = {"lookup": functools.partial(make_lookup(rig), time_map)}
    slow: dict[str, Callable[[], Any]] = {}
    for method in METHODS:
        (slow if method in _SLOW_METHODS else fast)[method] = _call(make_solver(rig, method), time_map)
    for window in () if quick else (3, 15):
        fast[f"esl, W={window}"] = _call(make_solver(rig, window=window), time_map)
    fast["esl, from events"] = _call(make_event_solver(rig), sweep.pixel, sweep.phase)
    to_map = jax.jit(functools.partial(events_to_time_map, shape=shape))
    fast["events to time map"] = _call(to_map, sweep.pixel, sweep.phase)
    for name in FILTERS:
        apply = jax.jit(lambda scan, name=name: postprocess(scan, (name,)))
        fast[f"filter {name}"] = _call(apply, fast["esl"]())
    ms = side_by_side(fast, rounds) | side_by_side(slow, 1)

    by_size = {_name(sizes[0]): fast["esl"]}
    for size in sizes[1:]:
        other = demo_rig_with_sensor(*size)
        by_size[_name(size)] = _call(make_solver(other), _sweep(other).time_map())
    size_ms = side_by_side(by_size, rounds)

    with tempfile.TemporaryDirectory() as cache:
        cold_s, cached_s = (_first_scan_s(sizes[0], cache) for _ in range(2))
    return {
        "lit_pixels": int(np.isfinite(time_map).sum()),
        "ms": ms,
        "esl_over_lookup": ms["esl"] / ms["lookup"],
        "ms_by_sensor": size_ms,
        "ns_a_pixel_by_sensor": {_name(size): 1e6 * size_ms[_name(size)] / np.prod(size) for size in sizes},
        "compile_s": cold_s,
        "compile_cached_s": cached_s,
    }


def _name(size: tuple[int, int]) -> str:
    return f"{size[0]}x{size[1]}"


def _call(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(function(*arguments))


def _sweep(rig: Rig) -> Sweep:
    chunks = (scan.chunk for scan in simulate_scans(rig, make_scene("still-life", rig), 3))
    return next(find_sweeps(chunks, rig.camera.width, rig.camera.height, rig.timing))


def _first_scan_s(size: tuple[int, int], cache: str) -> float:
    """From `make_solver` to the first result in a new process, with a compilation cache as `esl` sets it."""
    settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05"}
    command = [sys.executable, "-c", _FIRST_SCAN.format(*size)]
    return float(subprocess.check_output(command, env=os.environ | settings))

"""The scanning loop on a RAW file that is decoded and replayed at its true speed, over and over."""

import dataclasses
import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.device.live.loop import Scanner, Step
from esl_jax.device.live.session import Plan
from esl_jax.device.live.session import run as run_session
from esl_jax.device.sources.replay import Replay, cycle
from esl_jax.device.sync import find_sweeps
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.meters import resident_bytes
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.results.stream import TimedScan
from esl_jax.rigs.files import demo_rig
from esl_jax.simulate import Sensor, make_scene, simulate_scans
from esl_jax.solvers import make_solver

_EVENTS_PER_PIXEL_S = 10e6 / (640 * 480)
_COMPARED_SCANS = 24
_COMPILED = "/jax/core/compile/backend_compile_duration"


def run(quick: bool = False, seconds: float = 10) -> dict[str, Any]:
    """640x480, 10 million events/s, W=7. `seconds=600` is the soak. `quick` is small and not paced.

    Latency runs from the moment at which the laser finished a sweep, on the replay's clock, to depth in host
    memory. It includes sync's wait for the last events, the queue and the solver. The burst of scans
    that follows locking is reported apart, as `held`.
    """
    rig, lap = (demo_rig_with_sensor(320, 240), 3) if quick else (demo_rig(), 30)
    size, compilations = (rig.camera.width, rig.camera.height), list[str]()

    def count(event: str, duration_secs: float, **_: Any) -> None:
        compilations.extend([event] * (event == _COMPILED))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lap.raw"
        _write_lap(path, rig, lap)
        recording = open_events(path)

        def endless() -> Iterator[Chunk]:
            return cycle(recording.chunks, lap * 1e6 / rig.timing.rate_hz)

        jax.monitoring.register_event_duration_secs_listener(count)
        try:
            step, watcher = Step.jitted(rig, window=7), _Watcher()
            compiled_before = len(compilations)
            with Replay(endless(), *size, "the benchmark", speed=0 if quick else 1) as source:
                plan = Plan(scans=12) if quick else Plan(seconds=seconds)
                stats = run_session(Scanner(source, step), plan, [watcher])
        finally:
            jax.monitoring.unregister_event_duration_listener(count)
        agreement = _agreement(rig, endless(), watcher.scans)

    settled = watcher.memory_mb[len(watcher.memory_mb) // 5 :]
    tenth = max(len(settled) // 8, 1)
    shown = ("scans", "dropped", "held", "held_latency_ms_max", "events_per_s", "coverage", "solve_ms_p50")
    return {
        "scans_per_s": stats["rate_hz"],
        **{key: stats[key] for key in (*shown, "latency_ms_p50", "latency_ms_p99", "latency_ms_max")},
        "waited_for_decoder_s": source.waited_s,
        "compilations_before": compiled_before,
        "compilations_while_scanning": len(compilations) - compiled_before,
        "memory_mb": [round(mb, 1) for mb in watcher.memory_mb[:: max(len(watcher.memory_mb) // 10, 1)]],
        "memory_growth_mb": float(np.median(settled[-tenth:]) - np.median(settled[:tenth])),
        **agreement,
    }


class _Watcher:
    """Keeps the first scans, and notes the resident memory twice a second."""

    def __init__(self) -> None:
        self.scans: dict[int, TimedScan] = {}
        self.memory_mb: list[float] = []
        self._next_s = 0.0

    def __call__(self, scan: TimedScan | None) -> bool:
        if scan is not None and len(self.scans) < _COMPARED_SCANS:
            self.scans[scan.t_us] = scan
        if time.monotonic() > self._next_s:
            self._next_s = time.monotonic() + 0.5
            self.memory_mb.append(resident_bytes() / 1e6)
        return True


def _write_lap(path: Path, rig: Rig, scans: int) -> None:
    """The share of OFF events sets the rate. The ON events, which cost the most, are the sensor's usual."""
    scene, sensor, size = make_scene("still-life", rig), Sensor(), (rig.camera.width, rig.camera.height)
    trial = list(simulate_scans(rig, scene, 2))[1]
    missing = 1.005 * _EVENTS_PER_PIXEL_S * size[0] * size[1] / rig.timing.rate_hz - len(trial.chunk.events)
    more = missing / np.isfinite(trial.depth).sum() / (1 - sensor.dropout)
    sensor = dataclasses.replace(sensor, off_events=sensor.off_events + more)
    with RawWriter(path, *size) as writer:
        for scan in itertools.islice(simulate_scans(rig, scene, scans + 1, sensor=sensor), 1, None):
            writer.write(scan.chunk)  # only the first is not one period long


def _agreement(rig: Rig, chunks: Iterator[Chunk], live: dict[int, TimedScan]) -> dict[str, Any]:
    """Against the offline path: `find_sweeps` in the file's own chunks, and the time map's solver."""
    solve, same, either, worst_m = make_solver(rig, window=7), 0, 0, 0.0
    waiting = sorted(live)
    for sweep in find_sweeps(chunks, rig.camera.width, rig.camera.height, rig.timing):
        if not waiting:
            break
        if waiting[0] < sweep.end_us:
            ours, theirs = live[waiting.pop(0)].depth, np.asarray(solve(sweep.time_map()).depth)
            apart_m = np.abs(ours - theirs)
            same += int((apart_m <= 1e-4).sum())
            either += int((np.isfinite(ours) | np.isfinite(theirs)).sum())
            worst_m = max(worst_m, float(apart_m.max(initial=0, where=np.isfinite(apart_m))))
    return {
        "offline_scans_compared": len(live),
        "offline_within_0.1mm_share": same / max(either, 1),
        "offline_largest_difference_mm": worst_m * 1e3,
    }

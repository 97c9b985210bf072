"""How fast recordings are decoded, synchronised and turned into depth files, and in how much memory."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.device.sync import find_sweeps
from esl_jax.evaluate.meters import side_by_side
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.formats.events.recording import open_events
from esl_jax.rigs.files import demo_rig
from esl_jax.simulate import make_scene, simulate_scans

_EVENTS_PER_S = 10_000_000
_LOOP_SCANS = 3  # at 60 Hz they last a whole number of microseconds, so they can be repeated exactly

_MEASURED_ESL = """
import atexit, sys
from esl_jax.cli.main import main
from esl_jax.evaluate.meters import peak_bytes

atexit.register(lambda: print(peak_bytes()))
main(sys.argv[1:])
"""


def run(quick: bool = False) -> dict[str, float]:
    """A full run needs 1.3 GB in the temporary folder. Rates are medians, with the file in the page cache.

    `depth_time_ratio_*` is the time that `esl depth` takes over the recording's own duration: for the long
    recording with start-up (and a warm compilation cache), and without it, from the long less the short one.
    """
    rig, (short, long), repeats = demo_rig(), ((2, 4) if quick else (20, 200)), 1 if quick else 5
    loop, loop_s = _loop(rig), _LOOP_SCANS / rig.timing.rate_hz
    results = {"recording_mevents_per_s": len(loop) / loop_s / 1e6}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for encoding in ("evt2", "evt3"):
            started = time.perf_counter()
            path = _record(folder / f"{encoding}.raw", rig, loop, short, encoding)
            million = short * len(loop) / 1e6
            results[f"{encoding}_write_mevents_per_s"] = million / (time.perf_counter() - started)
            decode_s, with_sync_s = _reading_times(path, rig, short * _LOOP_SCANS, repeats)
            results[f"{encoding}_decode_mevents_per_s"] = million / decode_s
            results[f"{encoding}_decode_and_sync_mevents_per_s"] = million / with_sync_s
        cold_s, cold_mb = _depth(folder / "evt2.raw", short * _LOOP_SCANS)
        short_s, short_mb = (cold_s, cold_mb) if quick else _depth(folder / "evt2.raw", short * _LOOP_SCANS)
        long_s, long_mb = _depth(_record(folder / "long.raw", rig, loop, long, "evt2"), long * _LOOP_SCANS)
    return results | {
        "short_recording_s": short * loop_s,
        "long_recording_s": long * loop_s,
        "depth_short_first_run_s": cold_s,
        "depth_short_s": short_s,
        "depth_long_s": long_s,
        "depth_time_ratio_with_startup": long_s / (long * loop_s),
        "depth_time_ratio_without_startup": (long_s - short_s) / ((long - short) * loop_s),
        "peak_memory_first_run_mb": cold_mb,
        "peak_memory_short_mb": short_mb,
        "peak_memory_long_mb": long_mb,
    }


def _loop(rig: Rig) -> Events:
    """Simulated scans, thinned to the nominal rate by leaving out OFF events, which cost the least."""
    scans = simulate_scans(rig, make_scene("still-life", rig), _LOOP_SCANS)
    events = Events.concatenate([scan.chunk.events for scan in scans])
    surplus = max(len(events) - round(_EVENTS_PER_S * _LOOP_SCANS / rig.timing.rate_hz), 0)
    kept = np.ones(len(events), bool)
    kept[np.random.default_rng(0).permutation(np.flatnonzero(~events.on))[:surplus]] = False
    return events[kept]


def _record(path: Path, rig: Rig, loop: Events, loops: int, encoding: str) -> Path:
    loop_us = round(_LOOP_SCANS * 1e6 / rig.timing.rate_hz)
    with RawWriter(path, rig.camera.width, rig.camera.height, encoding) as writer:
        for number, start in itertools.product(range(loops), range(0, len(loop), 100_000)):
            part = loop[start : start + 100_000]
            writer.write(Chunk(Events(part.t_us + number * loop_us, part.x, part.y, part.on)))
    return path


def _reading_times(path: Path, rig: Rig, scans: int, repeats: int) -> tuple[float, float]:
    """Seconds for decoding alone, and with a sync that is told nothing but the nominal rate."""

    def decode() -> None:
        for _ in open_events(path).chunks():
            pass

    def decode_and_sync() -> None:
        sweeps = find_sweeps(open_events(path).chunks(), rig.camera.width, rig.camera.height)
        if (found := sum(len(sweep.pixel) > 0 and len(sweep.phase) > 0 for sweep in sweeps)) != scans:
            raise RuntimeError(f"Sync found {found} of {scans} scans, so its speed means nothing.")

    ms = side_by_side({"decode": decode, "both": decode_and_sync}, repeats, calls=1)
    return ms["decode"] / 1e3, ms["both"] / 1e3


def _depth(path: Path, scans: int) -> tuple[float, float]:
    """Seconds and peak megabytes of `esl depth` in a process of its own, with a cache beside the file."""
    out = path.parent / "depth"
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(path.parent / "cache")}
    arguments = [
        sys.executable,
        "-c",
        _MEASURED_ESL,
        "depth",
        str(path),
        "--calib",
        "demo",
        "--out",
        str(out),
    ]
    started = time.perf_counter()
    result = subprocess.run(arguments, env=environment, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - started
    written = len(list(out.glob("depth_*.npy")))
    if result.returncode or written != scans:
        raise RuntimeError(f"esl depth wrote {written} of {scans} scans:\n{result.stderr}")
    shutil.rmtree(out)
    return seconds, int(result.stdout.split()[-1]) / 1e6

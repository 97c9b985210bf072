"""The whole loop, from EVT3 words to depth: its cost beside the first release's, and its pace when live."""

import contextlib
import importlib.util
import io
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax import _compiled
from esl_jax.core.geometry.rig import Rig
from esl_jax.device.cost import measure_cost
from esl_jax.device.live.loop import Scanner, Step
from esl_jax.device.live.session import Plan
from esl_jax.device.live.session import run as run_session
from esl_jax.device.sources.replay import Replay, cycle
from esl_jax.errors import EslError
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.benchmarks._streams import RATES, write_stream
from esl_jax.export import export_solver, load_solver
from esl_jax.formats.events.recording import open_events

RELEASE = "d07c953"
# The nearest that an x86-64 comes to a board's NEON.
NARROW_VECTORS = {
    "XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
    "NUMBA_CPU_NAME": "x86-64-v2",
    "NUMBA_CPU_FEATURES": "",
}
_CHECKOUT = Path(__file__).parents[3]
_LIVE_FIGURES = ("rate_hz", "dropped", "latency_ms_p50", "latency_ms_p99", "solve_ms_p50")


def run(quick: bool = False, seconds: float = 10) -> dict[str, Any]:
    """`cpu_ms` is the processor time of a scan in `esl_jax.device.scan`, with all its threads on one core.

    The release comes from the clone's history, and is left out where there is none. The two take turns, and
    each figure is the median of its rounds. `live` replays the stream at its true speed on all cores.
    """
    results: dict[str, Any] = {"compiled_loops": _compiled.enable()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trees = {"now": _CHECKOUT} | ({} if quick else _release(folder / "release"))
        for size, million_per_s in ({(160, 120): 0.75} if quick else RATES).items():
            rig, path = demo_rig_with_sensor(*size), folder / f"{size[0]}.raw"
            length_us = write_stream(path, rig, million_per_s, 3 if quick else 10)
            steps = {"jitted": Step.jitted(rig)} | ({} if quick else _native(rig, path.with_suffix(".esl")))
            cost = measure_cost(path, steps["jitted"])
            figures = results["{}x{}".format(*size)] = {
                "events_per_s": cost.events_per_s,
                "stages_cpu_ms": {"decode": cost.decode_ms, "sync": cost.sync_ms, "solve": cost.solve_ms},
                "cpu_ms": _side_by_side(trees, path, size, {}, 1 if quick else 5),
            }
            if platform.machine() == "x86_64" and not quick:
                figures["cpu_ms_128_bit"] = _side_by_side(trees, path, size, NARROW_VECTORS, 5)
            plan = Plan(scans=12) if quick else Plan(seconds=seconds)
            figures["live"] = {kind: _live(path, length_us, step, plan) for kind, step in steps.items()}
    return results


def _release(folder: Path) -> dict[str, Path]:
    try:
        command = ["git", "-C", str(_CHECKOUT), "archive", RELEASE, "esl_jax", "calib/demo.yaml"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return {}
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return {"release": folder}


def _native(rig: Rig, path: Path) -> dict[str, Step]:
    if not (importlib.util.find_spec("iree") and importlib.util.find_spec("iree.compiler")):
        return {}
    export_solver(rig, path, "host")
    return {"native": Step.compiled(load_solver(path))}


def _side_by_side(
    trees: dict[str, Path], path: Path, size: tuple[int, int], settings: dict[str, str], rounds: int
) -> dict[str, float]:
    program = Path(__file__).with_name("_contender.py")
    command = [sys.executable, "-P", "-W", "ignore", str(program), str(path), *map(str, size)]
    environment = os.environ | settings | {"OPENBLAS_NUM_THREADS": "1"}
    times_ms: dict[str, list[float]] = {name: [] for name in trees}
    with contextlib.ExitStack() as stack:
        contenders = {
            name: stack.enter_context(
                subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=environment | {"PYTHONPATH": str(tree)},
                    bufsize=0,
                )
            )
            for name, tree in trees.items()
        }
        for _ in range(rounds + (rounds > 1)):  # the first warms up
            for name, contender in contenders.items():
                assert contender.stdin and contender.stdout
                contender.stdin.write(b"\n")
                if not (line := contender.stdout.readline()):
                    raise EslError(f"The loop of {trees[name]} failed, as shown above.")
                times_ms[name].append(float(line))
    figures = {name: float(np.median(times[-rounds:])) for name, times in times_ms.items()}
    return figures | ({"now_over_release": figures["now"] / figures["release"]} if "release" in trees else {})


def _live(path: Path, length_us: float, step: Step, plan: Plan) -> dict[str, Any]:
    size = step.intrinsics["width"], step.intrinsics["height"]
    endless = cycle(open_events(path).chunks, length_us)
    stolen_s = _stolen_s()
    with Replay(endless, *size, "the benchmark", speed=1 if plan.seconds else 0) as source:
        stats = run_session(Scanner(source, step), plan)
    delays = {"waited_for_decoder_s": source.waited_s, "stolen_by_host_s": _stolen_s() - stolen_s}
    return {key: stats[key] for key in _LIVE_FIGURES} | delays


def _stolen_s() -> float:
    """How long a virtual machine's cores have waited for their host. In a quiet run, that is little."""
    try:
        return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")
    except OSError:
        return 0.0

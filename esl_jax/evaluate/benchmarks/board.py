"""An estimate of the loop on two boards, from counts of instructions. It is no measurement of either.

It needs valgrind, and qemu-aarch64 with IREE's aarch64 runtime as .ci/run sets them up.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.device import find_sweeps
from esl_jax.errors import EslError
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.benchmarks._streams import RATES, write_stream
from esl_jax.evaluate.benchmarks.loop import NARROW_VECTORS
from esl_jax.export import export_solver
from esl_jax.export.container import read_container
from esl_jax.formats import open_events

_CLOCKS_GHZ = {"raspberry_pi_5": 2.4, "jetson_orin_nano": 1.5}
_INSTRUCTIONS_A_CYCLE = (2.5, 1.2)  # assumed: both cores decode four a cycle, and have two vector pipes
_FEW, _MANY = 12, 36  # scans; the difference leaves out starting and locking
_CAPTURE = """
import itertools, sys
from esl_jax import _compiled
from esl_jax.device import find_sweeps
from esl_jax.formats import open_events

recording = open_events(sys.argv[1])
_compiled.enable()
sweeps = find_sweeps(recording.chunks(), recording.width, recording.height)
for sweep in itertools.islice(sweeps, int(sys.argv[2])):
    sweep.time_map()
"""


def run(quick: bool = False) -> dict[str, Any]:
    """The solver is counted as aarch64 code. Decoding and sync are x86-64 code with 128-bit vectors."""
    runtime = os.environ.get("ESL_AARCH64_IREE_RUN_MODULE")
    if not (runtime and shutil.which("qemu-aarch64") and shutil.which("valgrind")):
        raise EslError(
            "This benchmark needs valgrind, qemu-aarch64 and ESL_AARCH64_IREE_RUN_MODULE. "
            "Install valgrind, and set up the others as .ci/run does."
        )
    results: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as name:
        for size, million_per_s in ({(160, 120): 0.75} if quick else RATES).items():
            rig, path = demo_rig_with_sensor(*size), Path(name) / f"{size[0]}.raw"
            write_stream(path, rig, million_per_s, laps=4)
            counts = {"capture": _count_capture(path), "solve": _count_solver(path, rig, runtime)}
            results["{}x{}".format(*size)] = {"million_instructions": counts} | {
                board: {
                    f"{stage}_core_ms": [round(count / ghz / pace, 1) for pace in _INSTRUCTIONS_A_CYCLE]
                    for stage, count in counts.items()
                }
                for board, ghz in _CLOCKS_GHZ.items()
            }
    return results


def _count_capture(recording: Path) -> float:
    """Millions a scan, from the words to the time map."""
    program = [sys.executable, "-W", "ignore", "-c", _CAPTURE, str(recording)]
    environment = os.environ | NARROW_VECTORS | {"OPENBLAS_NUM_THREADS": "1", "PYTHONHASHSEED": "0"}
    subprocess.run([*program, "1"], env=environment, check=True)  # fills numba's cache

    def count(scans: int) -> int:
        tool = [
            "valgrind",
            "--tool=cachegrind",
            "--cache-sim=no",
            f"--cachegrind-out-file={recording}.counts",
        ]
        subprocess.run([*tool, *program, str(scans)], env=environment, check=True, capture_output=True)
        return int(Path(f"{recording}.counts").read_text().rpartition("summary:")[2])

    return (count(_MANY) - count(_FEW)) / (_MANY - _FEW) / 1e6


def _count_solver(recording: Path, rig: Rig, runtime: str) -> float:
    """Millions a scan: a run of the module, less a run that only loads it."""
    solver, module, time_map = (recording.with_suffix(suffix) for suffix in (".esl", ".vmfb", ".npy"))
    export_solver(rig, solver, "aarch64", cpu="cortex-a76")
    module.write_bytes(read_container(solver)["module"])
    sweeps = find_sweeps(open_events(recording).chunks(), rig.camera.width, rig.camera.height)
    np.save(time_map, next(sweeps).time_map())
    command = [
        runtime,
        "--device=local-sync",
        f"--module={module}",
        f"--input=@{time_map}",
        *["--output="] * 4,
    ]
    (solved, status), (loaded, _) = (_emulated([*command, f"--function={name}"]) for name in ("main", "none"))
    if status:
        raise EslError(f"{runtime} cannot run the solver. Use the runtime of the compiler's version.")
    return (solved - loaded) / 1e6


def _emulated(command: list[str]) -> tuple[int, int]:
    """The instructions executed, and the exit status. qemu lists a block once, and names it at each run."""
    qemu = ["qemu-aarch64", "-cpu", "cortex-a76", "-L", "/usr/aarch64-linux-gnu", "-d", "in_asm,exec,nochain"]
    lengths: dict[int, int] = {}
    total, block = 0, None
    with subprocess.Popen([*qemu, *command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert process.stderr is not None
        for line in process.stderr:
            if line.startswith(b"Trace"):
                total += lengths[int(line.split(b"/")[1], 16)]
            elif line.startswith(b"IN:"):
                block = None
            elif listed := re.match(rb"0x([0-9a-f]+): ", line):
                if block is None:
                    block = int(listed[1], 16)
                    lengths[block] = 0
                lengths[block] += 1
    return total, process.returncode

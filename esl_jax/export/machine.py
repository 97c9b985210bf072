"""Whether this machine can run a native module. The wrong CPU would end the process without a word."""

import os
import platform
from pathlib import Path
from typing import Any

from esl_jax.errors import EslError

# The instruction sets that float32 code uses, by LLVM's name and by Linux's.
LINUX_CPU_FLAGS = {
    "sse4.1": "sse4_1",
    "sse4.2": "sse4_2",
    **{name: name for name in ("avx", "avx2", "fma", "bmi2", "avx512f", "avx512bw", "avx512dq", "avx512vl")},
    "avx512vbmi2": "avx512_vbmi2",
    "sve": "sve",
    "sve2": "sve2",
}


def architecture() -> str:
    name = platform.machine().lower()
    return {"arm64": "aarch64", "amd64": "x86_64"}.get(name, name)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_machine(target: dict[str, Any], path: Path) -> None:
    remedy = "Run it on the machine it was made for, or export it again for this one"
    if target["architecture"] != architecture():
        raise EslError(
            f"{path} holds code for {target['architecture']}, and this machine is {architecture()}. {remedy} "
            "with --target host."
        )
    flags = _cpu_flags()
    if flags and (lacking := sorted(set(target["cpu_flags"]) - flags)):
        raise EslError(
            f"{path} was compiled for a CPU with {', '.join(lacking)}, which this one lacks. "
            f"{remedy} with --cpu."
        )


def _cpu_flags() -> set[str]:
    """Empty where the system does not list them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return set()
    return {flag for line in lines if line.startswith(("flags", "Features")) for flag in line.split()[2:]}

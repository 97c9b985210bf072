"""Measures time and memory. It imports no JAX, so it can measure the board's path too."""

import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path


def side_by_side(
    contenders: Mapping[str, Callable[[], object]], rounds: int, calls: int = 5
) -> dict[str, float]:
    """Each one's median milliseconds a call. They take turns, so a busy machine disturbs them alike.

    Each is first called once, to compile and warm up.

    Args:
        rounds: how many turns each gets.
        calls: how many calls make a turn.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for call in contenders.values():
        call()
    for _ in range(rounds):
        for name, call in contenders.items():
            for _ in range(calls):
                started = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - started)
    return {name: 1e3 * statistics.median(seconds) for name, seconds in times.items()}


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # there, a child's ru_maxrss starts from its parent's
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS


def resident_bytes() -> int:
    if sys.platform == "linux":
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak_bytes()

"""What each stage of the loop costs on this machine. It needs no JAX, so a board can measure itself."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from esl_jax import _compiled
from esl_jax.device.live.loop import Step
from esl_jax.device.sync import Sync
from esl_jax.errors import EslError
from esl_jax.formats.events.recording import open_events

_FEWEST_SCANS, _MOST_SCANS = 12, 600  # after those that sync holds while it locks


class Cost(NamedTuple):
    """Milliseconds a scan. The first three are processor time, summed over all cores."""

    decode_ms: float
    sync_ms: float
    solve_ms: float  # with the making of the time map
    solve_wall_ms: float
    period_ms: float
    events_per_s: float
    scans: int

    @property
    def whole_ms(self) -> float:
        return self.decode_ms + self.sync_ms + self.solve_ms

    def describe(self, cores: int) -> list[str]:
        """Lines for people. Capture and solving have a thread each, and the solver spreads over the cores."""
        slowest_ms = max(self.decode_ms + self.sync_ms, self.solve_wall_ms, self.whole_ms / cores)
        rate = f"the projector's {1e3 / self.period_ms:.0f} scans/s"
        verdict = (
            f"This machine should keep up with {rate}, at {slowest_ms / self.period_ms:.0%} of its limit."
            if slowest_ms < self.period_ms
            else f"This machine will give at most {1e3 / slowest_ms:.0f} of {rate}."
        )
        on = f"{cores} cores" if cores > 1 else "one core"
        return [
            f"{self.scans} scans at {self.events_per_s / 1e6:.1f} million events/s. Processor time a scan:",
            f"  decode  {self.decode_ms:6.2f} ms",
            f"  sync    {self.sync_ms:6.2f} ms",
            f"  solve   {self.solve_ms:6.2f} ms, which take {self.solve_wall_ms:.2f} ms on {on}",
            f"  all     {self.whole_ms:6.2f} ms",
            verdict,
            *([] if _compiled.enable() else ["Installing numba would more than halve decoding and sync."]),
        ]


def measure_cost(path: Path, step: Step) -> Cost:
    """Take a recording through the stages, one after another. Locking is left out, as it happens once."""
    size = step.intrinsics["width"], step.intrinsics["height"]
    chunks, sync = open_events(path, size=size).chunks(), Sync(*size, step.timing, str(path))
    _compiled.enable()
    totals_s, scans, events, locked = np.zeros(4), 0, 0, False
    while scans < _MOST_SCANS:
        began_s = time.process_time()
        if (chunk := next(chunks, None)) is None:
            break
        decoded_s = time.process_time()
        sweeps = sync.push(chunk)
        synced_s, wall_s = time.process_time(), time.perf_counter()
        for sweep in sweeps:
            np.asarray(step.solve(sweep).depth)
        solve_s, wall_s = time.process_time() - synced_s, time.perf_counter() - wall_s
        if locked:
            totals_s += decoded_s - began_s, synced_s - decoded_s, solve_s, wall_s
            scans, events = scans + len(sweeps), events + len(chunk.events)
        locked |= bool(sweeps)
    if scans < _FEWEST_SCANS:
        raise EslError(f"{path} holds too few scans to measure. Give a second or more of a lit scene.")
    rate_hz = sync.status.rate_hz or step.timing.rate_hz
    decode_ms, sync_ms, solve_ms, wall_ms = (1e3 * totals_s / scans).tolist()
    return Cost(decode_ms, sync_ms, solve_ms, wall_ms, 1e3 / rate_hz, events / scans * rate_hz, scans)

"""What sync knows, and what it doubts."""

import warnings
from dataclasses import dataclass

from esl_jax.errors import EslWarning

_SHIFTING_KINDS = ("offset", "faint", "grown", "trigger or motion")


@dataclass(frozen=True)
class SyncStatus:
    """Figures are None until the first lock, and keep their last value when the lock is lost."""

    locked: bool = False  # the last period held a sweep whose limits are known
    scans: int = 0
    relocks: int = 0
    rate_hz: float | None = None
    sweep_us: float | None = None
    jitter_us: float | None = None  # the spread of single timestamps
    uncertainty_us: float | None = None  # the standard deviation of the last sweep's limits
    source: str | None = None  # what placed the last sweep: edges, start, end, trigger, pixels or clock
    trigger: str = "none"  # or "locked" or "drifting"
    triggers_per_scan: int = 0
    trigger_latency_us: float | None = None
    doubts: tuple[str, ...] = ()  # one for each kind of warning so far
    offset_doubt: str | None = None  # the first of them that says that all depth may be shifted
    lead_us: float | None = None  # how long before the spot's centre pixels fire; 0 for a spot without width
    faulty_scans: int = 0  # those whose `Sweep.faults` name something
    stray_events: int = 0  # dropped for their timestamps
    clock_step_us: float | None = None  # of a coarse clock

    @property
    def duty(self) -> float | None:
        """The share of the period that the sweep takes."""
        return self.rate_hz * self.sweep_us * 1e-6 if self.rate_hz and self.sweep_us else None


class Doubts:
    """Warns once of each kind of doubt, so that a long run does not flood the log."""

    def __init__(self, name: str) -> None:
        self.prefix = f"{name}: " if name else ""
        self.said: dict[str, str] = {}

    @property
    def about_offset(self) -> str | None:
        return next((message for kind, message in self.said.items() if kind in _SHIFTING_KINDS), None)

    def warn(self, kind: str, message: str) -> None:
        if kind not in self.said:
            self.said[kind] = message
            self.tell(message)

    def tell(self, message: str) -> None:
        warnings.warn(self.prefix + message, EslWarning, stacklevel=3)

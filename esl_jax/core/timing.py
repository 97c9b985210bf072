"""What is known about the projector's clock. It needs no JAX, so that sync runs on a board."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    """None marks a figure that was never measured: sync then finds it from the events."""

    rate_hz: float = 60.0  # nominal scans a second
    sweep_us: float | None = None  # from the first lit line to the last
    trigger_latency_us: float | None = None  # from a trigger edge to the sweep's start, as the camera sees it
    trigger_edge: str = "rising"  # or "falling"
    lead_us: float | None = None  # how long before the spot's centre pixels fire; used when no burst is seen

    @property
    def typical_sweep_us(self) -> float:
        """The sweep's length if it is known, else what pocket laser projectors take: 78% of a period."""
        return self.sweep_us or 780_000 / self.rate_hz

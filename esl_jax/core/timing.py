"""What is known about the projector's clock and the pixels' delay. It needs no JAX, so it runs on a board."""

from dataclasses import dataclass

# What a pixel does after its first ON event of a sweep, which tells how bright it is: the time to its
# first OFF event, the time to its second ON event, and the number of its further ON events. Later OFF events
# are no cue: they follow the laser's contrast, so a curve of them is wrong at another distance.
OFF_CUES, ON_CUES = ("off_us",), ("repeat_us", "repeats")
CUES = (*OFF_CUES, *ON_CUES)


@dataclass(frozen=True)
class DelayCurve:
    """How late a pixel fires, against one of `CUES`: straight between the points, and level beyond them."""

    cue: str
    at: tuple[float, ...]  # rising values of the cue
    delay_us: tuple[float, ...]  # at each of them


Response = tuple[DelayCurve, ...]  # a pixel's delay is the sum of the curves


@dataclass(frozen=True)
class Timing:
    """None marks a figure that was never measured: sync then finds it from the events."""

    rate_hz: float = 60.0  # nominal scans a second
    sweep_us: float | None = None  # from the first lit line to the last
    trigger_latency_us: float | None = None  # from a trigger edge to the sweep's start, as the camera sees it
    trigger_edge: str = "rising"  # or "falling"
    lead_us: float | None = None  # how long before the spot's centre pixels fire; used when no burst is seen
    response: Response = ()  # from `esl calibrate response`; sync takes this delay out of every sweep

    @property
    def typical_sweep_us(self) -> float:
        """The sweep's length if it is known, else what pocket laser projectors take: 78% of a period."""
        return self.sweep_us or 780_000 / self.rate_hz

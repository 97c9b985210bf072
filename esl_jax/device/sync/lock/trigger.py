"""Whether a trigger line can still be trusted."""

import math

import numpy as np

from esl_jax.device.sync.light.pixels import Times
from esl_jax.device.sync.lock.pulses import Pulses
from esl_jax.device.sync.status import Doubts

_MOST_SLIP_US = 10.0
_QUICK_SLIP_US = 6.0  # a scan: more than two crystals differ by
_PROVEN_SCANS = 60


class Trigger:
    """Turns pulses into starts, until they are seen to drift against the laser."""

    def __init__(self, pulses: Pulses | None, latency_us: float | None, doubts: Doubts) -> None:
        self.pulses = pulses
        self.channel = pulses.channel if pulses else None
        self.per_scan = len(pulses.offsets_us) if pulses else 0
        self.error_us = pulses.spread_us + 0.5 if pulses else math.inf
        self.latency_us = latency_us
        self.state = "none" if latency_us is None else "locked"
        self._doubts = doubts
        self._slip_us = self._pixel_slip_us = 0.0
        self._agreed = self._quick = 0  # scans

    def start_us(self, pulses_us: Times, expected_us: float, reach_us: float) -> float | None:
        """The start that the nearest pulse gives. None if that pulse is missing."""
        if self.latency_us is None or not len(pulses_us):
            return None
        start_us = (
            float(pulses_us[np.abs(pulses_us + self.latency_us - expected_us).argmin()]) + self.latency_us
        )
        return start_us if abs(start_us - expected_us) < reach_us else None

    def compare(self, slip_us: float) -> None:
        """Take note that the laser started this much later than the trigger said."""
        self._agreed += 1
        self._slip_us += 0.25 * (min(max(slip_us, -40), 40) - self._slip_us)
        if abs(self._slip_us) > _MOST_SLIP_US + 2 * self.error_us:
            self.drop()

    def blames_motion(self, slip_us: float) -> bool:
        """Like `compare`, for a slip of the pixels, which a scene that moves as a whole causes too.

        A drift is slow and is there from the beginning. Anything else is put down to motion.
        """
        quick = abs(slip_us - self._pixel_slip_us) > _QUICK_SLIP_US
        self._quick = self._quick + 1 if quick else 0
        moved = quick or self._agreed > _PROVEN_SCANS
        self._pixel_slip_us = 0.0 if moved else slip_us
        if not moved:
            self.compare(slip_us)
        elif self._quick > 4 and self._agreed <= _PROVEN_SCANS:
            self._doubts.warn(
                "trigger or motion",
                "Either the whole scene moves or the trigger drifts against the laser, and no edge of the "
                "sweep is in view to tell. The trigger is followed. If the scene stood still, depth is "
                "shifted: take the trigger from the projector's own frame signal.",
            )
        return moved

    def drop(self) -> None:
        self.latency_us, self.state = None, "drifting"
        self._doubts.warn(
            "trigger",
            "The trigger drifts against the laser, so it is ignored and the laser is followed. "
            "To use it, take it from the projector's own frame signal.",
        )

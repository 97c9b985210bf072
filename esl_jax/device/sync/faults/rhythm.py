"""Counts the trigger pulses that are missing from their rhythm, and those that do not belong to it."""

import numpy as np

from esl_jax.device.sync.light.pixels import Times
from esl_jax.device.sync.lock.pulses import Pulses

REACH_US = 150.0  # how far from its place a pulse may come


class Rhythm:
    """Each pulse is expected where it last came in the period, so a trigger that slips is judged too."""

    def __init__(self, pulses: Pulses, from_us: float, start_us: float) -> None:
        """The offsets of `pulses` count from `from_us`. A sweep starts at `start_us`."""
        self._drift_us = pulses.drift_us
        self._offsets_us = pulses.offsets_us + (from_us - start_us)
        self._start_us, self._moved_us = start_us, np.inf

    def count(
        self, pulses_us: Times, start_us: float, period_us: float, from_us: float, until_us: float
    ) -> tuple[int, int]:
        """The missing and the extra pulses between two times. `pulses_us` must reach REACH_US beyond both."""
        periods = round((start_us - self._start_us) / period_us)
        self._start_us = start_us
        self._offsets_us = (self._offsets_us + periods * self._drift_us) % period_us
        due_us = start_us + self._offsets_us + (period_us + self._drift_us) * np.arange(-2, 2)[:, None]
        near_us = pulses_us[(pulses_us > from_us - REACH_US) & (pulses_us <= until_us + REACH_US)]
        near_us = np.append(np.sort(near_us), np.inf)
        after = np.searchsorted(near_us, due_us)
        nearest = np.where(np.abs(near_us[after - 1] - due_us) < near_us[after] - due_us, after - 1, after)
        late_us = near_us[nearest] - due_us
        came, judged = np.abs(late_us) < REACH_US, (due_us > from_us) & (due_us <= until_us)
        extra = (near_us > from_us) & (near_us <= until_us)
        extra[nearest[came]] = False
        missing = int((judged & ~came).sum())
        if (came & judged).any():
            self._offsets_us = self._offsets_us + 0.5 * late_us[came & judged].mean()
        elif missing and missing == extra.sum():  # if all move alike twice, that is their new place
            moved_us = near_us[extra][0] - due_us[judged].min()
            if abs(moved_us - self._moved_us) < REACH_US:
                self._offsets_us, missing, extra = self._offsets_us + moved_us, 0, extra[:0]
            self._moved_us = moved_us
        return missing, int(extra.sum())

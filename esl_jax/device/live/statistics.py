"""What the loop reports, kept in constant memory however long it runs."""

import collections
import math
import time
from typing import Any

import numpy as np

_LEAST_MS, _BIN_RATIO, _BINS = 0.01, 1.01, 1700  # up to four minutes
_RECENT_S = 1.0


class Durations:
    """A histogram. Its percentiles are rounded up, by at most 1%."""

    def __init__(self) -> None:
        self._counts = np.zeros(_BINS, np.int64)
        self._longest_ms = 0.0

    def add(self, ms: float) -> None:
        self._longest_ms = max(self._longest_ms, ms)
        self._counts[min(math.ceil(math.log(max(ms / _LEAST_MS, 1), _BIN_RATIO)), _BINS - 1)] += 1

    def percentile(self, percent: float) -> float | None:
        below = np.cumsum(self._counts)
        if below[-1] == 0:
            return None
        index = int(np.searchsorted(below, below[-1] * percent / 100))
        return round(min(_LEAST_MS * _BIN_RATIO**index, self._longest_ms), 3)


class Statistics:
    """One thread adds scans, and any may ask for the summary."""

    def __init__(self) -> None:
        self.scans = self._held = 0
        self._latency, self._held_latency, self._solve = Durations(), Durations(), Durations()
        self._image_share = self._first_s = self._last_s = 0.0
        self._dropped, self._dropped_s = 0, -math.inf
        self._recent_s: collections.deque[float] = collections.deque(maxlen=64)

    def add(self, latency_ms: float, solve_ms: float, image_share: float, dropped: int, held: bool) -> None:
        """Scans that sync held back while it locked come in a burst, and are kept out of rate and latency."""
        self._last_s = time.monotonic()
        if self.scans == self._held:
            self._first_s = self._last_s
        if dropped > self._dropped:
            self._dropped, self._dropped_s = dropped, self._last_s
        (self._held_latency if held else self._latency).add(latency_ms)
        self._solve.add(solve_ms)
        self._image_share += image_share
        if not held:
            self._recent_s.append(self._last_s)
        self._held += held
        self.scans += 1

    def summary(self) -> dict[str, Any]:
        now_s = time.monotonic()
        latency = self._latency if self.scans > self._held else self._held_latency
        recent_s = [t for t in self._recent_s.copy() if now_s - t < _RECENT_S]
        image_share = round(self._image_share / max(self.scans, 1), 4)
        return {
            "scans": self.scans,
            "held": self._held,
            "held_latency_ms_max": self._held_latency.percentile(100),
            "rate_hz": _rate(self.scans - self._held, self._last_s - self._first_s),
            "recent_rate_hz": _rate(len(recent_s), recent_s[-1] - recent_s[0]) if recent_s else 0.0,
            "latency_ms_p50": latency.percentile(50),
            "latency_ms_p99": latency.percentile(99),
            "latency_ms_max": latency.percentile(100),
            "solve_ms_p50": self._solve.percentile(50),
            "image_share": image_share,
            "coverage": image_share,  # its name in the first release
            "overloaded": now_s - self._dropped_s < _RECENT_S,
        }


def describe(stats: dict[str, Any], final: bool = False) -> list[str]:
    """The statistics as a few phrases for people."""
    state = "locked" if stats["locked"] else "looking for the projector"
    state = "OVERLOADED" if stats["overloaded"] else state
    phrases = [] if final else [state if stats["connected"] else "waiting for the camera"]
    phrases += [f"{stats['scans']} scans", f"{stats['dropped']} dropped"]
    if rate_hz := stats["rate_hz" if final else "recent_rate_hz"]:
        phrases.append(f"{rate_hz:.1f}/s")
    if stats["latency_ms_p50"] is not None:
        phrases += [
            f"latency {stats['latency_ms_p50']:.1f} ms (p99 {stats['latency_ms_p99']:.1f})",
            f"depth on {stats['image_share']:.0%} of the image",
        ]
    return [*phrases, f"{stats['events_per_s'] / 1e6:.1f} Mev/s"]


def _rate(count: int, span_s: float) -> float:
    return round((count - 1) / span_s, 3) if span_s > 0 else 0.0

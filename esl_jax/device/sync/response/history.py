"""The stream's recent events of both polarities, kept until their sweep is known."""

import collections
from typing import NamedTuple

import numpy as np

from esl_jax.device.sync.response.cues import WINDOW_US
from esl_jax.device.sync.sweep import Sweep
from esl_jax.events import Events
from esl_jax.limits import MAX_EVENTS_PER_SCAN

_PERIODS_KEPT = 48  # more than sync holds back while it locks
_MOST_EVENTS = 4 * MAX_EVENTS_PER_SCAN


class _Part(NamedTuple):
    events: Events
    low_us: int
    high_us: int
    age_us: float  # the stream's running time, which no stray timestamp can push far


class History:
    """It holds the caller's arrays, and copies nothing."""

    def __init__(self, period_us: float) -> None:
        self._period_us, self._count = period_us, 0
        self._parts: collections.deque[_Part] = collections.deque()

    def add(self, events: Events) -> None:
        if not len(events):
            return
        low_us, high_us, age_us = int(events.t_us.min()), int(events.t_us.max()), 0.0
        if self._parts:
            last = self._parts[-1]
            age_us = last.age_us + min(max(high_us - last.high_us, 0), self._period_us)
        self._parts.append(_Part(events, low_us, high_us, age_us))
        self._count += len(events)
        while self._count > _MOST_EVENTS or age_us - self._parts[0].age_us > _PERIODS_KEPT * self._period_us:
            self._drop(1)

    def clear(self) -> None:
        self._drop(len(self._parts))

    def take(self, sweep: Sweep, ended: bool) -> list[Events] | None:
        """The events from the sweep's start to a window after its end; None if more may come, unless `ended`.

        They end before the first event from outside that span that arrives after the sweep's own. So neither
        the chunks nor a stray timestamp in the sweep decide where. Events before the sweep are forgotten.
        """
        start_us, end_us = int(sweep.start_us), int(sweep.end_us)
        from_us, until_us = start_us - WINDOW_US, end_us + WINDOW_US
        parts = list(self._parts)
        first = next((n for n in range(len(parts)) if _last_in(parts[n], start_us, end_us) >= 0), None)
        if first is None:
            return []
        for number in reversed(range(len(parts))):
            if (index := _last_in(parts[number], start_us, end_us)) >= 0:
                break
        taken = [part.events for part in parts[:number] if part.low_us < until_us and part.high_us >= from_us]
        for part in parts[number:]:
            if part.high_us >= until_us or part.low_us < from_us:
                t_us = part.events.t_us[index:]
                if (outside := (t_us >= until_us) | (t_us < from_us)).any():
                    taken.append(part.events[: index + int(outside.argmax())])
                    break
            taken.append(part.events)
            index = 0
        else:
            if not ended:
                return None
        self._drop(first)
        return taken

    def _drop(self, parts: int) -> None:
        for _ in range(parts):
            self._count -= len(self._parts.popleft().events)


def _last_in(part: _Part, low_us: int, high_us: int) -> int:
    """The index of the part's last event within the limits, or -1."""
    if part.high_us < low_us or part.low_us > high_us:
        return -1
    if low_us <= part.low_us and part.high_us <= high_us:
        return len(part.events) - 1
    inside = np.flatnonzero((part.events.t_us >= low_us) & (part.events.t_us <= high_us))
    return int(inside[-1]) if len(inside) else -1

"""The ON events and trigger pulses that sync has not settled yet."""

import math

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync import loops
from esl_jax.device.sync.light.pixels import Pixels, Times
from esl_jax.events import Events, Triggers
from esl_jax.limits import MAX_EVENTS_PER_SCAN

_MOST_EVENTS = 4 * MAX_EVENTS_PER_SCAN
_MOST_PULSES = 1 << 20
_PULSE_MEMORY_US = 50_000  # a pulse may lead its sweep by up to a period
_WITNESSES = 5  # pulses on each side of a step back


class Backlog:
    """Times that go in are the camera's. Times that come out, and arguments, count from `zero_us`."""

    def __init__(self, width: int, rising: bool) -> None:
        self.zero_us = 0
        self._width, self._rising = np.int32(width), rising
        self._t_us, self._pixel = np.empty(1 << 18, np.int64), np.empty(1 << 18, np.int32)
        self._head = self._tail = self._latest_us = 0
        self._triggers, self._settled_us = Triggers.empty(), 0.0

    def add(self, events: Events, latest_us: int) -> None:
        """No event is later than `latest_us`."""
        room = _MOST_EVENTS - (self._tail - self._head)
        if len(events) > room:
            events = events[np.flatnonzero(events.on)[:room]]
        if self._tail + len(events) > len(self._pixel):
            self._make_room(len(events))
        self._latest_us = latest_us if self._head == self._tail else max(self._latest_us, latest_us)
        into = self._t_us[self._tail :], self._pixel[self._tail :]
        self._tail += _copy_on_events(events.t_us, events.x, events.y, events.on, self._width, *into)

    def add_triggers(self, triggers: Triggers) -> None:
        if len(triggers):
            wanted = triggers[triggers.rising == self._rising]
            self._triggers = Triggers.concatenate([self._triggers, wanted])[-_MOST_PULSES:]

    def before(self, until_us: float, from_us: int) -> tuple[Times, Pixels]:
        """The events before the first at or after `until_us`, with times counted from `from_us`.

        The pixels are no copy, and last only until events are added.
        """
        held = slice(self._head, self._index(until_us))
        return _since(self._t_us[held], self.zero_us + from_us), self._pixel[held]

    def pulses(self, until_us: float) -> tuple[Times, np.ndarray]:
        """Times and channels."""
        if not len(self._triggers):
            return np.empty(0), self._triggers.channel
        t_us = (self._triggers.t_us[: self._restart()] - self.zero_us).astype(float)
        due = np.flatnonzero((t_us < until_us) & (t_us > self._settled_us - _PULSE_MEMORY_US))
        return t_us[due], self._triggers.channel[due]

    def first_us(self) -> float:
        return int(self._t_us[self._head]) - self.zero_us if self._head < self._tail else math.inf

    def drop_before(self, until_us: float) -> None:
        self._head = self._index(until_us)
        if self._head == self._tail:
            self._head = self._tail = 0
        self._settled_us = max(self._settled_us, until_us)
        if len(self._triggers):
            t_us = self._triggers.t_us[: self._restart()] - self.zero_us
            # The last old pulses stay, since a restart shows only against them.
            old = np.flatnonzero(t_us < until_us - _PULSE_MEMORY_US)
            if len(old) > _WITNESSES:
                self._triggers = self._triggers[old[-_WITNESSES] :]

    def clear(self, now_us: int) -> None:
        """Keep only the pulses that came early for whatever follows: after now, or after time ran back."""
        self._head = self._tail = 0
        t_us, restart, self._settled_us = self._triggers.t_us, self._restart(), 0.0
        self._triggers = self._triggers[
            t_us > self.zero_us + now_us if restart is None else slice(restart, None)
        ]

    def _restart(self) -> int | None:
        """The first pulse after the clock began again. A stray pulse or two are outvoted."""
        t_us = self._triggers.t_us
        for back in np.flatnonzero(t_us[1:] < t_us[:-1] - _PULSE_MEMORY_US) + 1:
            before, after = np.sort(t_us[max(back - _WITNESSES, 0) : back]), np.sort(t_us[back:][:_WITNESSES])
            if after[len(after) // 2] < before[(len(before) - 1) // 2] and len(before) > 1:
                return int(back)
        return None

    def _index(self, until_us: float) -> int:
        if until_us <= self._latest_us - self.zero_us:
            limit_us = self.zero_us + math.ceil(until_us)
            for start in range(self._head, self._tail, 1 << 16):
                block = self._t_us[start : min(start + (1 << 16), self._tail)]
                if block.max() >= limit_us:
                    return start + int((block >= limit_us).argmax())
        return self._tail

    def _make_room(self, extra: int) -> None:
        count = self._tail - self._head
        size = max(min(2 * (count + extra), _MOST_EVENTS), 1 << 18)
        t_us, pixel = np.empty(size, np.int64), np.empty(size, np.int32)
        t_us[:count], pixel[:count] = (
            self._t_us[self._head : self._tail],
            self._pixel[self._head : self._tail],
        )
        self._t_us, self._pixel, self._head, self._tail = t_us, pixel, 0, count


@loops.copy_on_events.replaces
def _copy_on_events(
    t_us: NDArray[np.int64],
    x: NDArray[np.uint16],
    y: NDArray[np.uint16],
    on: NDArray[np.bool_],
    width: np.int32,
    to_us: NDArray[np.int64],
    to_pixel: Pixels,
) -> int:
    """Returns their count. The last two arrays have room for the OFF events too."""
    at = np.flatnonzero(on)
    pixel = y * width
    pixel += x
    if len(at) == len(on):
        to_us[: len(at)], to_pixel[: len(at)] = t_us, pixel
    else:
        t_us.take(at, out=to_us[: len(at)], mode="clip")  # the default mode would copy
        pixel.take(at, out=to_pixel[: len(at)], mode="clip")
    return len(at)


@loops.since.replaces
def _since(t_us: NDArray[np.int64], zero_us: int) -> Times:
    return np.subtract(t_us, zero_us, out=np.empty(len(t_us), np.float32), casting="unsafe")

"""Events and triggers to Prophesee's words. Each chunk restates the time and the row, so it stands alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee import evt2, evt3

_MOST_LATE_US = 100_000  # far above the disorder of any sensor's read-out
_LONGEST_GAP_US = 30 * 86_400 * 10**6


class _Clock:
    """Finds the upper time words that keep a reader's count of wraps right."""

    def __init__(self, low_bits: int, high_bits: int, wrap_fall: int) -> None:
        self._low_bits, self._high_bits, self._wrap_fall = low_bits, high_bits, wrap_fall
        self._high: int | None = None

    def stamp(self, t_us: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp], NDArray[np.int64]]:
        """The times (n,) as they can be stored, the items that upper words go before, and those words."""
        at, highs, periods = self._runs(t_us)
        reached = np.maximum.accumulate(periods)
        if (reached > periods).any():  # no word can step back across a wrap: such an item moves up to it
            wrap_us = reached[1:] << (self._low_bits + self._high_bits)
            earliest_us = np.repeat(wrap_us, np.diff(at, append=len(t_us)))
            self._refuse_if((earliest_us - t_us).max() > _MOST_LATE_US)
            t_us = np.maximum(t_us, earliest_us)
            at, highs, periods = self._runs(t_us)
        steps = np.diff(highs)
        self._refuse_if(steps.min() <= -self._wrap_fall or steps.max() > _LONGEST_GAP_US >> self._low_bits)
        self._high, largest = int(highs[-1]), (1 << self._high_bits) - 1
        # Prophesee's readers count a wrap only where the largest value is followed by zero.
        crossings = np.repeat(np.arange(len(at)), 2 * np.diff(periods))
        bridges = np.tile([largest, 0], len(crossings) // 2)
        return (
            t_us,
            np.insert(at, crossings, at[crossings]),
            np.insert(highs[1:] & largest, crossings, bridges),
        )

    def _runs(self, t_us: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.int64], NDArray[np.int64]]:
        """Where the upper bits change (m,), and their values and wraps (m + 1,), the earlier ones first."""
        high = t_us >> self._low_bits
        at = np.flatnonzero(_changes(high))
        highs = np.append(high[0] if self._high is None else self._high, high[at])
        return at, highs, highs >> self._high_bits

    @staticmethod
    def _refuse_if(jumped: Any) -> None:
        if jumped:
            raise EslError("the events' clock jumps further than a RAW file can express")


class Evt2Encoder:
    version, name, channels = "2.0", "EVT2", 32

    def __init__(self) -> None:
        self._clock = _Clock(evt2.LOW_BITS, evt2.HIGH_BITS, evt2.WRAP_FALL)

    def encode(self, chunk: Chunk) -> NDArray[Any]:
        events, triggers = chunk.events, chunk.triggers
        words = (
            events.on.astype(np.uint32) << 28 | events.x.astype(np.uint32) << 11 | events.y.astype(np.uint16)
        )
        edges = evt2.TRIGGER << 28 | triggers.channel.astype(np.uint32) << 8 | triggers.rising
        t_us, words = _merge(chunk, (events.t_us, triggers.t_us), (words, edges))
        t_us, at, highs = self._clock.stamp(t_us)
        words |= (t_us.astype(np.uint32) & 0x3F) << 22
        return np.insert(words, at, evt2.TIME_HIGH << 28 | highs).astype("<u4", copy=False)


class Evt21Encoder(Evt2Encoder):
    """One event a word, at a base that is a multiple of 32 as a sensor's are."""

    version, name = "2.1", "EVT21"

    def encode(self, chunk: Chunk) -> NDArray[Any]:
        heads = super().encode(chunk)
        is_event = (heads >> 29 == 0).astype(np.uint32)
        offset = (heads >> 11 & 0x1F) * is_event
        return np.column_stack([is_event << offset, heads - (offset << 11)]).astype("<u4", copy=False).ravel()


class Evt3Encoder:
    """Single events only: vectors would have to reorder them."""

    version, name, channels = "3.0", "EVT3", 16

    def __init__(self) -> None:
        self._clock = _Clock(evt3.LOW_BITS, evt3.HIGH_BITS, evt3.WRAP_FALL)

    def encode(self, chunk: Chunk) -> NDArray[Any]:
        events, triggers = chunk.events, chunk.triggers
        y = events.y.astype(np.uint16)
        words = evt3.EVENT << 12 | events.on.astype(np.uint16) << 11 | events.x.astype(np.uint16)
        edges = evt3.TRIGGER << 12 | triggers.channel.astype(np.uint16) << 8 | triggers.rising
        t_us, words, y, new_row = _merge(
            chunk, (events.t_us, triggers.t_us), (words, edges), (y, 0), (_changes(y), False)
        )
        t_us, at, highs = self._clock.stamp(t_us)
        slots = np.column_stack([evt3.TIME_LOW << 12 | t_us.astype(np.uint16) & 0xFFF, y, words])
        used = np.flatnonzero(np.column_stack([_changes(t_us), new_row, np.ones(len(y), bool)]))
        stream = np.insert(slots.ravel().take(used), used.searchsorted(3 * at), evt3.TIME_HIGH << 12 | highs)
        return stream.astype("<u2", copy=False)


def _changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    changed = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def _merge(chunk: Chunk, *pairs: tuple[NDArray[Any], Any]) -> list[NDArray[Any]]:
    """Each pair, of the events' values and the triggers', as one array in which both keep their order."""
    if not len(chunk.triggers):
        return [of_events for of_events, _ in pairs]
    at = np.maximum.accumulate(chunk.events.t_us.searchsorted(chunk.triggers.t_us))
    return [np.insert(of_events, at, of_triggers) for of_events, of_triggers in pairs]

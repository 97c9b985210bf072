"""Prophesee's EVT3. A 16-bit word has its type in bits 15-12, and most words only set state:

0     the row: y 10-0 (after type 1, a row of exposure measurements, no word is an event)
2     one event: x 10-0, polarity 11
3     the base of the vectors that follow: x 10-0, polarity 11
4, 5  a mask of 12 or 8 events from the base on, which then advances
6, 8  the time's lower and upper 12 bits
A     a trigger: channel 11-8, edge 0
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.prophesee import loops
from esl_jax.formats.events.prophesee.words import Counter, WordDecoder, fill, set_bits

ROW, OTHER_ROW, EVENT, BASE, VECTOR_12, VECTOR_8, TIME_LOW, TIME_HIGH, TRIGGER = 0, 1, 2, 3, 4, 5, 6, 8, 0xA
LOW_BITS, HIGH_BITS = 12, 12
WRAP_FALL = 1 << (HIGH_BITS - 1)
_NO_ROW = OTHER_ROW << 12
_NO_BASE = -(1 << 40)  # stays negative however far vectors advance it


class Evt3Decoder(WordDecoder):
    """Decodes a stream without its header. Coordinates are not checked against any sensor."""

    word = np.dtype("<u2")
    low_bits, _loop = LOW_BITS, loops.evt3

    def __init__(self) -> None:
        super().__init__(Counter(HIGH_BITS, WRAP_FALL))
        self._forget()

    def _forget(self) -> None:
        self._t_us, self._row = self._high.value << LOW_BITS, _NO_ROW
        self._base_x, self._base_on = _NO_BASE, False

    def _upper_times(self, words: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        at = np.flatnonzero(words >> 12 == TIME_HIGH)
        return at, words.take(at) & 0xFFF

    def _decode_block(self, words: NDArray[Any]) -> Chunk:
        if not self._high.started:
            start = int(np.argmax(np.append(words >> 12 == TIME_HIGH, True)))
            words = words[start:]
            self.skipped_words += start
        if done := self._run_loop(words, self._t_us & 0xFFF, self._row, self._base_x, self._base_on):
            chunk, (low_us, self._row, self._base_x, base_on) = done
            self._t_us, self._base_on = self._high.value << LOW_BITS | low_us, bool(base_on)
            return chunk
        kind = (words >> 12).astype(np.uint8)
        is_time, times_us, high_count = self._times(words, kind)
        is_row = kind <= OTHER_ROW
        rows = np.concatenate([np.array([self._row], np.uint16), words.take(np.flatnonzero(is_row))])
        self._row = int(rows[-1])

        # One running sum counts the time words in its upper half and the rows in its lower.
        seen = is_time.astype(np.uint32)
        seen <<= 16
        seen |= is_row
        np.cumsum(seen, out=seen)

        source, x, on = self._addresses(words, kind)
        state = seen.take(source)
        row = rows.take(state & 0xFFFF)
        events = Events(times_us.take(state >> 16), x, row & 0x7FF, on)
        if row.max(initial=0) >= _NO_ROW:
            events = events[row < _NO_ROW]

        edge_at = np.flatnonzero(kind == TRIGGER)
        edges = words[edge_at]
        self.skipped_words += int(np.count_nonzero(kind > TIME_LOW)) - high_count - len(edges)
        triggers = Triggers(
            times_us[seen[edge_at] >> 16], (edges & 1).astype(bool), (edges >> 8 & 0xF).astype(np.uint8)
        )
        return Chunk(events, triggers)

    def _times(
        self, words: NDArray[np.uint16], kind: NDArray[np.uint8]
    ) -> tuple[NDArray[np.bool_], NDArray[np.int64], int]:
        """Which words set the time, the time before them and after each, and the count of upper words."""
        high_at = np.flatnonzero(kind == TIME_HIGH)
        highs = self._high.extend(words.take(high_at) & 0xFFF)
        changed = np.flatnonzero(highs[1:] != highs[:-1])  # a repeated upper word leaves the lower bits be
        is_time = kind == TIME_LOW
        is_time[high_at[changed]] = True
        time_at = np.flatnonzero(is_time)
        starts = time_at.searchsorted(high_at[changed])
        lows = words.take(time_at) & 0xFFF
        lows[starts] = 0
        times_us = fill(np.append(highs[0], highs[changed + 1]) << LOW_BITS, starts + 1, len(lows) + 1)
        times_us[0] = self._t_us
        times_us[1:] += lows
        self._t_us = int(times_us[-1])
        return is_time, times_us, len(high_at)

    def _addresses(
        self, words: NDArray[np.uint16], kind: NDArray[np.uint8]
    ) -> tuple[NDArray[np.intp], NDArray[Any], NDArray[np.bool_]]:
        """For each event: the index of the word that holds it, its x and its polarity."""
        in_vector = (kind >= BASE) & (kind <= VECTOR_8)
        if not in_vector.any():
            source = np.flatnonzero(kind == EVENT)
            single = words.take(source)
            return source, single & 0x7FF, (single & 0x800) != 0
        vector_at = np.flatnonzero(in_vector)
        masks, vector_x, vector_on = self._vectors(words.take(vector_at))
        counts = (kind == EVENT).view(np.uint8)
        counts[vector_at] = np.bitwise_count(masks)
        source = np.flatnonzero(counts != 0)
        source = np.repeat(source, counts.take(source))
        holders = words.take(source)
        x, on = holders & 0x7FF, (holders & 0x800) != 0
        index, bit = set_bits(masks)
        slots = np.flatnonzero(holders >= BASE << 12)
        x[slots], on[slots] = np.minimum(vector_x.take(index) + bit, 0xFFFF), vector_on.take(index)
        return source, x, on

    def _vectors(
        self, words: NDArray[np.uint16]
    ) -> tuple[NDArray[np.uint16], NDArray[np.int64], NDArray[np.bool_]]:
        """For base and vector words (n,): the mask (0 for a base), the x of its first bit, the polarity."""
        kind = (words >> 12).astype(np.intp)
        steps = np.array([0, 0, 0, 0, 12, 8]).take(kind)
        travelled = np.cumsum(steps)
        base_at = np.flatnonzero(kind == BASE)
        bases = words.take(base_at)
        owner = np.cumsum(kind == BASE)
        end_x = np.append(self._base_x, (bases & 0x7FF) - travelled.take(base_at)).take(owner) + travelled
        on = np.append(self._base_on, (bases & 0x800) != 0).take(owner)
        self._base_x, self._base_on = int(end_x[-1]), bool(on[-1])
        masks = words & np.array([0, 0, 0, 0, 0xFFF, 0xFF], np.uint16).take(kind)
        masks[end_x < 0] = 0
        return masks, end_x - steps, on

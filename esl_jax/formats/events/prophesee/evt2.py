"""Prophesee's EVT2 and EVT2.1. A 32-bit word has its type in bits 31-28:

0, 1  an OFF or ON event: time 27-22, x 21-11, y 10-0
8     the time's upper 28 bits
A     a trigger: time 27-22, channel 12-8, edge 0

EVT2.1 pairs each such word with a 32-bit mask, whose bit i is an event at x + i.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.prophesee import loops
from esl_jax.formats.events.prophesee.words import Counter, WordDecoder, fill, set_bits

TIME_HIGH, TRIGGER = 0x8, 0xA
LOW_BITS, HIGH_BITS = 6, 28
WRAP_FALL = (1 << HIGH_BITS) - (1 << 20)  # nearly the whole range, so that a damaged word is not a wrap
_FIRST_NON_EVENT = 0x2 << 28


class Evt2Decoder(WordDecoder):
    word: ClassVar[np.dtype[Any]] = np.dtype("<u4")
    low_bits, _loop = LOW_BITS, loops.evt2

    def __init__(self) -> None:
        super().__init__(Counter(HIGH_BITS, WRAP_FALL))

    def _upper_times(self, words: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        at = np.flatnonzero(words >> 28 == TIME_HIGH)
        return at, words.take(at) & 0x0FFF_FFFF

    def _decode_block(self, words: NDArray[Any]) -> Chunk:
        return self._decode_words(words[self._untimed(words) :])

    def _untimed(self, words: NDArray[np.uint32]) -> int:
        """How many words come before the stream's first time word."""
        if self._high.started:
            return 0
        count = int(np.argmax(np.append(words >> 28 == TIME_HIGH, True)))
        self.skipped_words += count
        return count

    def _decode_words(self, words: NDArray[np.uint32]) -> Chunk:
        if done := self._run_loop(words):
            return done[0]
        is_event = words < _FIRST_NON_EVENT
        other_at = np.flatnonzero(~is_event)
        others = words.take(other_at)
        highs, triggers = (np.flatnonzero(others >> 28 == kind) for kind in (TIME_HIGH, TRIGGER))
        self.skipped_words += len(others) - len(highs) - len(triggers)
        base_us = self._high.extend(others[highs] & 0x0FFF_FFFF) << LOW_BITS

        events = words[is_event]
        t_us = fill(base_us, other_at[highs] - highs, len(events))
        upper = (events >> 22).astype(np.uint8)
        t_us += upper & 0x3F
        x, y = (events >> 11).astype(np.uint16), events.astype(np.uint16)
        x &= 0x7FF
        y &= 0x7FF

        edges = others[triggers]
        edge_us = base_us[highs.searchsorted(triggers)] + (edges >> 22 & 0x3F)
        return Chunk(
            Events(t_us, x, y, upper > 0x3F),
            Triggers(edge_us, (edges & 1).astype(bool), (edges >> 8 & 0x1F).astype(np.uint8)),
        )


class Evt21Decoder(Evt2Decoder):
    """`legacy` is the IMX636's order, in which the mask comes second on disk."""

    word = np.dtype("<u8")

    def __init__(self, legacy: bool = False) -> None:
        super().__init__()
        self._legacy = legacy

    def _upper_times(self, words: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        return super()._upper_times(words.view("<u4")[0 if self._legacy else 1 :: 2])

    def _decode_block(self, words: NDArray[Any]) -> Chunk:
        halves = words.view("<u4")
        heads, masks = (halves[0::2], halves[1::2]) if self._legacy else (halves[1::2], halves[0::2])
        start = self._untimed(heads)
        heads, masks = np.ascontiguousarray(heads[start:]), masks[start:]
        vectors = self._decode_words(heads)
        index, bit = set_bits(masks[heads < _FIRST_NON_EVENT])
        events = vectors.events[index]
        np.add(events.x, bit.astype(np.uint16), out=events.x)
        return Chunk(events, vectors.triggers)

"""What the decoders of Prophesee's word streams share."""

import copy
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from esl_jax._compiled import Loop
from esl_jax.events import Chunk, Events, Triggers

BLOCK_WORDS = (1 << 16) - 1  # a block's temporaries stay in the cache, and its counts fit 16 bits
_COMPILED_BLOCK_WORDS = 1 << 20


class WordDecoder:
    """Takes a stream's bytes in pieces of any length. How it is cut never changes the result."""

    word: ClassVar[np.dtype[Any]]
    _loop: ClassVar[Loop]
    low_bits: ClassVar[int]  # of the time, below those of an upper time word

    def __init__(self, high: "Counter") -> None:
        self._high = high
        self.skipped_words = 0  # padding, monitoring, unknown types, and all before the first time word
        self.partial_word = b""

    @property
    def clock_us(self) -> int | None:
        """The time of the last upper time word, if there has been one."""
        return self._high.value << self.low_bits if self._high.started else None

    @property
    def blocks_at_once(self) -> int:
        """How many of `BLOCK_WORDS` to give `decode`. A compiled loop leaves more room in the cache."""
        return 2 if self._loop.get() else 1

    def decode(self, data: bytes | bytearray | memoryview) -> Chunk:
        words = self._whole_words(data)
        size = _COMPILED_BLOCK_WORDS if self._loop.get() else BLOCK_WORDS
        if 0 < len(words) <= size:
            return self._decode_block(words)
        parts = [self._decode_block(words[i : i + size]) for i in range(0, len(words), size)]
        return Chunk(
            Events.concatenate([part.events for part in parts]),
            Triggers.concatenate([part.triggers for part in parts]),
        )

    def skip(self, data: bytes | bytearray | memoryview, until_us: float) -> bytes:
        """Pass over words at a small part of the cost of decoding them, and keep count of the time.

        Returns the rest of the data for `decode`, from the last upper time word before `until_us` on.
        """
        words = self._whole_words(data)
        at, readings = self._upper_times(words)
        ends_us = (copy.copy(self._high).extend(readings) + 1) << self.low_bits
        due = np.append(ends_us > until_us, True)
        passed = int(due.argmax())  # 0: the time in force is due; else one more than the index in `at`
        if passed == 0 and self._high.started:
            first = 0
        else:
            passed = max(passed, 1)
            first = int(at[passed - 1]) if passed <= len(at) else len(words)
            self._high.extend(readings[: passed - 1])
            self._forget()
        if first == len(words):
            return b""
        rest, self.partial_word = words[first:].tobytes() + self.partial_word, b""
        return rest

    def _whole_words(self, data: bytes | bytearray | memoryview) -> NDArray[Any]:
        view = memoryview(self.partial_word + bytes(data) if self.partial_word else data).cast("B")
        words = np.frombuffer(view, self.word, len(view) // self.word.itemsize)
        self.partial_word = bytes(view[words.nbytes :])
        return words

    def _decode_block(self, words: NDArray[Any]) -> Chunk:
        raise NotImplementedError

    def _run_loop(self, words: NDArray[Any], *more_state: int) -> tuple[Chunk, list[int]] | None:
        """Decode with the compiled loop, if it is in use, and give `more_state` as it is afterwards."""
        if (loop := self._loop.get(len(words))) is None:
            return None
        state = np.array([self._high.value, self.skipped_words, *more_state], np.int64)
        fields = loop(words, state, self._high.wrap_fall)
        self._high.value, self.skipped_words, *after = state.tolist()
        self._high.started |= len(words) > 0  # they begin with a time word
        return Chunk(Events(*fields[:4]), Triggers(*fields[4:])), after

    def _upper_times(self, words: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """Where the upper time words stand, and what they read."""
        raise NotImplementedError

    def _forget(self) -> None:
        """Drop the state that skipped words would have changed."""


class Counter:
    """Extends a counter of `bits` bits past its wraps. A fall by `wrap_fall` or more is a wrap."""

    def __init__(self, bits: int, wrap_fall: int) -> None:
        self._bits, self.wrap_fall = bits, wrap_fall
        self.started = False
        self.value = 0

    def extend(self, readings: NDArray[Any]) -> NDArray[np.int64]:
        """The full values (n + 1,): the one in force before the readings (n,), then the one after each."""
        wraps, last = divmod(self.value, 1 << self._bits)
        values = np.empty(len(readings) + 1, np.int64)
        values[0], values[1:] = last, readings
        wrapped = values[:-1] - values[1:] >= self.wrap_fall
        if wrapped.any():
            values[1:] += np.cumsum(wrapped) << self._bits
        values += wraps << self._bits
        self.value = int(values[-1])
        self.started |= len(readings) > 0
        return values


def fill(values: NDArray[Any], starts: NDArray[np.intp], length: int) -> NDArray[Any]:
    """An array (length,) that holds values[0], and values[i + 1] from starts[i] on."""
    bounds = np.empty(len(starts) + 2, np.intp)
    bounds[0], bounds[1:-1], bounds[-1] = 0, starts, length
    return np.repeat(values, bounds[1:] - bounds[:-1])


def set_bits(masks: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each set bit of the little-endian masks (n,), in order: the index of its mask, and its place."""
    bits = np.unpackbits(np.ascontiguousarray(masks).view(np.uint8), bitorder="little")
    found, width = np.flatnonzero(bits.view(bool)), 8 * masks.itemsize
    return found >> (width.bit_length() - 1), found & (width - 1)

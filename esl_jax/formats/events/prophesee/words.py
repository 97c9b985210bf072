"""What the decoders of Prophesee's word streams share."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from esl_jax.events import Chunk, Events, Triggers

BLOCK_WORDS = (1 << 16) - 1  # a block's temporaries stay in the cache, and its counts fit 16 bits


class WordDecoder:
    """Takes a stream's bytes in pieces of any length. How it is cut never changes the result."""

    word: ClassVar[np.dtype[Any]]

    def __init__(self) -> None:
        self.skipped_words = 0  # padding, monitoring, unknown types, and all before the first time word
        self.partial_word = b""

    def decode(self, data: bytes | bytearray | memoryview) -> Chunk:
        view = memoryview(self.partial_word + bytes(data) if self.partial_word else data).cast("B")
        words = np.frombuffer(view, self.word, len(view) // self.word.itemsize)
        self.partial_word = bytes(view[words.nbytes :])
        parts = [self._decode_block(words[i : i + BLOCK_WORDS]) for i in range(0, len(words), BLOCK_WORDS)]
        return Chunk(
            Events.concatenate([part.events for part in parts]),
            Triggers.concatenate([part.triggers for part in parts]),
        )

    def _decode_block(self, words: NDArray[Any]) -> Chunk:
        raise NotImplementedError


class Counter:
    """Extends a counter of `bits` bits past its wraps. A fall by `wrap_fall` or more is a wrap."""

    def __init__(self, bits: int, wrap_fall: int) -> None:
        self._bits, self._wrap_fall = bits, wrap_fall
        self.started = False
        self.value = 0

    def extend(self, readings: NDArray[Any]) -> NDArray[np.int64]:
        """The full values (n + 1,): the one in force before the readings (n,), then the one after each."""
        wraps, last = divmod(self.value, 1 << self._bits)
        values = np.empty(len(readings) + 1, np.int64)
        values[0], values[1:] = last, readings
        wrapped = values[:-1] - values[1:] >= self._wrap_fall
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

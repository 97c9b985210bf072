"""Stored events, released at the pace at which they happened."""

import contextlib
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from esl_jax.device.sources.base import NOTHING, Source, shifted
from esl_jax.errors import EslError
from esl_jax.events import Chunk

_TICK_S = 0.0004  # between reads; it adds to a scan's latency
_LONGEST_CHUNK_US = 8000
_LONGEST_GAP_US = 2_000_000  # longer silences and steps back are jumps of the clock, and not waited for
_CHUNKS_AHEAD = 8


class Replay(Source):
    """A thread decodes ahead. If it cannot keep up, the replay's clock waits for it, and `waited_s` grows."""

    def __init__(
        self, chunks: Iterable[Chunk], width: int, height: int, name: str, speed: float = 1.0
    ) -> None:
        if not 0 <= speed < math.inf:
            raise EslError(f"A speed of {speed} is not usable. Give 1 for true speed, or 0 for no pacing.")
        self.name, self.width, self.height = name, width, height
        self.real_time = speed > 0
        self.waited_s = 0.0
        self._seconds_per_us = 1e-6 / speed if speed else 0.0
        self._ahead: queue.Queue[Chunk | Exception | None] = queue.Queue(_CHUNKS_AHEAD)
        self._closed = threading.Event()
        self._decoder = threading.Thread(target=self._decode, args=(chunks,), name="decode", daemon=True)
        self._decoder.start()
        self._pending, self._ended = NOTHING, False
        self._released_us: int | None = None
        self._origin_s = self._read_at_s = 0.0

    def host_time(self, t_us: float) -> float:
        return self._origin_s + t_us * self._seconds_per_us if self.real_time else time.monotonic()

    def read(self) -> Chunk | None:
        if not (len(self._pending.events) or len(self._pending.triggers)) and not self._refill():
            return None if self._ended else NOTHING
        events, triggers = self._pending.events, self._pending.triggers
        next_us = int((events if len(events) else triggers).t_us[0])
        if self._released_us is None or abs(next_us - self._released_us) > _LONGEST_GAP_US:
            self._origin_s, self._released_us = time.monotonic() - next_us * self._seconds_per_us, next_us
        until_us = next_us + _LONGEST_CHUNK_US
        if self.real_time:
            if self.host_time(until_us) > time.monotonic():
                time.sleep(max(self._read_at_s + _TICK_S - time.monotonic(), 0))
            self._read_at_s = time.monotonic()
            until_us = min(until_us, int((self._read_at_s - self._origin_s) / self._seconds_per_us))
        if until_us < next_us:
            return NOTHING
        # Times are only nearly sorted, so the search alone would not promise progress.
        cut = max(int(np.searchsorted(events.t_us, until_us, "right")), 1)
        trigger_cut = int(np.searchsorted(triggers.t_us, until_us, "right"))
        trigger_cut = trigger_cut if len(events) else max(trigger_cut, 1)
        if cut >= len(events) > 0 and (len(triggers) == 0 or triggers.t_us[-1] < next_us + 50_000):
            trigger_cut = len(triggers)  # waiting for them would hold up the next chunk's events
        self._pending, self._released_us = Chunk(events[cut:], triggers[trigger_cut:]), until_us
        return Chunk(events[:cut], triggers[:trigger_cut])

    def close(self) -> None:
        self._closed.set()
        self._decoder.join()
        self._pending, self._ended = NOTHING, True

    def _refill(self) -> bool:
        if self._ended:
            return False
        starved, since_s = self._ahead.empty(), time.monotonic()
        try:
            item = self._ahead.get(timeout=0.05)
        except queue.Empty:
            item = NOTHING
        if starved and self._released_us is not None:
            waited_s = time.monotonic() - since_s
            self._origin_s += waited_s
            self.waited_s += waited_s
        if not isinstance(item, Chunk):
            self._ended = True
            if item is not None:
                raise item
            return False
        self._pending = item
        return bool(len(item.events) or len(item.triggers))

    def _decode(self, chunks: Iterable[Chunk]) -> None:
        try:
            for chunk in chunks:
                if not self._offer(chunk):
                    return
            self._offer(None)
        except Exception as error:
            self._offer(error)

    def _offer(self, item: Chunk | Exception | None) -> bool:
        while not self._closed.is_set():
            with contextlib.suppress(queue.Full):
                self._ahead.put(item, timeout=0.05)
                return True
        return False


def cycle(chunks: Callable[[], Iterable[Chunk]], span_us: float) -> Iterator[Chunk]:
    """Repeat a stream that covers `span_us` for ever, with time running on."""
    for lap in itertools.count():
        for chunk in chunks():
            yield shifted(chunk, round(lap * span_us))

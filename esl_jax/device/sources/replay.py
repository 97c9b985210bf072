"""Stored events, released at the pace at which they happened."""

import contextlib
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from esl_jax.device.sources.base import NOTHING, Source, shifted
from esl_jax.device.sync.faults.strays import Stamps, StrayFilter
from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events

_TICK_S = 0.0004  # between reads; it adds to a scan's latency
_LONGEST_CHUNK_US = 8000
_LONGEST_GAP_US = 2_000_000  # longer silences and steps back are jumps of the clock, and not waited for
_CHUNKS_AHEAD = 8
_PULSE_AHEAD_US = 50_000  # how early a pulse may be released


class _Paced(NamedTuple):
    """A chunk, and when its parts are due: at their timestamps, unless those are stray."""

    chunk: Chunk
    events_us: Stamps
    triggers_us: Stamps

    def after(self, events: int, triggers: int) -> "_Paced":
        chunk = Chunk(self.chunk.events[events:], self.chunk.triggers[triggers:])
        return _Paced(chunk, self.events_us[events:], self.triggers_us[triggers:])

    @property
    def is_empty(self) -> bool:
        return not (len(self.events_us) or len(self.triggers_us))


_NOTHING_DUE = _Paced(NOTHING, NOTHING.events.t_us, NOTHING.triggers.t_us)


class Replay(Source):
    """A thread decodes ahead. If it cannot keep up, the replay's clock waits for it, and `waited_s` grows.

    At a speed of 0 there is no thread: `read` decodes, so sync finds the events still in the cache.
    """

    def __init__(
        self, chunks: Iterable[Chunk], width: int, height: int, name: str, speed: float = 1.0
    ) -> None:
        if not 0 <= speed < math.inf:
            raise EslError(f"A speed of {speed} is not usable. Give 1 for true speed, or 0 for no pacing.")
        self.name, self.width, self.height = name, width, height
        self.real_time = speed > 0
        self.waited_s = 0.0
        self._seconds_per_us = 1e-6 / speed if speed else 0.0
        self._ahead: queue.Queue[_Paced | Exception | None] = queue.Queue(_CHUNKS_AHEAD)
        self._closed = threading.Event()
        self._decoder = threading.Thread(target=self._decode, args=(chunks,), name="decode", daemon=True)
        self._unpaced = iter(() if self.real_time else chunks)
        if self.real_time:
            self._decoder.start()
        self._pending, self._ended = _NOTHING_DUE, False
        self._released_us: int | None = None
        self._origin_s = self._read_at_s = 0.0

    def host_time(self, t_us: float) -> float:
        return self._origin_s + t_us * self._seconds_per_us if self.real_time else time.monotonic()

    def read(self) -> Chunk | None:
        if not self.real_time:
            return next(self._unpaced, None)
        if self._pending.is_empty and not self._refill():
            return None if self._ended else NOTHING
        chunk, events_us, triggers_us = self._pending
        events, triggers = chunk.events, chunk.triggers
        next_us = int((events_us if len(events) else triggers_us)[0])
        if self._released_us is None or abs(next_us - self._released_us) > _LONGEST_GAP_US:
            self._origin_s, self._released_us = time.monotonic() - next_us * self._seconds_per_us, next_us
        until_us = next_us + _LONGEST_CHUNK_US
        last_us = int((events_us if len(events) else triggers_us)[-1])
        if self.host_time(min(until_us, last_us)) > time.monotonic():  # a reader that is behind does not wait
            time.sleep(max(self._read_at_s + _TICK_S - time.monotonic(), 0))
        self._read_at_s = time.monotonic()
        until_us = min(until_us, int((self._read_at_s - self._origin_s) / self._seconds_per_us))
        if until_us < next_us:
            return NOTHING
        # Times are only nearly sorted, so the search alone would not promise progress.
        cut = max(int(np.searchsorted(events_us, until_us, "right")), 1)
        trigger_cut = int(np.searchsorted(triggers_us, until_us, "right"))
        trigger_cut = trigger_cut if len(events) else max(trigger_cut, 1)
        if cut >= len(events) > 0 and (len(triggers) == 0 or triggers_us[-1] < next_us + _PULSE_AHEAD_US):
            trigger_cut = len(triggers)  # waiting for them would hold up the next chunk's events
        self._pending, self._released_us = self._pending.after(cut, trigger_cut), until_us
        return Chunk(events[:cut], triggers[:trigger_cut])

    def close(self) -> None:
        self._closed.set()
        if self.real_time:
            self._decoder.join()
        self._pending, self._unpaced, self._ended = _NOTHING_DUE, iter(()), True

    def _refill(self) -> bool:
        if self._ended:
            return False
        starved, since_s = self._ahead.empty(), time.monotonic()
        try:
            item = self._ahead.get(timeout=0.05)
        except queue.Empty:
            item = _NOTHING_DUE
        if starved and self._released_us is not None:
            waited_s = time.monotonic() - since_s
            self._origin_s += waited_s
            self.waited_s += waited_s
        if not isinstance(item, _Paced):
            self._ended = True
            if item is not None:
                raise item
            return False
        self._pending = item
        return not item.is_empty

    def _decode(self, chunks: Iterable[Chunk]) -> None:
        try:
            for item in _paced(chunks):
                if not self._offer(item):
                    return
            self._offer(None)
        except Exception as error:
            self._offer(error)

    def _offer(self, item: _Paced | Exception | None) -> bool:
        while not self._closed.is_set():
            with contextlib.suppress(queue.Full):
                self._ahead.put(item, timeout=0.05)
                return True
        return False


def _paced(chunks: Iterable[Chunk]) -> Iterator[_Paced]:
    """Strays stay in the stream for sync to count, but are due with their neighbours."""
    strays, last_us = StrayFilter(), None
    for chunk in itertools.chain(chunks, [None]):
        stretches = strays.push((chunk or NOTHING).events, ended=chunk is None)
        if last_us is None:
            last_us = next((int(events.t_us[0]) for events, stray in stretches if not stray), None)
        parts_us = []
        for events, stray in stretches:
            parts_us.append(np.full(len(events), last_us) if stray and last_us is not None else events.t_us)
            last_us = int(parts_us[-1][-1])
        events, triggers = (
            Events.concatenate([events for events, _ in stretches]),
            (chunk or NOTHING).triggers,
        )
        events_us = np.concatenate(parts_us) if any(stray for _, stray in stretches) else events.t_us
        # A pulse may come early, so none waits for a later time than those behind it, or for long at the end.
        triggers_us = np.minimum.accumulate(triggers.t_us[::-1])[::-1]
        if len(events):
            triggers_us = np.where(triggers_us > events_us[-1] + _PULSE_AHEAD_US, events_us[-1], triggers_us)
        yield _Paced(Chunk(events, triggers), events_us, triggers_us)


def cycle(chunks: Callable[[], Iterable[Chunk]], span_us: float) -> Iterator[Chunk]:
    """Repeat a stream that covers `span_us` for ever, with time running on."""
    for lap in itertools.count():
        for chunk in chunks():
            yield shifted(chunk, round(lap * span_us))

"""Saves a source's events as RAW on a thread of its own, so that the disk never holds up capture."""

import math
import queue
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from esl_jax.device.sources.base import Source
from esl_jax.device.sources.link import DECODERS
from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

_MOST_WAITING_EVENTS = 1 << 25  # 440 MB, or three seconds of a laser; words may take as much memory
_EVENT_BYTES = 13
_SILENCE_S = 2.0
_JUMP_US = 1_000_000


class Recorder:
    """It loses nothing silently: a disk that is full, or too slow for a live source, ends the recording.

    From a source with an `encoding` it takes the camera's own words, by itself, and `write` does nothing.
    """

    def __init__(self, path: Path, source: Source, overwrite: bool = False) -> None:
        self._writer = RawWriter(path, source.width, source.height, source.encoding or "evt2", overwrite)
        self._path, self._source = path, source
        self._events = self._triggers = self._queued_bytes = self._written_bytes = 0
        self._first_us = self._span_us = 0
        self._parts: queue.SimpleQueue[tuple[Chunk | bytes, int] | None] = queue.SimpleQueue()
        self._error: Exception | None = None
        self._clock = DECODERS[source.encoding]() if source.encoding else None
        if self._clock is not None:
            source.on_words = self._write_words
        self._thread = threading.Thread(target=self._run, name="record", daemon=True)
        self._thread.start()

    @property
    def seconds(self) -> float:
        """So far, on the source's clock."""
        return self._span_us * 1e-6

    def write(self, chunk: Chunk) -> None:
        if self._clock is not None:
            return
        self._wait_for_room()
        if len(chunk.events):
            self._first_us = self._first_us if self._events else int(chunk.events.t_us[0])
            self._span_us = int(chunk.events.t_us[-1]) - self._first_us
        if len(chunk.events) or len(chunk.triggers):
            self._events += len(chunk.events)
            self._triggers += len(chunk.triggers)
            self._put(chunk, len(chunk.events) * _EVENT_BYTES)

    def summary(self) -> str:
        if self._clock is not None:
            return f"{self._queued_bytes / 1e6:.1f} MB of the camera's words in {self.seconds:.3f} s"
        return f"{self._events} events and {self._triggers} triggers in {self.seconds:.3f} s"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._source.on_words = None
        self._parts.put(None)
        self._thread.join()
        self._writer.close()
        if self._error is not None:
            raise self._error

    def _write_words(self, words: bytes) -> None:
        assert self._clock is not None
        self._wait_for_room()
        self._put(words, len(words))
        before_us = self._clock.clock_us
        self._clock.skip(words, math.inf)
        if before_us is not None and 0 < (step_us := (self._clock.clock_us or 0) - before_us) < _JUMP_US:
            self._span_us += step_us

    def _wait_for_room(self) -> None:
        most_bytes = _MOST_WAITING_EVENTS * _EVENT_BYTES
        while self._error is None and self._queued_bytes - self._written_bytes > most_bytes:
            if self._source.real_time:
                raise EslError(
                    f"{self._path} ends here: the disk is slower than the events. What it holds can be read. "
                    "Record to a faster disk, or lower the event rate with --roi or --biases."
                )
            time.sleep(0.01)
        if self._error is not None:
            raise self._error

    def _put(self, part: Chunk | bytes, size: int) -> None:
        self._queued_bytes += size
        self._parts.put((part, size))

    def _run(self) -> None:
        try:
            for part, size in iter(self._parts.get, None):
                if isinstance(part, bytes):
                    self._writer.write_words(part)
                else:
                    self._writer.write(part)
                self._written_bytes += size
        except Exception as error:
            self._error = error


def record(source: Source, recorder: Recorder, seconds: float | None) -> Iterator[None]:
    """Record until the source or the time ends, and yield often. A camera's words are not even decoded."""
    if source.encoding is None:
        for chunk in first_seconds(source, seconds) if seconds else source.chunks():
            recorder.write(chunk)
            yield
        return
    limit_s = seconds or math.inf
    deadline_s = time.monotonic() + limit_s + _SILENCE_S
    while recorder.seconds < limit_s and time.monotonic() < deadline_s:
        source.skip_until(math.inf)
        if source.read() is None:
            return
        yield


def first_seconds(source: Source, seconds: float) -> Iterator[Chunk]:
    """By the events' own clock, or by the host's if the source falls silent."""
    end_us, deadline_s = None, time.monotonic() + seconds + _SILENCE_S
    for chunk in source.chunks():
        events, triggers = chunk.events, chunk.triggers
        if len(events):
            end_us = int(events.t_us[0]) + seconds * 1e6 if end_us is None else end_us
            if events.t_us[-1] >= end_us:
                yield Chunk(events[events.t_us < end_us], triggers[triggers.t_us < end_us])
                return
            deadline_s = max(deadline_s, time.monotonic() + _SILENCE_S)
        elif source.real_time and time.monotonic() > deadline_s:
            return
        yield chunk

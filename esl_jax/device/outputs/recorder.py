"""Saves a source's events as RAW on a thread of its own, so that the disk never holds up capture."""

import queue
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from esl_jax.device.sources.base import Source
from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

_MOST_WAITING_EVENTS = 1 << 25  # 440 MB, or three seconds of a laser
_SILENCE_S = 2.0


class Recorder:
    """It loses nothing silently: a disk that is full, or too slow for a live source, ends the recording."""

    def __init__(self, path: Path, source: Source, overwrite: bool = False) -> None:
        self._writer = RawWriter(path, source.width, source.height, overwrite=overwrite)
        self._path, self._can_wait = path, not source.real_time
        self._events = self._triggers = self._written = 0
        self._first_us = self._last_us = 0
        self._chunks: queue.SimpleQueue[Chunk | None] = queue.SimpleQueue()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="record", daemon=True)
        self._thread.start()

    def write(self, chunk: Chunk) -> None:
        while self._error is None and self._events - self._written > _MOST_WAITING_EVENTS:
            if not self._can_wait:
                raise EslError(
                    f"{self._path} ends here: the disk is slower than the events. What it holds can be read. "
                    "Record to a faster disk, or lower the event rate with --roi or --biases."
                )
            time.sleep(0.01)
        if self._error is not None:
            raise self._error
        if len(chunk.events):
            self._first_us = self._first_us if self._events else int(chunk.events.t_us[0])
            self._last_us = int(chunk.events.t_us[-1])
        if len(chunk.events) or len(chunk.triggers):
            self._events += len(chunk.events)
            self._triggers += len(chunk.triggers)
            self._chunks.put(chunk)

    def summary(self) -> str:
        seconds = (self._last_us - self._first_us) * 1e-6
        return f"{self._events} events and {self._triggers} triggers in {seconds:.3f} s"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._chunks.put(None)
        self._thread.join()
        self._writer.close()
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        try:
            while (chunk := self._chunks.get()) is not None:
                self._writer.write(chunk)
                self._written += len(chunk.events)
        except Exception as error:
            self._error = error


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

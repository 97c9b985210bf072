"""The loop's first half: a thread that turns a source's events into sweeps, and never falls behind."""

import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from esl_jax.core.timing import Timing
from esl_jax.device.handoff import Handoff
from esl_jax.device.sources.base import Source
from esl_jax.device.sync import Sync
from esl_jax.device.sync.sweep import Sweep
from esl_jax.events import Chunk, Events

_WAITING_SWEEPS = 3  # rides out a pause of the host, and bounds the latency under overload
_MOST_LAG_S = 0.1
_LOCKING_S = 1.0  # the lag allowed around locking, which needs an unbroken stretch and costs more
_CAUGHT_UP_S = 0.01
_BURST_S = 0.25  # for the solver to work off the sweeps that sync held back while it locked
_JUMP_US = 1_000_000
_PAUSE_UNTIL = 0.85  # sweeps after one has ended, which leaves time to catch up before the next does
_LONGEST_PAUSE_S = 0.008


class Captured(NamedTuple):
    sweep: Sweep
    number: int  # unlike the sweep's own, it runs on when sync starts afresh
    end_s: float  # the `time.monotonic()` at which the laser finished
    held: bool  # it ended before sync had locked, or waits behind one that did


class Intake:
    """Each of `taps` sees every chunk, also those that sync has no time for."""

    def __init__(self, source: Source, timing: Timing, taps: list[Callable[[Chunk], None]]) -> None:
        self.sweeps: Handoff[Captured] = Handoff(_WAITING_SWEEPS, lossless=not source.real_time)
        self.error: Exception | None = None
        self.ended = False  # the source ran out
        self.events = self.span_us = 0
        self.sync = Sync(source.width, source.height, timing)
        self.thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self._source, self._timing, self._taps, self._restarts = source, timing, taps, source.restarts
        self._last: Captured | None = None
        self._last_us = self._locked_s = -math.inf
        self._skipping, self._skipped = False, 0
        self._earlier_faulty_scans = 0  # from before sync last started afresh
        self._resumed_us: float | None = None  # where skipping last ended, until the next whole sweep

    @property
    def dropped(self) -> int:
        return self.sweeps.dropped + self._skipped

    @property
    def faulty_scans(self) -> int:
        return self._earlier_faulty_scans + self.sync.status.faulty_scans

    @property
    def locked(self) -> bool:
        """Sync learns of darkness only from events, and a dark room may send none."""
        heard = self._last is not None and (self.sweeps.closed or time.monotonic() - self._last.end_s < 2)
        return heard and self.sync.status.locked and self._source.connected

    def _run(self) -> None:
        try:
            while not self.sweeps.closed and not self.ended:
                chunk = self._source.read()
                if chunk is None:
                    if not self._skipping:
                        self._deliver(self.sync.status.locked, self.sync.finish())
                    self.ended = True
                elif len(chunk.events) or len(chunk.triggers):
                    self._take(chunk)
            self.sync.tell_faults()
        except Exception as error:
            self.error = error
        finally:
            self.sweeps.close()

    def _take(self, chunk: Chunk) -> None:
        for tap in self._taps:
            tap(chunk)
        if self._source.restarts != self._restarts:
            self._restarts = self._source.restarts
            self.sync.tell_faults()
            faulty_scans = self.faulty_scans
            self.sync = Sync(self._source.width, self._source.height, self._timing)
            self._earlier_faulty_scans = faulty_scans
        was_locked = self.sync.status.locked
        if len(chunk.events):
            self._count(chunk.events)
            now_s = time.monotonic()
            # Without a whole sweep between two skips, a very slow host would give no scans at all.
            settled = was_locked and now_s - self._locked_s > _LOCKING_S and self._resumed_us is None
            most_lag_s = _MOST_LAG_S if settled else _LOCKING_S
            lag_s = now_s - self._source.host_time(self._last_us) if self._source.real_time else 0
            self._skipping = lag_s > (_CAUGHT_UP_S if self._skipping else most_lag_s)
        if self._skipping:
            self._resumed_us = self._last_us
            self.sync.excuse(self._last_us)
        else:
            sweeps = self.sync.push(chunk)
            self._deliver(was_locked, sweeps)
            if sweeps and self._source.real_time:
                self._give_way(sweeps[-1])

    def _give_way(self, sweep: Sweep) -> None:
        """Leave the cores to the solver. The next sweep's first events can wait in the source's queue."""
        until_s = self._source.host_time(sweep.end_us + _PAUSE_UNTIL * sweep.sweep_us)
        time.sleep(min(max(until_s - time.monotonic(), 0), _LONGEST_PAUSE_S))

    def _count(self, events: Events) -> None:
        first_us, last_us = int(events.t_us[0]), int(events.t_us[-1])
        if abs(first_us - self._last_us) > _JUMP_US:
            self._last_us, self._resumed_us = first_us, None
        self.events += len(events)
        self.span_us += min(max(last_us - int(self._last_us), 0), _JUMP_US)
        self._last_us = last_us

    def _deliver(self, was_locked: bool, sweeps: list[Sweep]) -> None:
        if len(sweeps) > 1 and not was_locked and self._source.real_time:
            self._locked_s = time.monotonic()
        for sweep in sweeps:
            if self._resumed_us is not None and sweep.start_us < self._resumed_us:
                continue  # some of its events were skipped
            number = 0
            if self._last is not None:
                rate_hz = self.sync.status.rate_hz or self._timing.rate_hz
                periods = max(round((sweep.start_us - self._last.sweep.start_us) * 1e-6 * rate_hz), 1)
                number = self._last.number + periods
                self._skipped += 0 if self._resumed_us is None else periods - 1
            end_s = min(self._source.host_time(sweep.end_us), time.monotonic())
            behind_held = self._last is not None and self._last.held and len(self.sweeps) > 0
            held = end_s < self._locked_s + _BURST_S * behind_held
            self._last, self._resumed_us = Captured(sweep, number, end_s, held), None
            self.sweeps.put(self._last, spare=held)

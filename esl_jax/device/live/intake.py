"""The loop's first half: a thread that turns a source's events into sweeps, and never falls behind.

A host that is slower than the camera leaves out whole periods, from one dark gap to another, and the source
does not decode them. Between two such skips it always takes enough of the stream to give a scan.
"""

import math
import threading
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from esl_jax import _compiled
from esl_jax.core.timing import Timing
from esl_jax.device.handoff import Handoff
from esl_jax.device.sources.base import Source
from esl_jax.device.sync import Sync
from esl_jax.device.sync.faults.strays import recent_us
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import EslWarning
from esl_jax.events import Chunk, Events

_WAITING_SWEEPS = 3  # rides out a pause of the host, and bounds the latency under overload
_MOST_LAG_S = 0.1
_LOCKING_S = 1.0  # the lag allowed around locking, which needs an unbroken stretch and costs more
_CAUGHT_UP_S = 0.01
_MOST_TAPPED_LAG_S = 3.0  # beyond it, even events that a tap wants are not decoded
_UNBROKEN_LOCKED, _UNBROKEN_SEARCHING = 3, 32  # periods after a skip; sync may need 24 to lock
_CUT_IN_GAP = 0.7  # of the dark gap: after a sweep's further events, and before the next one's margin
_MOST_DISCARDED_US = 1_000_000  # from a source that cannot skip, and so may never catch up
_RECENT_S = 1.0
_INSTALL_NUMBA = "run: pip install 'esl-jax[fast]'"
_BURST_S = 0.25  # for the solver to work off the sweeps that sync held back while it locked
_LONGEST_BURST = 4  # times that, if the solver is gaining on them
_JUMP_US = 1_000_000
_PAUSE_UNTIL = 0.7  # sweeps after one has ended, which leaves time to catch up before the next does
_LONGEST_PAUSE_S = 0.008


class Captured(NamedTuple):
    sweep: Sweep
    number: int  # unlike the sweep's own, it runs on when sync starts afresh
    end_s: float  # the `time.monotonic()` at which the laser finished
    held: bool  # it ended before sync had locked, or waits behind one that did


class _Skip(NamedTuple):
    """On the source's clock."""

    from_us: float
    until_us: float


class LockBurst:
    """The sweeps that sync held back while it locked, and those that queue behind them. It is no overload."""

    def __init__(self, locked_s: float = -math.inf) -> None:
        self.locked_s, self._most_waiting, self._over = locked_s, 0, False

    def holds(self, end_s: float, waiting: int) -> bool:
        """Of the next sweep, which finds so many others waiting for the solver."""
        since_s = end_s - self.locked_s
        if since_s < _BURST_S:
            self._most_waiting = max(self._most_waiting, waiting)
        if since_s >= 0:
            self._over |= not (0 < waiting <= self._most_waiting and since_s < _LONGEST_BURST * _BURST_S)
        return not self._over


class Intake:
    """Each of `taps` sees every chunk that the source decodes, also those that sync has no time for."""

    def __init__(
        self, source: Source, timing: Timing, taps: list[Callable[[Chunk], None]], cues: bool = False
    ) -> None:
        self.sweeps: Handoff[Captured] = Handoff(_WAITING_SWEEPS, lossless=not source.real_time)
        if source.real_time:
            _compiled.enable()
        self.error: Exception | None = None
        self.ended = False  # the source ran out
        self.events = self.span_us = 0
        self._new_sync = lambda: Sync(source.width, source.height, timing, cues=cues)
        self.sync = self._new_sync()
        self.thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self._source, self._timing, self._taps, self._restarts = source, timing, taps, source.restarts
        self._last: Captured | None = None
        self._last_us = self._pushed_us = -math.inf
        self._burst = LockBurst()
        self._skip: _Skip | None = None
        self._skipped = 0  # scans
        self._unseen = 0  # periods skipped since the last sweep, which count as scans until the next tells
        self._skipped_s = -math.inf
        self._discarded_us = 0  # decoded in vain during this skip
        self._warned: set[str] = set()
        self._earlier_faulty_scans = 0  # from before sync last started afresh
        self._cut: _Skip | None = None  # the last skip as it turned out, until a whole sweep follows it

    @property
    def dropped(self) -> int:
        return self.sweeps.dropped + self._skipped + self._unseen

    @property
    def overloaded(self) -> bool:
        """Events were skipped just now, or so lately that the scan which follows is still awaited."""
        lately_s = _RECENT_S if self._cut is None else _RECENT_S + _MOST_TAPPED_LAG_S
        return time.monotonic() - self._skipped_s < lately_s

    @property
    def faulty_scans(self) -> int:
        return self._earlier_faulty_scans + self.sync.status.faulty_scans

    @property
    def locked(self) -> bool:
        """Sync learns of darkness only from events, and a dark room may send none."""
        heard = self._last is not None and (self.sweeps.closed or time.monotonic() - self._last.end_s < 2)
        return heard and self.sync.locked and self._source.connected

    def _run(self) -> None:
        try:
            while not self.sweeps.closed and not self.ended:
                chunk = self._source.read()
                if chunk is None:
                    if self._skip is None:
                        self._deliver(self.sync.locked, self.sync.finish())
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
            self.sync = self._new_sync()
            self._earlier_faulty_scans = faulty_scans
        events, lag_s = chunk.events, 0.0
        if len(events):
            self._count(events)
            if self._source.real_time:
                lag_s = time.monotonic() - self._source.host_time(self._last_us)
        if self._skip is not None:
            if len(events):
                self._resume(chunk, self._skip, lag_s)
        elif len(events) and (skip := self._plan_skip(events, lag_s)):
            self._push(_part(chunk, -math.inf, skip.from_us))
            self._begin(skip, lag_s)
            self._resume(chunk, skip, lag_s)
        else:
            self._push(chunk)

    def _push(self, chunk: Chunk) -> None:
        was_locked = self.sync.locked
        sweeps = self.sync.push(chunk)
        self._deliver(was_locked, sweeps)
        if sweeps and self._source.real_time:
            self._give_way(sweeps[-1])

    @property
    def _period_us(self) -> float:
        return 1e6 / (self.sync.status.rate_hz or self._timing.rate_hz)

    def _plan_skip(self, events: Events, lag_s: float) -> _Skip | None:
        if lag_s <= _MOST_LAG_S:
            return None
        locked, period_us, first_us = self.sync.locked, self._period_us, int(events.t_us[0])
        if self._cut is not None:
            unbroken = _UNBROKEN_LOCKED if locked else _UNBROKEN_SEARCHING
            if first_us < self._cut.until_us + unbroken * period_us:
                return None
        settled = locked and time.monotonic() - self._burst.locked_s > _LOCKING_S
        if not settled and lag_s <= _LOCKING_S:
            return None
        if not locked or self._last is None or lag_s > _LOCKING_S:
            return _Skip(first_us, self._last_us + lag_s * 1e6)
        sweep = self._last.sweep
        gap_us = sweep.end_us + _CUT_IN_GAP * (period_us - sweep.sweep_us)
        gap_us += math.ceil((self._pushed_us - gap_us) / period_us) * period_us
        if gap_us > self._last_us:
            return None
        return _Skip(gap_us, gap_us + int((self._last_us + lag_s * 1e6 - gap_us) / period_us) * period_us)

    def _begin(self, skip: _Skip, lag_s: float) -> None:
        self._skip, self._skipped_s, self._discarded_us = skip, time.monotonic(), 0
        self._warn(
            f"This machine cannot decode and sync {self.events / max(self.span_us, 1):.1f} million events/s, "
            "so whole scans are dropped. Lower the rate with --roi, --mask or --biases (above all, a higher "
            f"OFF threshold), or {'use a faster machine' if _compiled.enable() else _INSTALL_NUMBA}."
        )
        # A tap that takes the camera's words gets them whatever is skipped.
        tapped = bool(self._taps) and self._source.encoding is None
        if tapped and lag_s > _MOST_TAPPED_LAG_S:
            self._warn(
                "The recording lacks events that there was no time to decode. Use `esl record`.", "gap"
            )
        if not tapped or lag_s > _MOST_TAPPED_LAG_S:
            self._source.skip_until(skip.until_us)

    def _resume(self, chunk: Chunk, skip: _Skip, lag_s: float) -> None:
        """End the skip, if the chunk reaches past it."""
        first_us, until_us = int(chunk.events.t_us[0]), skip.until_us
        self._discarded_us += min(max(int(self._last_us) - first_us, 0), _JUMP_US)
        if self._last_us < until_us:
            stepped_back = self._last_us < skip.from_us - _JUMP_US
            if not (lag_s < _CAUGHT_UP_S or stepped_back or self._discarded_us > _MOST_DISCARDED_US):
                return
            until_us = self._last_us
        rest = _part(chunk, until_us, math.inf)
        self._skip, self._skipped_s = None, time.monotonic()
        self._cut = _Skip(skip.from_us, max(until_us, first_us))
        self._unseen += max(round((min(until_us, skip.until_us) - skip.from_us) / self._period_us), 0)
        self.sync.excuse(self._cut.until_us)
        self._push(rest)

    def _warn(self, message: str, kind: str = "overload") -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, EslWarning, stacklevel=2)

    def _give_way(self, sweep: Sweep) -> None:
        """Leave the cores to the solver while it works. The next events can wait in the source's queue."""
        until_s = self._source.host_time(sweep.end_us + _PAUSE_UNTIL * sweep.sweep_us)
        self.sweeps.wait_until_wanted(min(max(until_s - time.monotonic(), 0), _LONGEST_PAUSE_S))

    def _count(self, events: Events) -> None:
        first_us, last_us = int(events.t_us[0]), recent_us(events.t_us)
        if self._skip is not None:
            self._last_us = first_us  # what was never decoded has no part in the rate
        elif abs(first_us - self._last_us) > _JUMP_US:
            self._last_us, self._cut = first_us, None
        self.events += len(events)
        self.span_us += min(max(last_us - int(self._last_us), 0), _JUMP_US)
        self._pushed_us, self._last_us = self._last_us, last_us

    def _deliver(self, was_locked: bool, sweeps: list[Sweep]) -> None:
        if len(sweeps) > 1 and not was_locked and self._source.real_time:
            self._burst = LockBurst(time.monotonic())
        for sweep in sweeps:
            cut = self._cut
            if cut is not None and cut.from_us < sweep.end_us and sweep.start_us < cut.until_us:
                continue  # some of its events were skipped
            number, missed = 0, self._unseen
            if self._last is not None:
                periods = max(round((sweep.start_us - self._last.sweep.start_us) / self._period_us), 1)
                number, missed = self._last.number + periods, min(periods - 1, self._unseen + 2)
            if cut is not None and sweep.start_us >= cut.until_us:
                self._skipped, self._unseen, self._cut = self._skipped + missed, 0, None
            end_s = min(self._source.host_time(sweep.end_us), time.monotonic())
            held = self._burst.holds(end_s, len(self.sweeps))
            self._last = Captured(sweep, number, end_s, held)
            self.sweeps.put(self._last, spare=held)


def _part(chunk: Chunk, from_us: float, until_us: float) -> Chunk:
    events, triggers = chunk.events, chunk.triggers
    first, end = (int(np.count_nonzero(events.t_us < t_us)) for t_us in (from_us, until_us))
    return Chunk(events[first:end], triggers[(triggers.t_us >= from_us) & (triggers.t_us < until_us)])

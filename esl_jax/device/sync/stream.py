"""The incremental front of sync: events in, sweeps out.

Every decision is taken when the first event at or after some deadline arrives, on the events before it.
So the result does not depend on how the stream is cut into chunks. Stray timestamps are sifted out first.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from esl_jax.core.timing import Timing
from esl_jax.device.sync import loops
from esl_jax.device.sync.backlog import Backlog
from esl_jax.device.sync.checks import check_events, check_settings
from esl_jax.device.sync.faults.coarse import describe_step, dithered, find_step, shares_step
from esl_jax.device.sync.faults.inspector import InspectedSweep, Inspector
from esl_jax.device.sync.faults.log import FaultLog
from esl_jax.device.sync.faults.strays import StrayFilter
from esl_jax.device.sync.light.pixels import Grid, Pixels, Times
from esl_jax.device.sync.light.search import find_light
from esl_jax.device.sync.light.survey import Survey, measure
from esl_jax.device.sync.lock.acquire import lock_on
from esl_jax.device.sync.lock.tracker import DARK, LOST, Opening, Tracker
from esl_jax.device.sync.status import Doubts, SyncStatus
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events
from esl_jax.limits import MAX_EVENTS_PER_SCAN

_BLOCK = 1 << 17  # events handled at once: they stay in the cache
_SCANS_TO_LOCK = 6
_SCANS_IN_DOUBT = 24  # how long to wait for content that shows both limits
_PERIODS_SEARCHED = 12
_STEP_BACK_US = 100_000  # more than any disorder in a sensor's stream
_MOST_ERROR_US = 1000  # a clock that has run on in the dark for so long is of no more use
_PULSES_DUE_US = 1000  # newer pulses may or may not have arrived, depending on the chunks
_UNKNOWN = Timing()


class Cutter:
    """Cuts events into sweeps. It holds the first few until it has locked, then gives each as it ends."""

    def __init__(self, width: int, height: int, timing: Timing = _UNKNOWN, name: str = "") -> None:
        """`timing` is what is known beforehand. `name` is the stream's, for messages."""
        self._doubts = Doubts(name)
        check_settings(width, height, timing, self._doubts.prefix)
        self._grid, self._timing = Grid(width, height), timing
        self._backlog = Backlog(width, timing.trigger_edge == "rising")
        self._nominal_us = 1e6 / timing.rate_hz
        self._status = SyncStatus()
        self._strays, self._log = StrayFilter(), FaultLog(self._doubts)
        self._inspector = Inspector(self._log)
        self._step_us = 0.0  # of a coarse clock
        self._tracker: Tracker | None = None
        self._previous: Tracker | None = None  # the lock that was lost
        self._opening: Opening | None = None  # of the sweep that is under way
        self._last: tuple[int, float] | None = None  # the number and start of the last sweep given
        self._next_number = 0
        self._running = self._waited = False
        # All times count from the stream's first event, so that floats hold them exactly.
        self._from_us = self._now_us = self._deadline_us = 0
        self._heard_us = 0  # the latest event before the one that passed the deadline
        self._searched_us = 0.0  # sweeps that start before it went into the lock

    @property
    def status(self) -> SyncStatus:
        return dataclasses.replace(
            self._status,
            doubts=tuple(self._doubts.said.values()),
            offset_doubt=self._doubts.about_offset,
            faulty_scans=self._inspector.faulty_scans,
            stray_events=self._log.strays,
            clock_step_us=self._step_us or None,
        )

    @property
    def locked(self) -> bool:
        """The same as `status.locked`, and cheap enough to ask for every chunk."""
        return self._status.locked

    def push(self, chunk: Chunk) -> list[Sweep]:
        """Take the next stretch of the stream, and give the sweeps that it completes."""
        check_events(chunk.events, self._grid.width, self._grid.height, self._doubts.prefix)
        self._backlog.add_triggers(chunk.triggers)
        return self._sift(chunk.events, ended=False)

    def finish(self) -> list[Sweep]:
        """Give the whole sweeps that are still held. Events pushed afterwards begin a new stream."""
        sweeps = self._sift(Events.empty(), ended=True) + self._end()
        self.tell_faults()
        return sweeps

    def excuse(self, until_us: float) -> None:
        """Say that events up to this time were left out on purpose, so that no scan is blamed for them."""
        self._inspector.excused_us = until_us

    def tell_faults(self) -> None:
        """Warn now of the faults that wait for the next summary, as `finish` does."""
        self._log.tell()

    def _sift(self, events: Events, ended: bool) -> list[Sweep]:
        sweeps: list[Sweep] = []
        for stretch, stray in self._strays.push(events, ended):
            if stray:
                self._log.strays += len(stretch)
            else:
                sweeps += self._take(stretch)
        return sweeps

    def _take(self, events: Events) -> list[Sweep]:
        sweeps: list[Sweep] = []
        done = 0
        while done < len(events):
            if not self._running:
                self._begin(int(events.t_us[done]))
            zero_us, t_us = self._backlog.zero_us, events.t_us[done : done + _BLOCK]
            low_us, high_us = zero_us + self._from_us - _STEP_BACK_US, zero_us + self._deadline_us
            count, latest_us = _run_between(t_us, low_us, high_us)
            self._now_us = max(self._now_us, latest_us - zero_us)
            self._backlog.add(events[done : done + count], latest_us)
            done += count
            if count == len(t_us):
                continue
            if t_us[count] >= high_us:
                self._heard_us, self._now_us = self._now_us, int(t_us[count]) - zero_us
                sweeps += self._advance(ended=False)
            else:
                sweeps += self._end()
                self._doubts.warn(
                    "time", "Time runs backwards, as after a restart of the camera. Sync starts anew."
                )
        return sweeps

    def _end(self) -> list[Sweep]:
        sweeps = self._advance(ended=True) if self._running else []
        self._previous, self._tracker, self._opening, self._running = None, None, None, False
        self._backlog.clear(self._now_us)
        return sweeps

    def _begin(self, t_us: int) -> None:
        self._backlog.zero_us, self._running, self._last, self._waited = t_us, True, None, False
        self._from_us = self._now_us = 0
        self._deadline_us = round((_SCANS_TO_LOCK + 0.5) * self._nominal_us)
        self._status = dataclasses.replace(self._status, locked=False)

    def _advance(self, ended: bool) -> list[Sweep]:
        sweeps: list[Sweep] = []
        found: list[InspectedSweep] = []
        while self._tracker or self._search(ended):
            tracker = self._tracker
            assert tracker is not None
            self._deadline_us = math.ceil(tracker.start_us + tracker.sweep_us + tracker.margin_us)
            unseen_us = tracker.placed.start_us + tracker.placed.sweep_us - tracker.survey.last.t_us
            whole_us = tracker.start_us + tracker.sweep_us - unseen_us - _tolerance_us(tracker.survey)
            if ended and self._now_us < whole_us:
                break
            if self._opening is None:  # read ahead, so that the sweep's depth need not wait for it
                opened_us = min(math.ceil(tracker.opened_us), self._deadline_us)
                if not ended and self._now_us < opened_us:
                    self._deadline_us = opened_us
                    break
                self._opening = self._read_opening(tracker, opened_us)
            if not ended and self._now_us < self._deadline_us:
                break
            opening, self._opening = self._opening, None
            found += self._cut(tracker, opening)
            if self._tracker is None:
                sweeps, found = sweeps + self._inspector.judge(found), []
                if not ended and self._now_us < self._deadline_us:
                    break
        return sweeps + self._inspector.judge(found)

    def _read_opening(self, tracker: Tracker, until_us: int) -> Opening:
        zero_us, searched = round(tracker.start_us), tracker.start_us < self._searched_us
        t_us, pixel = self._held(until_us, zero_us)
        if not 0 < len(pixel) <= MAX_EVENTS_PER_SCAN:
            return Opening()
        return tracker.read_opening(dithered(t_us, self._step_us), pixel, zero_us, searched)

    def _cut(self, tracker: Tracker, opening: Opening) -> list[InspectedSweep]:
        """Settle the period that ends at the deadline."""
        zero_us, source = round(tracker.start_us), DARK
        searched = tracker.start_us < self._searched_us
        t_us, pixel = self._held(self._deadline_us, zero_us)
        pulses_us, channels = self._backlog.pulses(self._deadline_us - _PULSES_DUE_US)
        pulses_us = pulses_us[channels == tracker.trigger.channel]
        if len(pixel) > MAX_EVENTS_PER_SCAN:
            self._doubts.warn(
                "flood",
                f"Scans with more than {MAX_EVENTS_PER_SCAN} ON events are skipped. "
                "Raise the sensor's thresholds.",
            )
        elif len(pixel):
            spread_us = dithered(t_us, self._step_us)
            source = tracker.observe(spread_us, pixel, zero_us, opening, pulses_us, searched)
        if source == LOST:
            self._lose(tracker)
            return []
        found = []
        if source != DARK:
            sweep, due_us = self._sweep(tracker, t_us, pixel, zero_us), self._deadline_us - _PULSES_DUE_US
            found = [self._inspector.look(sweep, tracker, t_us, zero_us, pulses_us, due_us)]
        self._report(tracker, source if found else None)
        self._backlog.drop_before(self._deadline_us)
        # One step crosses any silence, however long.
        next_us = min(self._backlog.first_us(), self._now_us)
        silent = max(int((next_us - self._deadline_us) // tracker.period_us), 0)
        mute = not found and (not (t_us > 0).any() if searched else self._heard_us < zero_us)
        self._inspector.pass_over(silent + mute, tracker.period_us)
        tracker.clock.step(silent + 1)
        self._from_us = self._deadline_us + int(silent * tracker.period_us)
        if tracker.error_us > _MOST_ERROR_US:
            self._lose(tracker)
        return found

    def _held(self, until_us: float, from_us: int) -> tuple[Times, Pixels]:
        """A coarse clock shows when a step began. Its centre is the best guess at an event's time."""
        t_us, pixel = self._backlog.before(until_us, from_us)
        return (t_us + self._step_us / 2 if self._step_us else t_us), pixel

    def _lose(self, tracker: Tracker) -> None:
        self._previous, self._tracker, self._waited = tracker, None, False
        self._deadline_us = self._from_us + round((_SCANS_TO_LOCK + 1) * tracker.period_us)
        self._status = dataclasses.replace(self._status, locked=False)

    def _sweep(self, tracker: Tracker, t_us: np.ndarray, pixel: np.ndarray, zero_us: int) -> Sweep:
        start_us = tracker.start_us
        phase, pixel = tracker.trusted(t_us, pixel, zero_us)
        number = self._next_number
        if self._last:
            number = self._last[0] + max(round((start_us - self._last[1]) / tracker.period_us), 1)
        self._last, self._next_number = (number, start_us), number + 1
        size = self._grid.width, self._grid.height
        limits_us = self._backlog.zero_us + start_us, tracker.sweep_us
        return Sweep(number, *limits_us, pixel, phase, *size, lead_us=tracker.seen_lead_us)

    def _search(self, ended: bool) -> bool:
        """Try to lock onto the events held. If that fails, set the deadline for the next try."""
        self._step_us = self._step_us or find_step(self._backlog.before(math.inf, self._from_us)[0])
        t_us, pixel = self._held(math.inf, self._from_us)
        until_us = min(self._now_us, self._deadline_us)
        silence = self._now_us - until_us > _PERIODS_SEARCHED * self._nominal_us
        final = ended or silence or len(pixel) > 3 * MAX_EVENTS_PER_SCAN
        light = find_light(self._grid, t_us, pixel, self._nominal_us, final, self._step_us)
        survey = None
        if light:
            if light.until_us < math.inf:
                until_us, final = self._from_us + round(light.until_us), True
                t_us, pixel = self._held(until_us, self._from_us)
            survey = measure(
                self._grid, dithered(t_us, self._step_us), pixel, light, until_us - self._from_us
            )
            if survey is None and light.until_us < math.inf:  # only a part of a sweep came before the break
                self._from_us = until_us
                self._backlog.drop_before(until_us)
                return self._search(ended)
            if survey and self._step_us:
                survey = _without_beat(survey, light.period_us, self._step_us)
        wait_us = 3 * self._nominal_us
        if survey:
            held = (until_us - self._from_us) / survey.period_us
            if survey.scans < _SCANS_TO_LOCK and held < 2 * _PERIODS_SEARCHED and not final:
                wait_us = (_SCANS_TO_LOCK - survey.scans + 0.5) * survey.period_us
            elif self._lock(survey.later(self._from_us), until_us, patient=not (final or self._waited)):
                return True
            else:
                self._waited, wait_us = True, (_SCANS_IN_DOUBT - _SCANS_TO_LOCK) * survey.period_us
        else:
            keep_us = self._now_us - _PERIODS_SEARCHED * self._nominal_us
            self._from_us = self._now_us if final else max(self._from_us, round(keep_us))
            self._backlog.drop_before(self._from_us)
        self._deadline_us = self._now_us + math.ceil(wait_us)
        return False

    def _lock(self, survey: Survey, until_us: int, patient: bool) -> bool:
        pulses_us, channels = self._backlog.pulses(until_us - _PULSES_DUE_US)
        used = pulses_us > self._from_us - survey.period_us  # older ones may keep a lost lock's time
        coarse_pulses = shares_step(pulses_us[used], self._step_us)
        used &= not coarse_pulses
        pulses = pulses_us[used], channels[used]
        if self._step_us:
            self._doubts.warn("clock", describe_step(self._step_us, coarse_pulses))
        tracker = self._tracker = lock_on(
            self._grid, survey, pulses, self._timing, self._previous, self._doubts, patient
        )
        if tracker is None:
            return False
        unseen_us = survey.first.t_us - tracker.start_us
        while tracker.start_us + unseen_us < self._from_us - _tolerance_us(survey):
            tracker.clock.step(1)  # the stream began in the middle of this sweep
        self._backlog.drop_before(tracker.start_us + tracker.sweep_us + tracker.margin_us - tracker.period_us)
        self._searched_us = max(until_us - tracker.sweep_us, tracker.start_us + tracker.period_us / 2)
        self._inspector.lock(tracker, self._step_us)
        relocks = self._status.relocks + (self._status.scans > 0)
        self._status = dataclasses.replace(self._status, relocks=relocks)
        return True

    def _report(self, tracker: Tracker, source: str | None) -> None:
        self._status = SyncStatus(
            locked=source is not None,
            scans=self._status.scans + (source is not None),
            relocks=self._status.relocks,
            rate_hz=1e6 / tracker.period_us,
            sweep_us=tracker.sweep_us,
            jitter_us=max(tracker.survey.grain.jitter_us**2 - self._step_us**2 / 12, 0) ** 0.5,  # undithered
            uncertainty_us=tracker.uncertainty_us,
            lead_us=tracker.lead_us,
            source=source or self._status.source,
            trigger=tracker.trigger.state,
            triggers_per_scan=tracker.trigger.per_scan,
            trigger_latency_us=tracker.trigger.latency_us,
        )


@loops.run_between.replaces
def _run_between(t_us: np.ndarray, low_us: int, high_us: int) -> tuple[int, int]:
    """How many times come before the first outside the span, and the latest of them, or `low_us`."""
    if (latest_us := int(t_us.max())) < high_us and int(t_us.min()) >= low_us:
        return len(t_us), latest_us
    count = int(((t_us >= high_us) | (t_us < low_us)).argmax())
    return count, int(t_us[:count].max(initial=low_us))


def _without_beat(survey: Survey, period_us: float, step_us: float) -> Survey:
    """Edges beat against a coarse clock's steps. A slip that this explains yields to the pixels' period."""
    slip_us = (survey.period_us - period_us) * (survey.scans - 1)
    if abs(slip_us) > step_us / 2:
        return survey
    return dataclasses.replace(survey.later(slip_us / 2), period_us=period_us)


def _tolerance_us(survey: Survey) -> float:
    """How much of a sweep's light a stream's end may lack: without noise, the light is the stream."""
    return 2 * max(survey.first.blur_us, survey.last.blur_us)


def follow(sync: Cutter, chunks: Iterable[Chunk], name: str) -> Iterator[Sweep]:
    """`find_sweeps` for a caller that wants to read `sync.status` too."""
    any_events = any_on = False
    try:
        for chunk in chunks:
            any_events, any_on = any_events or len(chunk.events) > 0, any_on or bool(chunk.events.on.any())
            yield from sync.push(chunk)
    except GeneratorExit:  # the caller has all the sweeps that it wants
        sync.tell_faults()
        raise
    yield from sync.finish()
    if sync.status.scans:
        return
    cause = (
        "no whole sweep of a laser crosses the image. Check that the projector is a scanning laser and shows "
        "a bright picture in the camera's view, and record at least two scans. Below 20 Hz, give --rate. "
        "If it is a table whose times are not in the unit that `esl info` shows, give --time-unit."
    )
    if not any_on:
        cause = f"it holds no {'ON events' if any_events else 'events'}. Check the sensor's biases."
    raise EslError(f"{name or 'The stream'}: no projector was found, since {cause}")

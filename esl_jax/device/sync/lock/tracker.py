"""Follows the laser's clock from one period to the next."""

import math
from typing import NamedTuple

import numpy as np

from esl_jax.device.sync.light.burst import Burst, BurstFinder, burst_reach_us
from esl_jax.device.sync.light.edges import END, INSIDE, OUTSIDE, START, EdgeFinder
from esl_jax.device.sync.light.pixels import Grid, Pixels, StillScene, Times
from esl_jax.device.sync.light.survey import Survey
from esl_jax.device.sync.lock.clock import AT_CENTRE, AT_START, Clock
from esl_jax.device.sync.lock.landmark import ClockReading, Landmark
from esl_jax.device.sync.lock.placement import Placement
from esl_jax.device.sync.lock.spot import Spot
from esl_jax.device.sync.lock.trigger import Trigger
from esl_jax.device.sync.status import Doubts
from esl_jax.events import PHASE_MARGIN

DARK, LOST = "dark", "lost"
_BY_EDGE = ("edges", "start", "end")
_LONGEST_ASTRAY = 4  # scans
_LONGEST_UNANCHORED = 180  # scans
_BINS = 64
# Once both edges have agreed with a quiet clock so many times, the end is timed only in one scan of so many.
_STEADY_AFTER, _SCANS_AN_END = 8, 4
_STEADY_WOBBLE = 1.0  # square microseconds
_DISORDER_US = 1000.0  # how long after their time the first lines' events may arrive


class Opening(NamedTuple):
    """What the first lines of a sweep show. It is read while the laser is still on its way."""

    edge: ClockReading | None = None
    burst: Burst | None = None


class Tracker:
    """Trusts, in this order: the sweep's edges, the trigger, a still scene's pixels, and its own clock."""

    def __init__(
        self,
        grid: Grid,
        survey: Survey,
        placed: Placement,
        trigger: Trigger,
        fixed_length: bool,
        doubts: Doubts,
    ) -> None:
        self.survey, self.placed, self.trigger = survey, placed, trigger
        self._grid, self._doubts, self.spot = grid, doubts, Spot(grid, survey)
        ends = {START: (survey.first, placed.start_us), END: (survey.last, placed.start_us + placed.sweep_us)}
        seen = [
            side
            for side, sees in ((START, placed.sees_start), (END, placed.sees_end))
            if sees and ends[side][0].level
        ]
        error_us = max((ends[side][0].error_us for side in seen), default=1.0)
        length_error_us = 0.0 if fixed_length or not placed.sees_end else error_us
        self.clock = Clock(
            [placed.start_us, survey.period_us, placed.sweep_us],
            [error_us, survey.period_error_us, length_error_us],
        )
        self._landmarks = {side: Landmark(side, *ends[side]) for side in seen}
        self._blurs_us = {side: limit.blur_us for side, (limit, _) in ends.items()}
        self._still = StillScene(grid, survey.grain.jitter_us, min(max(survey.events // 5000, 1), 32))
        self._scans = self._unanchored = self._steady = 0
        self._tail = 0  # events from the last lines on, when the end was last timed
        self._astray = 0  # scans in a row with light outside the sweep
        self._flicker = False  # such light was there at the lock: a lamp or a screen

    @property
    def start_us(self) -> float:
        return self._clock_us + self.spot.locked_lead_us - self.spot.lead_us

    @property
    def _clock_us(self) -> float:
        """The start, had the lead stayed as it was at the lock. It keeps time with the laser."""
        return float(self.clock.state[0])

    @property
    def period_us(self) -> float:
        return float(self.clock.state[1])

    @property
    def sweep_us(self) -> float:
        return float(self.clock.state[2])

    @property
    def error_us(self) -> float:
        return float(self.clock.covariance[0, 0]) ** 0.5

    @property
    def margin_us(self) -> float:
        """How long after the sweep's end its last events have come."""
        wanted_us = max(PHASE_MARGIN * self.sweep_us, self.spot.lead_us + OUTSIDE * self._blurs_us[END])
        return min(wanted_us, (self.period_us - self.sweep_us + self.spot.lead_us) / 2)

    @property
    def uncertainty_us(self) -> float:
        """The standard deviation of the limits, with what noise alone does not show."""
        return math.hypot(self.error_us, self.spot.error_us, self.placed.error_us)

    @property
    def lead_us(self) -> float | None:
        """None if the first lines were not seen, and nothing else has told it."""
        return self.spot.lead_us if self.spot.lead_us or self.survey.first.flaw is None else None

    @property
    def seen_lead_us(self) -> float | None:
        return self.spot.lead_us if self.placed.sees_start else None

    @property
    def opened_us(self) -> float:
        """When the events have come that `read_opening` needs."""
        if self.spot.seen:
            return self._onset_us(0) + burst_reach_us(self.survey.grain, self.sweep_us) + _DISORDER_US
        return self._clock_us + self._reach_us(START) + _DISORDER_US

    def trusted(self, t_us: Times, pixel: Pixels, zero_us: int) -> tuple[Times, Pixels]:
        """The phases and pixels of those events of one period whose times tell where the laser was."""
        return self.spot.trusted(t_us, pixel, self.start_us - zero_us, self.sweep_us, self.margin_us)

    def read_opening(self, t_us: Times, pixel: Pixels, zero_us: int, searched: bool) -> Opening:
        """From a period's events until `opened_us`. The arguments are those of `observe`."""
        near_us, landmark, burst = self._clock_us - zero_us, self._landmarks.get(START), None
        finder: EdgeFinder | BurstFinder
        if self.spot.seen:
            whole, onset_us = not searched and self.spot.is_due(self._scans), self._onset_us(zero_us)
            finder = BurstFinder(self._grid, self.survey.grain, t_us, pixel, onset_us, self.sweep_us, whole)
            burst = finder.burst() if whole else None
        elif landmark:
            finder = self._step_finder(t_us, pixel, START, near_us)
        return Opening(landmark.sight(finder, near_us, zero_us) if landmark else None, burst)

    def observe(
        self, t_us: Times, pixel: Pixels, zero_us: int, opening: Opening, pulses_us: Times, searched: bool
    ) -> str:
        """Correct the clock by one period's events, whose times count from `zero_us`.

        Returns what placed the sweep, or DARK, or LOST if the light is not where the clock expects it.
        `searched` says that the lock was made on this very period, so that a new search would find no better.
        """
        self.spot.update(opening.burst)
        pulsed_us = self.trigger.start_us(pulses_us, self._clock_us, 100 + 4 * self.error_us)
        picked, pixels, astray = None, None, False
        last_lines_us = np.float32(self._clock_us + self.sweep_us - zero_us - self._blurs_us[END])
        tail = len(t_us) - int(t_us.searchsorted(last_lines_us))
        if not (source := self._keep_time(opening.edge, tail)):
            near = {START: self._clock_us - zero_us, END: self._clock_us + self.sweep_us - zero_us}
            lead_us, landmark = self.spot.locked_lead_us, self._landmarks.get(END)
            ending = self._step_finder(t_us, pixel, END, near[END] + lead_us)
            last = landmark.sight(ending, near[END], zero_us) if landmark else None
            edges = {side: edge for side, edge in ((START, opening.edge), (END, last)) if edge}
            plain = {side: edge for side, edge in edges.items() if edge.plain}
            source = self._follow_both(plain)
            self._steady = self._steady + 1 if source and self.clock.wobble < _STEADY_WOBBLE else 0
            self._tail = tail
        if not source:
            lit, astray = self._look_around(t_us - near[START], ending.t_us - near[END] - lead_us)
            picked = self._still.pick(t_us, pixel)
            shift = self._still.shift_us(*picked)
            pixels = ClockReading(AT_START, zero_us + shift[0], shift[1], True) if shift else None
            if not searched and self._has_moved(edges, pixels, astray):
                return LOST
            if not (pixels or (lit and (edges or searched or self._is_laser(t_us, pixel)))):
                return DARK
            if (
                pixels
                and pulsed_us is not None
                and not plain
                and self.trigger.blames_motion(pixels.t_us - pulsed_us)
            ):
                pixels = None
            source = (
                self._follow_one(plain)
                or self._follow_trigger(pulsed_us, pixels)
                or self._follow_pixels(pixels)
                or self._follow_both(edges)
                or self._follow_one(edges)
                or "clock"
            )
        self._flicker |= searched and astray
        self._astray = self._astray + 1 if astray and not self._flicker else 0
        if source in _BY_EDGE and pulsed_us is not None:
            self.trigger.compare(self._clock_us - pulsed_us)
        if picked is not None or self._scans % 8 == 0:
            stale = pixels is None or source == "clock"
            since_us, chosen = picked or self._still.pick(t_us, pixel)
            since_us = since_us - (self._clock_us - zero_us)
            inside = (since_us > -self.margin_us) & (since_us < self.sweep_us + self.margin_us)
            self._still.remember(since_us[inside], chosen[inside], replace=stale)
        self._count(source)
        return source

    def _step_finder(self, t_us: Times, pixel: Pixels, side: int, near_us: float) -> EdgeFinder:
        return EdgeFinder(self._grid, self.survey.grain, t_us, pixel, side, near_us, self._reach_us(side))

    def _reach_us(self, side: int) -> float:
        return (INSIDE + 4) * self._blurs_us[side]

    def _onset_us(self, zero_us: int) -> float:
        """Where the burst is expected."""
        start_us = self._clock_us - zero_us
        return start_us - self.placed.start_us + self.survey.first.t_us + self.spot.locked_lead_us

    def _count(self, source: str) -> None:
        self._scans += 1
        self._unanchored = 0 if source in (*_BY_EDGE, "trigger") else self._unanchored + 1
        if self._unanchored > _LONGEST_UNANCHORED or (
            source == "clock" and self.error_us > 25 and self._scans > 1
        ):
            self._doubts.warn(
                "adrift",
                "Neither the sweep's first line nor its last has been seen for a long time, and no trigger "
                "stands in. Depth may drift, above all if the scene moves. Let one side of the picture fall "
                "on a surface in view, or wire the trigger.",
            )

    def _has_moved(self, edges: dict[int, ClockReading], pixels: ClockReading | None, astray: bool) -> bool:
        """Whether the sweep is elsewhere, or wider, than the clock says."""
        misses_us = [abs(self.clock.miss_us(*seen[:2])) for seen in (*edges.values(), pixels) if seen]
        if min(misses_us, default=np.inf) < 25:
            return astray and self._astray >= _LONGEST_ASTRAY
        return astray or (pixels is not None and min(misses_us) > 150)

    def _is_laser(self, t_us: Times, pixel: Pixels) -> bool:
        """Whether neighbours fire in the laser's quick succession, which noise and motion do not."""
        grain, usual = self._grid.grain(t_us, pixel), self.survey.grain
        return (
            grain is not None
            and grain.jitter_us < 4 * usual.jitter_us + 20
            and 0.2 < grain.pitch_us / usual.pitch_us < 5
        )

    def _keep_time(self, start: ClockReading | None, tail: int) -> str | None:
        """Follow the start alone, if the end is not due and has about as many events as when it was timed."""
        if self._steady < _STEADY_AFTER or self._scans % _SCANS_AN_END == 0:
            return None
        if abs(tail - self._tail) > 4 * self._tail**0.5:
            return None
        if not (start and start.plain) or self.clock.surprise(*start[:3]) > 3:
            return None
        self.clock.correct(*start[:3])
        return "edges"

    def _follow_both(self, edges: dict[int, ClockReading]) -> str | None:
        """Two edges one sweep apart are the sweep's, wherever they are: hiding lines shortens the light."""
        if len(edges) < 2:
            return None
        rise, fall = edges[START], edges[END]
        error_us = math.hypot(rise.error_us, fall.error_us)
        if abs(fall.t_us - rise.t_us - self.sweep_us) > 4 * error_us + 0.1 * self.survey.grain.pitch_us:
            return None
        self.clock.allow_jump(AT_CENTRE, (rise.t_us + fall.t_us) / 2, error_us / 2)
        self.clock.correct(*rise[:3])
        self.clock.correct(*fall[:3])
        return "edges"

    def _follow_one(self, edges: dict[int, ClockReading]) -> str | None:
        if not edges:
            return None
        side = min(edges, key=lambda side: self.clock.surprise(*edges[side][:3]))
        edge = edges[side]
        if edge.plain and side * self.clock.miss_us(*edge[:2]) < 0:
            self.clock.allow_jump(*edge[:3])  # no content can light a line outside the sweep
        if self.clock.surprise(*edge[:3]) > 4:
            return None
        self.clock.correct(*edge[:3])
        return "start" if side == START else "end"

    def _follow_trigger(self, pulsed_us: float | None, pixels: ClockReading | None) -> str | None:
        if pulsed_us is None or self.trigger.state != "locked":
            return None
        measured = AT_START, pulsed_us, self.trigger.error_us
        if self.clock.surprise(*measured) > 5 and not (pixels and abs(pixels.t_us - pulsed_us) < 10):
            return None
        self.clock.allow_jump(*measured)
        self.clock.correct(*measured)
        return "trigger"

    def _follow_pixels(self, pixels: ClockReading | None) -> str | None:
        """A surprising shift is the scene's motion, unless nothing else has ever held the clock."""
        if pixels is None or (self._landmarks and self.clock.surprise(*pixels[:3]) > 5):
            return None
        self.clock.allow_jump(*pixels[:3])
        self.clock.correct(*pixels[:3])
        return "pixels"

    def _look_around(self, since_start_us: Times, firsts_since_end_us: Times) -> tuple[bool, bool]:
        """Whether there is light inside the expected sweep, and whether there is some outside."""
        stride = len(since_start_us) // 20_000 + 1
        gap_us, bin_us = self.period_us - self.sweep_us, self.period_us / _BINS
        clear_us = 4 * max(self._blurs_us.values())
        before = int((gap_us - self.margin_us - clear_us) / bin_us)  # whole bins in the gap
        place = (since_start_us[::stride] + (clear_us + before * bin_us)) / bin_us + 1
        counts = np.bincount(place.clip(0, _BINS).astype(np.intp), minlength=_BINS + 1)[1 : _BINS - 1]
        quiet = float(np.convolve(counts, np.ones(4), "valid").min()) / 4
        gap = counts[min(3, before // 2) : max(before, 0)]  # without the second firings
        inside = counts[max(before, 0) :]
        noticeable = quiet + 7 * (quiet + 2) ** 0.5
        bright = max(noticeable, 1.5 * quiet + 0.15 * self.survey.events / stride / _BINS)
        late = np.count_nonzero(firsts_since_end_us > clear_us) / stride
        astray = (
            gap.max(initial=0) > bright or late > bright * max(self.margin_us - clear_us, bin_us) / bin_us
        )
        floor = float(gap.mean()) if len(gap) else quiet
        spread = 6 * ((floor + 1) * (1 / max(len(gap), 4) + 1 / len(inside))) ** 0.5
        lit = inside.mean() > 1.3 * floor + spread or inside.max() > 2 * floor + 7 * (floor + 2) ** 0.5
        return bool(lit), bool(astray)

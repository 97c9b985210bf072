"""Measures the edges of several sweeps at once, and fits the laser's clock to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from esl_jax.device.sync.light.burst import Burst, BurstFinder, typical_burst
from esl_jax.device.sync.light.edges import END, INSIDE, SKIRT_US, SPOILT, START, Edge, EdgeFinder
from esl_jax.device.sync.light.pixels import Grain, Grid, Pixels, Times, middle
from esl_jax.device.sync.light.search import Light

_USUAL_GRAIN = Grain(25.0, 50.0, True)  # for content too sparse to measure
_SOFT = 2.5  # how much wider the blur is at which a gradual edge is timed
_FOOT_US = 35.0  # how well the search knows the foot of the light
_STRONG = 0.4  # of the sweep's mean rate
_MOST = 0.6  # of the line must light at once
_FADES = "fade gradually, as they do on the border of a surface or a shadow"
_LEAVES = "leave the camera's view"


@dataclass(frozen=True)
class Limit:
    """When the first or last line that is seen is lit, in the first period of the stretch."""

    t_us: float
    error_us: float
    blur_us: float
    level: float  # first events a microsecond; 0 where there is no step to follow
    flaw: str | None  # why this may not be the sweep's own limit
    scan_error_us: float = 0.0  # from one scan alone
    lead_us: float = 0.0  # how much later the edge of the light lies, for a spot with a width

    def led_by(self, lead_us: float) -> "Limit":
        return replace(self, t_us=self.t_us + self.lead_us - lead_us, lead_us=lead_us)


@dataclass(frozen=True)
class Survey:
    """What the events alone say about the laser."""

    period_us: float
    period_error_us: float
    first: Limit
    last: Limit
    grain: Grain
    scans: int  # lit periods, whole or not
    events: int  # in the fullest of them
    burst: Burst | None = None

    def later(self, by_us: float) -> "Survey":
        first, last = (replace(limit, t_us=limit.t_us + by_us) for limit in (self.first, self.last))
        return replace(self, first=first, last=last)


def measure(grid: Grid, t_us: Times, pixel: Pixels, light: Light, until_us: float) -> Survey | None:
    """Measure a stretch of the stream that runs from 0 to `until_us`. None if its ends cut the only sweep."""
    period_us, from_us, count = light.period_us, light.from_us, 1
    if light.repeats:
        from_us -= period_us * ((from_us + light.span_us) // period_us)
        count = max(int((until_us - from_us) // period_us), 0) + 1
    feet_us = from_us + period_us * np.arange(count + 1)
    cuts = np.searchsorted(np.maximum.accumulate(t_us), feet_us - (period_us - light.span_us) / 2)
    scans = [(t_us[a:b] - float(feet_us[k]), pixel[a:b]) for k, (a, b) in enumerate(pairwise(cuts))]
    sizes = np.diff(cuts)
    fullest = scans[sizes.argmax()]
    grain = grid.grain(*fullest) or _USUAL_GRAIN
    rate = len(grid.firsts(*fullest)[0]) / light.span_us
    inset_us = period_us / 512  # half a bin of the search
    rise, burst = _bursts(grid, grain, scans, inset_us, light.span_us, -feet_us)
    series = [
        rise or _steps(grid, grain, scans, START, inset_us, rate, -feet_us),
        _steps(grid, grain, scans, END, light.span_us - inset_us, rate, until_us - feet_us),
    ]
    if not light.repeats and any(one.cut for one in series):
        return None
    slip_us, error_us = _slip(series) if light.repeats else (0.0, 0.01 * period_us)
    first, last = (one.limit(from_us, slip_us).led_by(burst.lead_us if burst else 0.0) for one in series)
    lit = int((sizes > sizes.max() / 4).sum())
    return Survey(period_us + slip_us, error_us, first, last, grain, lit, int(sizes.max()), burst)


class _Series:
    """One edge of the light, scan by scan. Times count within each scan."""

    def __init__(self, edges: dict[int, Edge], guess_us: float, blur_us: float) -> None:
        self.scan = np.array(list(edges), float)
        self.t_us = np.array([edge.t_us for edge in edges.values()])
        self.weight = np.array([edge.error_us**-2 for edge in edges.values()])
        self.level = middle(np.array([edge.level for edge in edges.values()])) if edges else 0.0
        self.guess_us, self.blur_us = guess_us, blur_us
        self.flaw: str | None = None
        self.cut = False  # by an end of the stream, in some scan

    def limit(self, from_us: float, slip_us: float) -> Limit:
        if not len(self.scan):
            return Limit(from_us + self.guess_us, self.blur_us / 4, self.blur_us, 0.0, self.flaw)
        t_us = self.t_us - slip_us * self.scan
        miss_us = np.abs(t_us - middle(t_us))
        weight = self.weight * (miss_us <= np.maximum(4 * self.weight**-0.5, 4 * middle(miss_us)))
        mean_us = float(np.average(t_us, weights=weight))
        return Limit(
            from_us + mean_us,
            float(weight.sum() ** -0.5),
            self.blur_us,
            self.level,
            self.flaw,
            middle(self.weight) ** -0.5,
        )


def _bursts(
    grid: Grid,
    grain: Grain,
    scans: list[tuple[Times, Pixels]],
    foot_us: float,
    span_us: float,
    stream_begins_us: Times,
) -> tuple[_Series | None, Burst | None]:
    """The onsets of the bursts and a typical one, if sweeps begin with any."""
    finders = [
        BurstFinder(grid, grain, *scan, foot_us + 2 * grain.jitter_us, span_us, whole=True) for scan in scans
    ]

    def each(method: Callable[[BurstFinder], Burst | None]) -> dict[int, Burst]:
        # A stream that begins inside a sweep takes repeats for first events, which looks like a burst.
        bursts = zip(map(method, finders), stream_begins_us + 1.5 * grain.jitter_us, strict=False)
        return {k: burst for k, (burst, from_us) in enumerate(bursts) if burst and burst.onset.t_us > from_us}

    if not (found := each(BurstFinder.burst) or each(BurstFinder.rough_burst)):
        return None, None
    typical, sizes = typical_burst(list(found.values())), np.array([len(pixel) for _, pixel in scans])
    if typical.lead_us < grain.pitch_us and len(found) < (sizes > sizes.max() / 4).sum() / 2:
        return None, None  # noise or stripes can feign a narrow one now and then
    onsets = {k: burst.onset for k, burst in found.items()}
    return _Series(onsets, foot_us, grain.blur_us), typical


def _steps(
    grid: Grid,
    grain: Grain,
    scans: list[tuple[Times, Pixels]],
    side: int,
    foot_us: float,
    rate: float,
    stream_ends_us: Times,
) -> _Series:
    """The steps in the rate at one side. `rate` is the sweep's mean of first events a microsecond."""
    guess_us, blur_us = foot_us + side * 2 * grain.jitter_us, grain.blur_us
    reach_us = (INSIDE + 4) * _SOFT * blur_us + SKIRT_US
    finders = [EdgeFinder(grid, grain, *scan, side, guess_us, reach_us) for scan in scans]
    sharp: dict[int, Edge] = {}
    soft: dict[int, Edge] = {}
    cut = False
    for k, finder in enumerate(finders):
        edge, abrupt = _find(finder, guess_us, blur_us, rate)
        # Where the stream itself begins or ends, the rate steps without the tail that jitter leaves.
        room_us = side * ((edge.t_us if edge else guess_us) - stream_ends_us[k])
        if room_us < (grain.jitter_us if grain.jitter_us > 12 else -2 * blur_us):
            cut = True
        elif edge:
            (sharp if abrupt else soft)[k] = edge
    least = 0.65 * max((edge.level for edge in _best(soft).values()), default=0.0)
    sharp, soft = {k: edge for k, edge in _best(sharp).items() if edge.level > least}, _best(soft)
    soft = {k: edge for k, edge in soft.items() if all(edge.level > 0.65 * e.level for e in sharp.values())}
    abrupt = len(sharp) > len(soft) / 2
    series = _Series(sharp if abrupt else soft, guess_us, blur_us if abrupt else _SOFT * blur_us)
    series.cut, series.flaw = cut, None if abrupt else _FADES
    at_us = middle(series.t_us) if len(series.t_us) else guess_us
    at_border = grid.at_border(np.concatenate([f.pixel[np.abs(f.t_us - at_us) < blur_us] for f in finders]))
    if at_border.sum() > len(at_border) / 2:
        series.flaw, series.level = _LEAVES, 0.0
    return series


def _best(edges: dict[int, Edge]) -> dict[int, Edge]:
    """Stripes and other sparse content move an edge, but they also spoil its fit or lower its level."""
    most_us = SPOILT * min((edge.error_us for edge in edges.values()), default=0.0)
    return {k: edge for k, edge in edges.items() if edge.error_us < most_us}


def _find(finder: EdgeFinder, guess_us: float, blur_us: float, rate: float) -> tuple[Edge | None, bool]:
    """The edge near the light's foot, and whether it is abrupt. If not, it is timed with a wider blur."""

    def near(edge: Edge | None, blurs: float) -> Edge | None:
        return edge if edge and finder.side * (edge.t_us - guess_us) < blurs * blur_us + _FOOT_US else None

    def clean(edge: Edge) -> bool:
        return edge.abrupt and edge.share > _MOST and not finder.spills(edge, blur_us)

    at_foot = near(finder.find(guess_us, blur_us, 6), 1.5)
    if at_foot and clean(at_foot) and at_foot.level > _STRONG * rate:
        return at_foot, True
    for inward_us in np.arange(2 * blur_us, SKIRT_US, 3 * blur_us):
        edge = finder.find(guess_us + finder.side * inward_us, blur_us, 3)
        if edge and edge.level > _STRONG * rate:
            if (late := finder.only_stragglers(edge, blur_us)) or near(edge, 1.5):
                if clean(edge) or (late and edge.abrupt and not near(edge, 1.5)):
                    return edge, True
                guess_us = edge.t_us
            break
    # The foot of a long ramp looks like a low step, except that the rate keeps rising behind it.
    if at_foot and clean(at_foot) and at_foot.share > 0.75:
        return at_foot, True
    return near(finder.find(guess_us, _SOFT * blur_us, 4), 6), False


def _slip(series: list[_Series]) -> tuple[float, float]:
    """The correction to the period, and its error.

    The pixels give the finer period, but a scene that moves as a whole falsifies it, and not the edges.
    """
    moment = spread = 0.0
    for one in series:
        if one.flaw is None and len(one.scan) > 1:
            scan = one.scan - np.average(one.scan, weights=one.weight)
            moment += float((one.weight * scan * one.t_us).sum())
            spread += float((one.weight * scan * scan).sum())
    if not spread:
        return 0.0, 0.3
    slip_us, error_us = moment / spread, spread**-0.5
    return (slip_us, error_us) if abs(slip_us) > 3 * error_us else (0.0, min(error_us, 0.5))

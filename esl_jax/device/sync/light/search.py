"""Looks for a laser in a stretch of events: its period, and roughly where in the period it shines."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from esl_jax.device.sync.faults.coarse import dithered
from esl_jax.device.sync.light.pixels import Grid, Pixels, Times, middle, sample

SHORTEST_PERIOD_US = 2000.0  # sooner than this, a pixel's next event is a second firing
_REPEAT_US = 250.0  # how far jitter and motion may move a pixel's event from one scan to the next
_ENOUGH_EVENTS = 60_000
_FEWEST_EVENTS = 100
_BINS = 256


@dataclass(frozen=True)
class Light:
    period_us: float
    repeats: bool  # False for a lone sweep, whose period is a guess
    from_us: float  # the foot of the lit stretch, in some period
    span_us: float
    until_us: float = math.inf  # where the laser changes its phase, and this description ends


def find_light(
    grid: Grid, t_us: Times, pixel: Pixels, nominal_us: float, lone: bool, step_us: float = 0.0
) -> Light | None:
    """None unless pixels fire periodically (or `lone` allows one sweep), in a line that crosses the image.

    `step_us` is a coarse clock's. Its intervals are right on average, as long as none is cut off.
    """
    index = sample(pixel, min(max(len(pixel) // _ENOUGH_EVENTS, 1), 32))
    if len(index) < _FEWEST_EVENTS:
        return None
    least_us = float(t_us.min())
    key = np.sort(pixel[index].astype(np.int64) << 40 | (t_us[index] - least_us).astype(np.int64))
    key = key[np.diff(key, prepend=-(1 << 40)) > SHORTEST_PERIOD_US]
    at_us, where = (key & ((1 << 40) - 1)) + least_us, (key >> 40).astype(np.int32)
    interval_us, same_pixel = np.diff(at_us), where[1:] == where[:-1]
    common_us = _commonest(interval_us[same_pixel], step_us)
    at_us = dithered(at_us, step_us)
    if common_us is None:
        return _lone_sweep(grid, at_us, where, nominal_us) if lone else None
    # Changing content may light each pixel only every second or third scan.
    scans = round(common_us / nominal_us)
    skips = scans > 1 and abs(common_us / scans / nominal_us - 1) < 0.02
    for period_us in (common_us / scans, common_us) if skips else (common_us,):
        in_step = np.abs((interval_us + period_us / 2) % period_us - period_us / 2) < _REPEAT_US + step_us
        pair, odd = same_pixel & in_step, same_pixel & ~in_step
        if break_us := _break(at_us[:-1][odd], at_us[1:][odd], int(pair.sum())):
            before = t_us < break_us
            if light := find_light(grid, t_us[before], pixel[before], nominal_us, True, step_us):
                return dataclasses.replace(light, until_us=min(light.until_us, break_us))
        repeating = np.append(pair, False) | np.append(False, pair)
        if found := _lit_stretch(grid, at_us[repeating], where[repeating], period_us, period_us != common_us):
            # Pixels that fired only once can widen the stretch: the content changed, or the stream is short.
            wider = _lit_stretch(grid, at_us, where, period_us, True) if repeating.mean() < 0.8 else None
            return Light(period_us, True, *(wider if wider and wider[1] > found[1] else found))
    return _lone_sweep(grid, at_us, where, nominal_us) if lone else None


def _lone_sweep(grid: Grid, t_us: Times, pixel: Pixels, nominal_us: float) -> Light | None:
    fold_us = max(1.1 * float(np.ptp(t_us)), nominal_us)
    found = _lit_stretch(grid, t_us, pixel, fold_us, False)
    if found is None or not 0.1 * nominal_us < found[1] < 2.5 * nominal_us:
        return None
    from_us = found[0] - fold_us * math.floor((sum(found) - float(t_us.min())) / fold_us)
    return Light(max(nominal_us, 1.05 * found[1]), False, from_us, found[1])


def _break(before_us: Times, after_us: Times, pairs: int) -> float | None:
    """A time across which many pixels fall out of step by the same amount: the projector has restarted."""
    common_us = _commonest(after_us - before_us)
    if common_us is None:
        return None
    alike = np.abs(after_us - before_us - common_us) < _REPEAT_US
    last_us, first_us = np.quantile(before_us[alike], 0.98), np.quantile(after_us[alike], 0.02)
    return float(last_us + first_us) / 2 if alike.sum() > 0.03 * pairs and last_us < first_us else None


def _commonest(interval_us: Times, step_us: float = 0.0) -> float | None:
    """The centre of a clear peak among the intervals between a pixel's events. Noise hardly moves it."""
    counts = np.bincount((interval_us / _REPEAT_US).astype(int), minlength=2)
    counts = np.pad(counts[1:] + counts[:-1], 12)
    peak = int(counts[12:].argmax())
    if counts[peak + 12] < 3 * middle(counts[peak : peak + 25]) + _FEWEST_EVENTS / 2:
        return None
    near_us = interval_us[np.abs(interval_us - (peak + 1) * _REPEAT_US) <= 1.5 * _REPEAT_US + 2 * step_us]
    off_us = np.abs(near_us - middle(near_us))
    return float(near_us[off_us <= 4 * middle(off_us) + 1 + 2 * step_us].mean())


def _lit_stretch(
    grid: Grid, t_us: Times, pixel: Pixels, period_us: float, dark_gap: bool
) -> tuple[float, float] | None:
    """Fold the events, and cut the circle at the dark gap after which time runs with position in the image.

    Gives the start and length of the rest. `dark_gap` asks that the gap be nearly empty, not merely quieter.
    """
    if len(t_us) < _FEWEST_EVENTS:
        return None
    bin_us = period_us / _BINS
    bins = (t_us / bin_us % _BINS).astype(int) % _BINS
    counts = np.bincount(bins, minlength=_BINS)
    floor = float(np.convolve(np.tile(counts, 2), np.ones(6), "valid").min() + 1) / 6
    floor = float(counts[counts <= floor + 4 * floor**0.5 + 1].mean())
    noisy, bright = floor + 5 * floor**0.5 + 1, np.sort(counts)[-8]
    lit = counts > noisy + 0.02 * bright
    lit &= np.roll(lit, 1) | np.roll(lit, -1) | (counts > noisy + 0.5 * bright)
    places = np.flatnonzero(lit)
    if len(places) < 3 or (dark_gap and floor > 0.1 * bright):
        return None
    dark = np.diff(places, prepend=places[-1] - _BINS) - 1  # before each lit bin
    chosen = np.flatnonzero(lit[bins])
    chosen = chosen[:: len(chosen) // 4000 + 1]
    if len(np.unique(pixel[chosen])) < _FEWEST_EVENTS / 2:  # hot pixels can keep time too
        return None
    y, x = np.divmod(pixel[chosen], grid.width)
    position = np.column_stack([x, y, np.ones(len(x))])
    best, least = None, 0.45
    for gap in np.argsort(-dark, kind="stable")[:4]:
        if dark[gap] < 2:
            break
        scatter = _scatter(position, (t_us[chosen] - places[gap] * bin_us) % period_us)
        if scatter < least:
            best = places[gap] * bin_us, (_BINS - dark[gap]) * bin_us
            least = 0.6 * scatter  # a shorter gap must be clearly better
    return best


def _scatter(position: np.ndarray, t_us: np.ndarray) -> float:
    """The share of the times' spread that a plane over the image leaves: small for a laser, 1 for flicker."""
    used = np.ones(len(t_us), bool)
    for _ in range(3):
        slopes = np.linalg.lstsq(position[used], t_us[used], rcond=None)[0]
        miss_us = np.abs(t_us - position @ slopes)
        used = miss_us <= 2.5 * middle(miss_us)
    return middle(miss_us) / max(float(np.abs(t_us - middle(t_us)).mean()), 1.0)

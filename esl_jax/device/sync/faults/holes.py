"""Finds stretches of a sweep from which all events are lost, as when a packet is dropped.

A dark stripe of the picture leaves a stretch without light too, but jitter softens its ends and the sensor's
noise goes on in it. A loss cuts the stream off at its full rate, from one microsecond to the next.
"""

import itertools
from typing import NamedTuple

import numpy as np

from esl_jax.device.sync import loops
from esl_jax.device.sync.light.pixels import Times

_SHORTEST_US = 100.0
_LEAST_JITTER_US = 8.0  # with less, a stripe's ends are as sharp as a cut
_CUT_US, _CUT_EVENTS = 6.0, 16  # the rate at an end is taken over this time, or this many events if longer
_AROUND_US = 200.0
_THIRDS = np.linspace(0, 1, 4)
# Of the rate nearby. Under Gaussian jitter a stripe's end has 0.03 to 0.2 of it, and a cut has 1.
_FULL, _PARTLY = 0.6, 0.35
_SURE_EVENTS = 20.0  # noise that should bring so many is silent by chance once in 500 million times


class Texture(NamedTuple):
    """What tells a loss from darkness in one stream."""

    jitter_us: float
    step_us: float  # of a coarse clock, or 0
    noise_per_us: float  # ON events

    @property
    def shows_cuts(self) -> bool:
        """Whether a cut in time looks sharper than the end of a stripe."""
        return not self.step_us and self.jitter_us >= _LEAST_JITTER_US

    def is_silenced(self, duration_us: float | np.ndarray) -> bool | np.ndarray:
        """Whether no event in such a time means that they were lost, and not that it was dark."""
        return duration_us * self.noise_per_us > _SURE_EVENTS


def find_holes(t_us: Times, start_us: float, sweep_us: float, texture: Texture) -> list[tuple[float, float]]:
    """From when until when, since the start, events are lost. `t_us` is a period's ON events, gap first."""
    if len(t_us) < 2:
        return []
    jitter_us, step_us, _ = texture
    shortest_us, end_us = _SHORTEST_US + step_us, start_us + sweep_us
    first, last = np.searchsorted(t_us, np.array([start_us, end_us], t_us.dtype)).tolist()
    inside = t_us[first:last]
    whole = len(inside) > 1 and max(inside[0] - start_us, end_us - inside[-1]) < shortest_us
    if whole and not _has_gap(inside, np.float32(shortest_us)):
        return []
    t_us = t_us if (t_us[1:] >= t_us[:-1]).all() else np.sort(t_us)
    bounds_us = np.concatenate([[start_us], t_us, [end_us]], dtype=t_us.dtype).clip(start_us, end_us)
    after = np.flatnonzero(np.diff(bounds_us) >= shortest_us)  # the index of the event that ends each gap
    from_us, until_us = bounds_us[after], bounds_us[after + 1]
    if not texture.shows_cuts:
        lost = texture.is_silenced(until_us - from_us - step_us)
    else:
        seen, due = np.stack([_end(t_us, from_us, -1, jitter_us), _end(t_us, until_us, 1, jitter_us)], 1)
        outside = np.stack([from_us <= bounds_us[0], until_us >= bounds_us[-1]])
        lost = (seen > _PARTLY * due).all(0) & (due >= 6).all(0) & ~outside.any(0)
        lost &= (seen.sum(0) > _FULL * due.sum(0)) & (due.sum(0) >= 1.25 * _CUT_EVENTS)
        # One end must do where the other lies in the dark. In the sweep there are many such, so ask for more.
        enough = np.where(outside[::-1], 0.75, 2.5) * _CUT_EVENTS
        lost |= ((seen > _FULL * due) & (due >= enough) & ~outside).any(0)
    return [
        (float(a - start_us), float(b - start_us)) for a, b in zip(from_us[lost], until_us[lost], strict=True)
    ]


@loops.has_gap.replaces
def _has_gap(t_us: Times, shortest_us: np.float32) -> bool:
    return bool((t_us[1:] - t_us[:-1]).max() >= shortest_us)


def noise_rate(t_us: Times, start_us: float) -> float:
    """Events a microsecond in the quietest third of the dark before a sweep."""
    dark_us = start_us - _AROUND_US - float(t_us[0]) if len(t_us) else 0.0
    if dark_us < 3 * _AROUND_US:
        return 0.0
    thirds_us = (t_us[0] + _THIRDS * dark_us).astype(t_us.dtype)
    ends = t_us.searchsorted(thirds_us).tolist()
    return min(b - a for a, b in itertools.pairwise(ends)) * 3 / dark_us


def _end(t_us: Times, at_us: Times, side: int, jitter_us: float) -> np.ndarray:
    """(2, n): the events just beside each gap's end, and those that the rate further off would bring."""

    def count(span_us: float | np.ndarray) -> np.ndarray:
        ends_us = np.sort([at_us, at_us + side * span_us], axis=0).astype(t_us.dtype)
        return np.searchsorted(t_us, ends_us[1], "right") - np.searchsorted(t_us, ends_us[0], "left")

    rate = np.maximum(count(_AROUND_US), 1) / _AROUND_US
    span_us = np.ceil(np.clip(_CUT_EVENTS / rate, _CUT_US, max(jitter_us / 2, _CUT_US)))  # stamps are whole
    seen = count(span_us - 0.5)
    next_to = (count(5 * span_us - 0.5) - seen) / 4  # the burst after a stripe is brighter than the rest
    return np.stack([seen, np.maximum(rate * span_us, next_to)])

"""Finds events whose timestamps do not belong where they stand in the stream.

A jump ahead is a silence if time goes on from there, and a stray if it comes back. So events after a jump
wait for those that follow. Every window is counted in events from a jump, so chunks play no part.
"""

import bisect
import itertools

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync import loops
from esl_jax.events import Events

Stamps = NDArray[np.int64]  # (n,) microseconds on the camera's clock

_JUMP_US = 300  # above a coarse clock's step, and below the margin that sync keeps after a sweep
_LONGEST_RUN = 2048  # events; one damaged time word of EVT2 stamps 64 us, 1,700 events at an EVK4's rate
_FAR_US = 100_000  # more than any disorder in a sensor's stream
_ALONE_US, _MOST_ALONE = 1_000_000, 64  # so few events, so far from the rest, at an end of the stream
_TIE_BITS = 6  # read-out swaps events by about 11 us, so times within 64 us count as equal
_BLOCK = 1 << 15  # events whose differences stay in the cache
_NONE = Events.empty()


class StrayFilter:
    """Cuts a stream into stretches, each with whether it is stray. It holds at most four runs' events."""

    def __init__(self) -> None:
        self._held = _NONE
        self._last_us: int | None = None  # of the last sound event given
        self._begun = False

    def push(self, events: Events, ended: bool = False) -> list[tuple[Events, bool]]:
        """The stretches that are now settled. After `ended`, which settles all, a new stream begins."""
        if len(self._held):
            events = Events.concatenate([self._held, events])
        t_us, done = events.t_us, 0
        cuts: list[tuple[int, int, bool]] = []
        if not self._begun and (ended or len(t_us) > _LONGEST_RUN):
            self._begun, done = True, _alone(t_us[:_LONGEST_RUN])
            cuts.append((0, done, True))
        if self._begun:
            done = self._settle(t_us, done, ended, cuts)
        # A copy, which frees the chunk.
        self._held = events[np.arange(done, len(t_us))] if done < len(t_us) else _NONE
        if ended:
            self._last_us, self._begun = None, False
        return [(events[first:end], stray) for first, end, stray in cuts if end > first]

    def _settle(self, t_us: Stamps, done: int, ended: bool, cuts: list[tuple[int, int, bool]]) -> int:
        """Add to `cuts` from the index `done` on, and give the index of the first event that must wait."""
        aheads, backs = _jumps(t_us)
        while done < len(t_us):
            step_us = _FAR_US if self._last_us is None else int(t_us[done]) - self._last_us
            back = done if step_us < -_JUMP_US else _next(backs, done + 1, len(t_us))
            doubted = min(_next(aheads, max(back - _LONGEST_RUN, done + 1), back), back)
            if step_us > _JUMP_US and back - done <= _LONGEST_RUN:
                doubted = done
            if doubted > done:
                cuts.append((done, doubted, False))
                self._last_us = int(t_us[doubted - 1])
            if not ended and len(t_us) < back + 3 * _LONGEST_RUN:
                return doubted
            window = t_us[doubted : back + 3 * _LONGEST_RUN]
            if back == len(t_us):
                before = np.array([] if self._last_us is None else [self._last_us], np.int64)
                sound = len(t_us) - _alone(-np.append(before, window)[::-1], least=1)
                cuts += [(doubted, sound, False), (sound, back, True)]
                return back
            if self._starts_anew(t_us[back : back + 2 * _LONGEST_RUN]):
                cuts.append((doubted, back, False))
                self._last_us, done = None, back
                continue
            done = min(back + _LONGEST_RUN, len(t_us))
            stray = _out_of_line(window, self._last_us)[: done - doubted]
            edges = [0, *(np.flatnonzero(np.diff(stray)) + 1).tolist(), len(stray)]
            cuts += [(doubted + a, doubted + b, bool(stray[a])) for a, b in itertools.pairwise(edges)]
            if not stray.all():
                self._last_us = int(window[np.flatnonzero(~stray)[-1]])
        return done

    def _starts_anew(self, t_us: Stamps) -> bool:
        if self._last_us is None:
            return False
        behind = t_us < self._last_us - _JUMP_US
        return bool(behind[0] and behind.sum() > _LONGEST_RUN)


def recent_us(t_us: Stamps) -> int:
    """One of the last timestamps, which up to four strays among them cannot falsify."""
    last_us = sorted(t_us[-9:].tolist())
    return int(last_us[len(last_us) // 2])


def _jumps(t_us: Stamps) -> tuple[list[int], list[int]]:
    """The indices of the events that lie well after, and well before, the one that they follow."""
    at = _jump_indices(t_us, _JUMP_US)
    if not len(at):
        return [], []
    ahead = t_us[at] > t_us[at - 1]
    return at[ahead].tolist(), at[~ahead].tolist()


@loops.jump_indices.replaces
def _jump_indices(t_us: Stamps, least_us: int) -> NDArray[np.intp]:
    found = [np.empty(0, np.intp)]
    for first in range(1, len(t_us), _BLOCK):
        block = t_us[first - 1 : first + _BLOCK]
        step_us = block[1:] - block[:-1]
        if step_us.max() > least_us or step_us.min() < -least_us:
            found.append(np.flatnonzero(np.abs(step_us) > least_us) + first)
    return np.concatenate(found)


def _next(indices: list[int], least: int, otherwise: int) -> int:
    at = bisect.bisect_left(indices, least)
    return indices[at] if at < len(indices) else otherwise


def _alone(t_us: Stamps, least: int = 4 * _MOST_ALONE) -> int:
    """How many events at the front lie far before all others. None do in a stream of under `least`."""
    if len(t_us) <= least:
        return 0
    front_us = np.maximum.accumulate(t_us[:_MOST_ALONE])[: len(t_us) - 1]
    rest_us = np.minimum.accumulate(t_us[: 2 * _MOST_ALONE][::-1])[::-1][1 : len(front_us) + 1]
    apart = np.flatnonzero(rest_us.astype(float) - front_us > _ALONE_US)
    return int(apart[-1]) + 1 if len(apart) else 0


def _out_of_line(t_us: Stamps, after_us: int | None) -> NDArray[np.bool_]:
    """Which events lie far from the longest chain in time order that goes on from `after_us`."""
    times_us = t_us.astype(float)
    if np.count_nonzero(np.diff(times_us) < -_JUMP_US) > len(t_us) / 8 + 16:  # a stream that was never sorted
        return np.abs(times_us - np.median(times_us)) > _FAR_US
    floor_us = -np.inf if after_us is None else after_us
    possible = np.flatnonzero(times_us >= floor_us - _JUMP_US)
    on_chain = np.zeros(len(t_us), bool)
    on_chain[possible[_longest_chain((t_us[possible] >> _TIE_BITS).tolist())]] = True
    earliest_us = np.maximum.accumulate(np.where(on_chain, times_us, floor_us))
    latest_us = np.minimum.accumulate(np.where(on_chain, times_us, np.inf)[::-1])[::-1]
    return (times_us < earliest_us - _JUMP_US) | (times_us > latest_us + _JUMP_US)


def _longest_chain(values: list[int]) -> list[int]:
    """The indices of a longest subsequence that never falls, last first, by patience sorting."""
    tops: list[int] = []
    places = []
    for value in values:
        place = bisect.bisect_right(tops, value)
        tops[place : place + 1] = (value,)
        places.append(place)
    chain, wanted = [], len(tops) - 1
    for index in range(len(values) - 1, -1, -1):
        if places[index] == wanted:
            chain.append(index)
            wanted -= 1
    return chain

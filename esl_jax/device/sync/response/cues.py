"""Measure what each pixel of a sweep did after its first event."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync.sweep import Sweep
from esl_jax.events import Events

# How long a pixel is watched. On IEBCS's pixel the OFF event of 5% grey comes after 1000 us at 0.7 m and
# after 2000 us at 1.5 m. A longer watch would delay every live scan, and near the next sweep.
WINDOW_US = 2000
UNSEEN = WINDOW_US + 1  # any cue of a pixel that was still being watched when the stream ended
_LEAST_SHARE = 0.05  # of the lit pixels; fewer further events than that are noise
_UNLIT = 1 << 30

Cues = Mapping[str, NDArray[np.uint32]]  # names from `CUES` to (height * width,) values up to `UNSEEN`


@dataclass(frozen=True)
class CuedSweep(Sweep):
    """A sweep with those of the cues asked for that its events hold."""

    cues: Cues = field(default_factory=dict)


def measure_cues(sweep: Sweep, parts: Sequence[Events], names: Collection[str], cut_short: bool) -> Cues:
    """From the events during and just after the sweep. A cue that hardly any pixel gives is left out.

    An event that does not come within `WINDOW_US` counts as coming then, since the darkest pixels are the
    slowest. Unlit pixels read the same. `cut_short` says that the stream ended before the last window did.
    """
    size, zero_us = sweep.width * sweep.height, int(sweep.start_us)
    first_us = np.full(size, _UNLIT, np.int32)
    t_us = sweep.phase * np.float32(sweep.sweep_us) + np.float32(sweep.start_us - zero_us)
    np.minimum.at(first_us, sweep.pixel, np.rint(t_us).astype(np.int32))
    least = max(_LEAST_SHARE * np.count_nonzero(first_us < _UNLIT), 1)
    last_us = max((int(part.t_us.max(initial=zero_us)) for part in parts), default=0) if cut_short else None

    cues = {}
    for on, timed, counted in ((False, "off_us", None), (True, "repeat_us", "repeats")):
        if not parts or not {timed, counted} & set(names):
            continue
        found = [_further(part, on, sweep.width, zero_us, first_us) for part in parts]
        pixel, after_us = map(np.concatenate, zip(*found, strict=True))
        soonest_us = np.full(size, WINDOW_US, np.uint32)
        np.minimum.at(soonest_us, pixel, after_us)
        if np.count_nonzero(soonest_us < WINDOW_US) < least:
            continue
        cues[timed] = soonest_us
        if counted and counted in names:
            cues[counted] = np.minimum(np.bincount(pixel, minlength=size), WINDOW_US).astype(np.uint32)
        if last_us is not None:
            unseen = (first_us > last_us - zero_us - WINDOW_US) & (soonest_us == WINDOW_US)
            for name in cues.keys() & {timed, counted}:
                cues[name][unseen] = UNSEEN
    return cues


def _further(
    events: Events, on: bool, width: int, zero_us: int, first_us: NDArray[np.int32]
) -> tuple[NDArray[np.intp], NDArray[np.uint32]]:
    """The pixels of the events of one polarity that follow a pixel's first, and by how long they do."""
    index = np.flatnonzero(events.on == on)
    pixel = events.y.take(index) * np.intp(width)
    pixel += events.x.take(index)
    after_us = events.t_us.take(index) - zero_us
    after_us -= first_us.take(pixel)
    near = np.flatnonzero((after_us > 0) & (after_us < WINDOW_US))
    return pixel.take(near), after_us.take(near).astype(np.uint32)

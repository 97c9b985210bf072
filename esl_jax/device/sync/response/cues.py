"""Measure what each pixel of a sweep did after its first event."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esl_jax.core.timing import OFF_CUES, ON_CUES
from esl_jax.device.sync.sweep import Sweep
from esl_jax.events import Events

# How long a pixel is watched. On IEBCS's pixel the OFF event of 5% grey comes after 1000 us at 0.7 m and
# after 2000 us at 1.5 m. A longer watch would delay every live scan, and near the next sweep.
WINDOW_US = 2000
UNSEEN = WINDOW_US + 1  # any cue of a pixel that was still being watched when the stream ended
_LEAST_SHARE = 0.02  # of the lit pixels; fewer further events than that are noise
_UNLIT = 1 << 30

Cues = Mapping[str, NDArray[np.uint32]]  # names from `CUES` to (height * width,) values up to `UNSEEN`


@dataclass(frozen=True)
class CuedSweep(Sweep):
    """A sweep with those of the cues asked for that its events hold."""

    cues: Cues = field(default_factory=dict)

    def lit(self) -> NDArray[np.bool_]:
        """Which pixels (height, width) fired."""
        lit = np.zeros(self.height * self.width, bool)
        lit[self.pixel] = True
        return lit.reshape(self.height, self.width)


def measure_cues(
    sweep: Sweep, parts: Sequence[Events], names: Collection[str], cut_short: bool, step_us: float
) -> Cues:
    """From the events during and just after the sweep. A cue that hardly any pixel gives is left out.

    An event that does not come within `WINDOW_US` counts as coming then, since the darkest pixels are the
    slowest. Unlit pixels read the same. `cut_short` says that the stream ended before the last window did.
    `step_us` is that of a coarse clock, by half of which sync has moved the sweep's times.
    """
    size, zero_us = sweep.width * sweep.height, int(sweep.start_us)
    first_us = np.full(size, _UNLIT, np.int32)
    t_us = sweep.phase * np.float32(sweep.sweep_us) + np.float32(sweep.start_us - zero_us - step_us / 2)
    np.minimum.at(first_us, sweep.pixel, np.rint(t_us).astype(np.int32))
    least = max(_LEAST_SHARE * np.count_nonzero(first_us < _UNLIT), 1)

    cues = {}
    for on, kinds in ((False, OFF_CUES), (True, ON_CUES)):
        if not parts or not set(kinds) & set(names):
            continue
        found = [_further(part, on, sweep.width, zero_us, first_us) for part in parts]
        pixel, after_us = map(np.concatenate, zip(*found, strict=True))
        soonest_us = np.full(size, WINDOW_US, np.uint32)
        np.minimum.at(soonest_us, pixel, after_us)
        if np.count_nonzero(soonest_us < WINDOW_US) < least:
            continue
        cues[kinds[0]] = soonest_us
        if on and "repeats" in names:
            cues["repeats"] = np.minimum(np.bincount(pixel, minlength=size), WINDOW_US).astype(np.uint32)
    if cut_short:
        last_us = max((int(part.t_us.max()) for part in parts if len(part)), default=zero_us) - zero_us
        watched = first_us > last_us - WINDOW_US
        for name, values in cues.items():
            values[watched & (values == (0 if name == "repeats" else WINDOW_US))] = UNSEEN
    return cues


def local_mean(values: NDArray[np.float32], known: NDArray[np.bool_]) -> NDArray[np.float32]:
    """The mean of the known values of an image over 5x5 pixels; NaN where there are none.

    A pixel repeats or it does not, so it takes a few of them to tell a grey from ON events.
    """
    total, count = _box(np.where(known, values, np.float32(0))), _box(known.view(np.uint8))
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _box(image: NDArray[Any]) -> NDArray[Any]:
    for _ in range(2):
        total = image.copy(order="K")
        for step in (1, 2):
            total[step:] += image[:-step]
            total[:-step] += image[step:]
        image = total.T
    return image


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

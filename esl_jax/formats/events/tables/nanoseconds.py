"""Tells nanoseconds that start near zero from the microseconds of a sparse recording."""

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np

from esl_jax.errors import EslError

_SPARSE = 5.0  # units from one event to the next; nanoseconds give more, up to 200 million events a second
_PERIODS_NS = (4e6, 5.2e7)  # 20 to 240 Hz
_REPEAT_NS = 2e6  # sooner than this, a pixel's next event belongs to the same pass of the laser
_MOST_ROWS = 1_200_000  # over two scans of an EVK4
_FEWEST_PIXELS = 200


def is_sparse(times: np.ndarray) -> bool:
    stride = max(len(times) // 64, 1)
    return len(times) > _FEWEST_PIXELS and np.median(np.diff(times[::stride])) >= _SPARSE * stride


def laser_period(blocks: Iterable[Sequence[np.ndarray]]) -> float | None:
    """The interval at which many pixels fire, if in nanoseconds it is a projector's. A block is t, x, y."""
    parts, rows = [np.empty((3, 0))], 0
    with contextlib.suppress(EslError):  # damage is reported when the reading comes to it
        for block in blocks:
            parts.append(np.array(block, np.float64))
            rows += len(block[0])
            if rows > _MOST_ROWS:
                break
    table = np.concatenate(parts, axis=1)
    t, x, y = table[:, (np.abs(table) < 2.0**63).all(0)]
    order = np.argsort(y * 65536 + x, kind="stable")
    t, pixel = t[order], (y * 65536 + x)[order]
    first = (np.diff(pixel, prepend=-1) != 0) | (np.diff(t, prepend=0) > _REPEAT_NS)
    intervals = np.diff(t[first])[np.diff(pixel[first]) == 0]
    possible = intervals[(intervals > _PERIODS_NS[0]) & (intervals < _PERIODS_NS[1])]
    if len(possible) < _FEWEST_PIXELS:
        return None
    period = float(np.median(possible))
    steady = np.count_nonzero(np.abs(possible - period) < 0.02 * period)
    return period if steady > max(0.4 * len(possible), 0.1 * len(intervals)) else None

"""The trigger line: which pulses keep time with the laser."""

from dataclasses import dataclass

import numpy as np

from esl_jax.device.sync.light.pixels import Times, middle
from esl_jax.robust import MAD_TO_SIGMA

_SAME_PULSE_US = 150.0


@dataclass(frozen=True)
class Pulses:
    """The edges of one input that come back period after period."""

    channel: int
    offsets_us: Times  # (pulses a scan,) from the time given to `find_pulses`, in [0, period)
    drift_us: float  # how much later they come with each scan
    spread_us: float


def find_pulses(
    t_us: Times, channel: np.ndarray, from_us: float, period_us: float, scans: int
) -> Pulses | None:
    """The steadiest input. Extra pulses do not repeat, and missing ones only thin a cluster."""
    found = (_cluster(int(c), t_us[channel == c] - from_us, period_us, scans) for c in np.unique(channel))
    return min(filter(None, found), key=lambda p: abs(p.drift_us) + p.spread_us, default=None)


def _cluster(channel: int, t_us: Times, period_us: float, scans: int) -> Pulses | None:
    folded_us = np.sort(t_us % period_us)
    gaps_us = np.diff(folded_us, prepend=folded_us[-1] - period_us)
    if gaps_us.max() < _SAME_PULSE_US:
        return None
    cut_us = folded_us[gaps_us.argmax()] - gaps_us.max() / 2
    scan, folded_us = np.divmod(t_us - cut_us, period_us)
    order = np.argsort(folded_us)
    groups = np.split(order, np.flatnonzero(np.diff(folded_us[order]) > _SAME_PULSE_US) + 1)
    most = max(len(np.unique(scan[group])) for group in groups)
    offsets_us, drifts_us, misses_us = [], [], []
    for group in groups:
        if len(np.unique(scan[group])) < max(0.4 * most, min(scans, 2)):
            continue
        k, at_us = scan[group], folded_us[group]
        later, earlier = np.nonzero(k[:, None] > k)
        drift_us = middle((at_us[later] - at_us[earlier]) / (k[later] - k[earlier])) if len(later) else 0.0
        offset_us = middle(at_us - drift_us * k)
        misses_us.append(np.abs(at_us - drift_us * k - offset_us))
        offsets_us.append((offset_us + cut_us) % period_us)
        drifts_us.append(drift_us)
    if not offsets_us:
        return None
    spread_us = max(MAD_TO_SIGMA * middle(np.concatenate(misses_us)), 0.5)
    return Pulses(channel, np.sort(offsets_us), middle(np.array(drifts_us)), spread_us)

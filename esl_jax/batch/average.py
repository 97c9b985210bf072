"""The average of several time maps of a still scene, in memory that does not grow with their number."""

import itertools
from collections.abc import Iterable

import numpy as np

from esl_jax.errors import EslError

_REFERENCE_MAPS = 9
_AGREEMENT_SIGMAS = 4.5
_LEAST_AGREEMENT = 1e-3  # of the sweep
_QUARTILE_TO_SIGMA = 2.22  # from the lower quartile of the size of two Gaussian values' difference


def average_time_maps(time_maps: Iterable[np.ndarray], least_share: float = 0.5) -> np.ndarray:
    """The mean of the phases that agree with a pixel's median over the first maps. NaN or 0 is no event.

    A pixel on an edge thus stays on one surface, and strays and second firings are left out. It keeps its
    time if at least `least_share` of the maps have one there.
    """
    maps = (np.where(np.isfinite(each) & (each != 0), each, np.nan) for each in time_maps)
    first = list(itertools.islice(maps, _REFERENCE_MAPS))
    if not first:
        raise EslError("There are no scans to average. Give at least one.")
    ordered = np.sort(first, axis=0)  # NaN sorts last
    middle = np.maximum(np.isfinite(ordered).sum(0) - 1, 0) // 2
    reference = np.take_along_axis(ordered, middle[None], 0)[0]
    changes = np.abs(np.diff(first, axis=0))
    changes = changes[np.isfinite(changes)]
    jitter = _QUARTILE_TO_SIGMA * np.quantile(changes, 0.25) if len(changes) else 0.0
    # On a coarse clock most pixels repeat their time exactly, and the others differ by a step.
    step = np.quantile(changes[changes > 0], 0.1) if changes.any() else 0.0
    tolerance = max(_AGREEMENT_SIGMAS * jitter, 1.5 * step, _LEAST_AGREEMENT)
    total, agreeing, seen = np.zeros((3, *reference.shape))
    count = 0
    for time_map in itertools.chain(first, maps):
        reference = np.where(np.isnan(reference), time_map, reference)
        agrees = np.abs(time_map - reference) <= tolerance
        total += np.where(agrees, time_map, 0)
        agreeing += agrees
        seen += np.isfinite(time_map)
        count += 1
    return (total / np.where((seen >= least_share * count) & (agreeing > 0), agreeing, np.nan)).astype(
        np.float32
    )

"""Whether a rig can be the one that took a scan, and if not, what is likely wrong with its file."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from esl_jax.core.geometry.projection import transfer
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import triangulate
from esl_jax.core.options import Options
from esl_jax.errors import EslError, EslWarning
from esl_jax.rigs.document import scan_directions, with_inverted_pose, with_scan_directions
from esl_jax.rigs.terms import SCAN_DIRECTIONS

_SAMPLES = 2048
_LEAST_SAMPLES = 200
_SAME_SURFACE_PHASE = 0.04
_MIRRORED_SHARE = 0.7  # noise alone takes it to one half at most
_DOUBTFUL_LOSS, _CERTAIN_LOSS = 0.01, 0.1  # shares of events without depth, where a rival has far fewer


class _Fit(NamedTuple):
    lost: float  # the share of events whose point lies behind a device or outside the raster
    mirrored: bool  # the surfaces would turn their backs to the projector
    depth: np.ndarray  # of the other events


def check_rig_fits_scan(
    rig: Rig,
    time_map: np.ndarray,
    depth_range: tuple[float, float] = Options.depth_range,
    name: str = "The rig",
) -> bool:
    """Refuse a rig that the scan contradicts, or warn of one that it puts in doubt, naming the likely cause.

    Returns False if the (height, width) map has too little laser light to tell: call again with a later one.
    """
    pixels, phase = _sample_surfaces(np.asarray(time_map))
    if len(phase) < _LEAST_SAMPLES:
        return False
    chosen = np.linspace(0, len(phase) - 1, _SAMPLES).astype(int)  # a fixed count compiles once
    pixels, phase = pixels[chosen], phase[chosen]
    fit = _fit(rig, pixels, phase)
    # A narrow range is a way to crop the scene, and says nothing against the rig.
    near, far = min(depth_range[0], Options.depth_range[0]), max(depth_range[1], Options.depth_range[1])
    out_of_range = int(np.count_nonzero((fit.depth < near) | (fit.depth > far))) / _SAMPLES
    invalid = fit.lost + out_of_range
    hopeless = fit.mirrored or invalid > 0.5
    symptom = f"{name} does not fit the scan: " + (
        "the laser crosses the scene against its raster"
        if fit.mirrored
        else f"{invalid:.0%} of the laser's events have no valid depth"
    )

    if fit.mirrored or fit.lost > _DOUBTFUL_LOSS:
        certain = hopeless or fit.lost > _CERTAIN_LOSS
        rivals = (
            (cause, _fit(rival, pixels, phase)) for cause, rival in _other_readings(rig, thorough=certain)
        )
        enough = 0.1 if fit.mirrored else min(fit.lost / 5, 0.1)
        fitting = [
            (cause, other.lost) for cause, other in rivals if not other.mirrored and other.lost < enough
        ]
        if fitting:
            # Of readings that fit about equally well, the first is the simplest.
            least = min(lost for _, lost in fitting)
            cause = next(cause for cause, lost in fitting if lost <= least + _DOUBTFUL_LOSS)
            _object(f"{symptom}. Most likely {cause}.", certain)
            return True
    if not fit.mirrored and out_of_range > max(fit.lost, 0.2):
        _object(
            f"{symptom}. Their median depth is {np.median(fit.depth):.3g} m, and the range is {near:g} to "
            f"{far:g} m. Most likely T is in another unit: unless the baseline is {rig.baseline:.3g} m, give "
            "the right one with --unit. Otherwise widen --depth-range.",
            hopeless,
        )
    elif hopeless or invalid > 0.2:
        _object(
            f"{symptom}. Check that the file is this scanner's and that nothing has moved since, then "
            "whether R and T are inverted (--invert-pose), the unit of T (--unit) and the scan direction "
            "(--slow-scan).",
            hopeless,
        )
    return True


def make_rig_check(rig: Rig, depth_range: tuple[float, float]) -> Callable[[np.ndarray], bool]:
    """`check_rig_fits_scan` for a loop that has no time to compile it."""
    _fit(rig, np.zeros((_SAMPLES, 3, 2), np.float32), np.zeros((_SAMPLES, 3), np.float32))
    return lambda time_map: check_rig_fits_scan(rig, time_map, depth_range)


def _object(message: str, certain: bool) -> None:
    if certain:
        raise EslError(message)
    warnings.warn(message, EslWarning, stacklevel=3)


def _sample_surfaces(time_map: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles of pixels (n, 3, 2) that fired at like phases (n, 3), which noise does not."""
    step = max(2, time_map.shape[1] // 160)
    time_map = np.where(time_map == 0, np.nan, time_map)
    corners = np.stack([time_map[:-step, :-step], time_map[:-step, step:], time_map[step:, :-step]])
    spread = np.ptp(np.concatenate([corners, time_map[None, step:, step:]]), axis=0)
    y, x = np.nonzero(spread < _SAME_SURFACE_PHASE)
    pixels = np.stack([x, y], -1)[:, None] + [[0, 0], [step, 0], [0, step]]
    return pixels.astype(np.float32), corners[:, y, x].T.astype(np.float32)


@jax.jit
def _into_projector(rig: Rig, pixels: Array, phase: Array) -> tuple[Array, Array]:
    depth = triangulate(rig, pixels, phase)
    return depth, transfer(rig, pixels, depth)


def _fit(rig: Rig, pixels: np.ndarray, phase: np.ndarray) -> _Fit:
    depth, seen = map(np.asarray, _into_projector(rig, pixels, phase))
    found = np.isfinite(depth[:, 0])
    # Two devices that see the same side of a surface see a triangle on it wound the same way.
    (ax, ay), (bx, by) = (seen[:, 1] - seen[:, 0]).T, (seen[:, 2] - seen[:, 0]).T
    area = ax * by - ay * bx
    mirrored = np.count_nonzero(area < 0) > _MIRRORED_SHARE * max(np.isfinite(area).sum(), _LEAST_SAMPLES)
    return _Fit(1 - float(found.mean()), bool(mirrored), depth[found, 0])


def _other_readings(rig: Rig, thorough: bool) -> Iterator[tuple[str, Rig]]:
    """Rigs that the file may have meant. Each other raster costs a compile, so those wait for `thorough`."""
    inverted = "R and T are inverted: pass --invert-pose (or drop it), or correct the file"
    yield inverted, with_inverted_pose(rig)
    yield (
        "R is transposed, which is to say inverted: write it row by row",
        dataclasses.replace(rig, R=rig.R.T),
    )
    yield (
        "T is inverted: it has the wrong sign for X_projector = R @ X_camera + T",
        dataclasses.replace(rig, T=-rig.T),
    )
    if not thorough:
        return
    for slow in SCAN_DIRECTIONS:
        if slow != scan_directions(rig.raster)[0]:
            turned = dataclasses.replace(rig, raster=with_scan_directions(rig.raster, slow, None, ""))
            cause = f"the scan direction is wrong: pass --slow-scan {slow}"
            yield f"{cause}, or correct the file", turned
            yield f"{cause}; and {inverted}", with_inverted_pose(turned)
    lens = rig.projector
    swapped = dataclasses.replace(
        rig, projector=dataclasses.replace(lens, width=lens.height, height=lens.width)
    )
    yield f"the projector's width and height are swapped: it is {lens.height}x{lens.width}", swapped

"""The scans of a still scene, boiled down to what a fit needs: small smooth patches, and the lit outline."""

from dataclasses import dataclass

import cv2
import numpy as np

from esl_jax.robust import MAD_TO_SIGMA

LIT_SHARE = 0.34  # a pixel counts if it fires in more than a third of the scans, as dark paint may
_PATCHES = 1200  # about as many, whatever the sensor
_SMALLEST_PATCH_PX = 6
_END_MARGIN = 0.01  # of the sweep: at its ends the jitter is cut off on one side
_LEAST_NOISE = 1e-4  # of the sweep: the camera's clock counts whole microseconds
_SKIRT_REACHES = 1.5  # one reach lies beyond the raster, and half of one inside it is dim
_OUTLINE_RUN = 4  # border pixels averaged into one point


@dataclass(frozen=True)
class Patches:
    pixels: np.ndarray  # (n, 2) as (x, y): each patch's centroid
    phase: np.ndarray  # (n,) there
    gradient: np.ndarray  # (n, 2) phase a pixel
    noise: np.ndarray  # (n,) the standard error of `phase`
    side_px: int

    def __len__(self) -> int:
        return len(self.phase)

    def __getitem__(self, index: np.ndarray) -> "Patches":
        arrays = (self.pixels, self.phase, self.gradient, self.noise)
        pixels, phase, gradient, noise = (array[index] for array in arrays)
        return Patches(pixels, phase, gradient, noise, self.side_px)


def smooth_patches(time_map: np.ndarray) -> Patches:
    """Tile the map, and fit a ramp to each tile with Tukey's biweight. Tiles that are no ramp are dropped."""
    side = max(round((np.isfinite(time_map).sum() / _PATCHES) ** 0.5), _SMALLEST_PATCH_PX)
    rows, columns = (length // side for length in time_map.shape)
    tiles = time_map[: rows * side, : columns * side].reshape(rows, side, columns, side).swapaxes(1, 2)
    pairs = [np.isfinite(np.diff(tiles, axis=axis)).sum((2, 3)) for axis in (2, 3)]
    row, column = np.nonzero(np.minimum(*pairs) >= 0.35 * side * (side - 1))
    if not len(row):
        return Patches(np.empty((0, 2)), np.empty(0), np.empty((0, 2)), np.empty(0), side)
    tiles = tiles[row, column]
    slopes = np.stack([_quantile(np.diff(tiles, axis=axis), 0.5) for axis in (2, 1)], -1)
    y, x = np.divmod(np.arange(side * side), side)
    design = np.column_stack([np.ones(side * side), x, y])
    phases = tiles.reshape(len(row), -1)
    # Start below the median, since outliers are late.
    ramps = np.column_stack([_quantile(phases - slopes @ design[:, 1:].T, 0.4), slopes])
    # A map stored with few bits can lie exactly on a ramp, and still be no more exact than its steps.
    levels = np.unique(phases[np.isfinite(phases)])
    least_noise = max(np.ptp(levels) / len(levels) / 2, _LEAST_NOISE)
    for _ in range(6):
        misses = phases - ramps @ design.T
        spread = max(MAD_TO_SIGMA * float(np.median(_quantile(np.abs(misses), 0.5))), least_noise)
        weights = np.nan_to_num(np.clip(1 - (misses / (4 * spread)) ** 2, 0, 1) ** 2)
        normal = np.einsum("nk,ki,kj->nij", weights, design, design, optimize=True) + 1e-6 * np.eye(3)
        ramps += np.linalg.solve(normal, ((weights * np.nan_to_num(misses)) @ design)[..., None])[..., 0]
    support = np.maximum(weights.sum(-1), 1e-9)
    centroids = weights @ design / support[:, None]
    phase = (ramps * centroids).sum(-1)
    pixels = centroids[:, 1:] + side * np.column_stack([column, row])
    smooth = (weights > 0).sum(-1) >= 0.6 * np.isfinite(phases).sum(-1)
    clear_of_ends = np.abs(phase - 0.5) < 0.5 - _END_MARGIN
    return Patches(pixels, phase, ramps[:, 1:], spread / np.sqrt(support), side)[smooth & clear_of_ends]


def phase_per_pixel(time_map: np.ndarray) -> float:
    """The typical slope of a time map; infinite if it shows none."""
    steps = (np.diff(time_map, axis=axis) for axis in (0, 1))
    slopes = [np.median(known) for each in steps if len(known := each[np.isfinite(each)])]
    return float(np.linalg.norm(slopes)) or np.inf


def well_inside(lit: np.ndarray, spot_px: float) -> np.ndarray:
    """The pixels (height, width) that the whole spot crosses. Those that only its skirt reaches fire late."""
    if spot_px < 0.5:
        return np.ones(lit.shape, bool)
    return cv2.distanceTransform(_solid(lit).astype(np.uint8), cv2.DIST_L2, 3) > _SKIRT_REACHES * spot_px


def lit_outline(lit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 2) where the light ends inside the image, and the way out (n, 2) at each, as (x, y)."""
    solid, points, ways = _solid(lit), [], []
    for axis, lines in enumerate((solid, solid.T)):
        length, runs = lines.shape[1], len(lines) // _OUTLINE_RUN
        for way in (-1, 1):
            gap = lines[: runs * _OUTLINE_RUN, ::-way].argmax(1).reshape(runs, _OUTLINE_RUN)
            seen = np.flatnonzero((gap.min(1) > 1) & (np.ptp(gap, axis=1) <= _OUTLINE_RUN))
            across = gap[seen].mean(1) - 0.5
            found = np.column_stack(
                [across if way < 0 else length - 1 - across, (seen + 0.5) * _OUTLINE_RUN - 0.5]
            )
            points.append(found[:, ::-1] if axis else found)
            ways.append(np.tile(way * np.eye(2)[axis], (len(seen), 1)))
    return np.concatenate(points), np.concatenate(ways)


def _solid(lit: np.ndarray) -> np.ndarray:
    """The lit pixels (height, width) without strays and pinholes."""
    lit = (lit & (cv2.blur(lit.astype(np.float32), (5, 5)) > 0.3)).astype(np.uint8)
    block = np.ones((3, 3), np.uint8)
    return cv2.morphologyEx(cv2.morphologyEx(lit, cv2.MORPH_CLOSE, block), cv2.MORPH_OPEN, block) > 0


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Of each (n, ...) entry's finite values. `np.nanquantile` loops in Python."""
    ordered = np.sort(values.reshape(len(values), -1), -1)
    index = np.rint(share * (np.isfinite(ordered).sum(-1, keepdims=True) - 1)).astype(int)
    return np.take_along_axis(ordered, index, -1)[:, 0]

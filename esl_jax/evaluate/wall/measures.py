"""Distance, flatness, noise and fill of a flat wall, from the depth that users get."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.calib.walls.patches import Patches
from esl_jax.errors import EslError
from esl_jax.robust import MAD_TO_SIGMA

_BLOCK_PX = 8  # about the solver's window, so that a block's mean keeps relief and loses noise
_BOW_DEGREE = 5
_FEWEST_BLOCKS = 40
_CLUTTER = 0.03  # of the distance, off the bowed surface. Paint has given half of that


@dataclass(frozen=True)
class WallMeasures:
    """Lengths are metres. Images are (height, width), NaN off the wall."""

    scans: int
    distance_m: float  # the shortest, from the camera's centre to the fitted plane
    depth_m: float  # the median Z
    tilt_degrees: float  # between the plane's normal and the camera's axis
    bow_m: float  # RMS of the smooth part of the wall's deviation from the plane
    relief_m: float  # RMS of the rest, in blocks, without their noise
    noise_m: float  # a pixel's typical standard deviation from scan to scan; NaN for a single scan
    sigma_m: float  # the median of what the solver states
    fill: float  # the share of the wall's pixels that have depth in one scan
    clutter: float  # the share of the pixels with depth that were not on the wall
    deviation: np.ndarray  # of the mean depth, behind the plane
    noise: np.ndarray
    filled: np.ndarray  # the share of scans with depth

    @property
    def flatness_m(self) -> float:
        return float(np.hypot(self.bow_m, self.relief_m))


def measure_wall(depth: np.ndarray, sigma: np.ndarray, rays: np.ndarray, patches: Patches) -> WallMeasures:
    """From `depth` and `sigma` (scans, height, width), the camera's rays, and the patches on the wall."""
    tiles, hull = _areas(patches, depth.shape[1:])
    count = np.isfinite(depth).sum(0)
    seen = (tiles | hull) & (2 * count >= len(depth)) & np.isfinite(rays[..., 0])
    mean = np.nansum(depth, 0) / np.where(seen, count, np.nan)
    # The patches leave out dark paint, which comes out behind the wall. It counts here; clutter does not.
    on_wall = np.abs(mean * _smooth_surface(1 / mean, tiles & seen) - 1) < _CLUTTER
    mean = np.where(on_wall, mean, np.nan)
    noise = np.sqrt(np.nansum((depth - mean) ** 2, 0) / np.where(on_wall & (count > 1), count - 1, np.nan))

    def in_blocks(image: np.ndarray) -> np.ndarray:
        return _blocks(np.where(on_wall, image, np.nan))[np.isfinite(_blocks(mean))]

    inverse, smooth = in_blocks(1 / mean), in_blocks(_smooth_surface(1 / mean, on_wall))
    block_rays = np.column_stack([in_blocks(rays[..., axis]) for axis in range(3)])
    plane = np.linalg.lstsq(block_rays, inverse)[0]
    bow, relief = 1 / smooth - 1 / (block_rays @ plane), 1 / inverse - 1 / smooth
    # Half the difference between two halves of the scans holds the noise of their mean, and no relief.
    halves = [in_blocks(each) for each in _half_means(depth)]
    left_m2 = np.nanmean((halves[0] - halves[1]) ** 2) / 4 if halves else 0.0
    return WallMeasures(
        scans=len(depth),
        distance_m=float(1 / np.linalg.norm(plane)),
        depth_m=float(np.nanmedian(mean)),
        tilt_degrees=float(np.degrees(np.arctan2(np.hypot(*plane[:2]), plane[2]))),
        bow_m=float(np.sqrt(np.mean(bow**2))),
        relief_m=float(np.sqrt(max(np.mean(relief**2) - left_m2, 0.0))),
        noise_m=_typical_noise(depth[:, on_wall]),
        sigma_m=float(np.nanmedian(sigma[:, on_wall])),
        fill=float(count[hull].mean() / len(depth)),
        clutter=float(1 - on_wall.sum() / np.count_nonzero(2 * count >= len(depth))),
        deviation=mean - 1 / (rays @ plane),
        noise=noise,
        filled=np.where(hull, count / len(depth), np.nan),
    )


def _areas(patches: Patches, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of the patches, and those that they surround. The second holds the wall's holes too."""
    side = patches.side_px
    cells = np.zeros((shape[0] // side + 1, shape[1] // side + 1), bool)
    cells[tuple((patches.pixels[:, ::-1] // side).astype(int).T)] = True
    tiles = cells.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]
    hull = np.zeros(shape, np.uint8)
    cv2.fillConvexPoly(hull, cv2.convexHull(np.rint(patches.pixels).astype(np.int32)), (1,))
    return tiles, hull > 0


def _blocks(image: np.ndarray) -> np.ndarray:
    """The mean of each block, NaN where under half of it is known."""
    rows, columns = (side // _BLOCK_PX for side in image.shape)
    blocks = image[: rows * _BLOCK_PX, : columns * _BLOCK_PX].reshape(rows, _BLOCK_PX, columns, _BLOCK_PX)
    count = np.isfinite(blocks).sum((1, 3))
    return np.nansum(blocks, (1, 3)) / np.where(2 * count >= _BLOCK_PX**2, count, np.nan)


def _smooth_surface(image: np.ndarray, used: np.ndarray) -> np.ndarray:
    """A polynomial (height, width) through the blocks of an image's `used` pixels."""
    values = _blocks(np.where(used, image, np.nan))
    known = np.isfinite(values)
    if known.sum() < _FEWEST_BLOCKS:
        raise EslError(
            f"Only {used.sum()} pixels of the wall have depth. Check --depth-range, and come closer."
        )
    places = [_blocks(np.where(used, axis, np.nan))[known] for axis in np.indices(image.shape)]

    def spanned(at: np.ndarray, axis: int) -> np.ndarray:
        return 2 * (at - places[axis].min()) / np.ptp(places[axis]) - 1

    design = chebyshev.chebvander2d(spanned(places[0], 0), spanned(places[1], 1), (_BOW_DEGREE,) * 2)
    kept = np.add.outer(np.arange(_BOW_DEGREE + 1), np.arange(_BOW_DEGREE + 1)) <= _BOW_DEGREE
    terms = np.zeros(kept.shape)
    terms[kept] = np.linalg.lstsq(design[:, kept.ravel()], values[known])[0]
    rows, columns = (spanned(np.arange(side), axis) for axis, side in enumerate(image.shape))
    return chebyshev.chebgrid2d(rows, columns, terms)


def _half_means(depth: np.ndarray) -> list[np.ndarray]:
    if len(depth) < 2:
        return []
    with np.errstate(invalid="ignore"):
        return [np.nansum(half, 0) / np.isfinite(half).sum(0) for half in (depth[::2], depth[1::2])]


def _typical_noise(depth: np.ndarray) -> float:
    """From the changes between scans (scans, n). Their median is unbiased for any number of scans."""
    changes = np.abs(np.diff(depth, axis=0))
    changes = changes[np.isfinite(changes)]
    return float(MAD_TO_SIGMA * np.median(changes) / np.sqrt(2)) if len(changes) else np.nan

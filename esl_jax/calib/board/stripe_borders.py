"""Which projector pixel lights each point of the board, from where events end at the borders of stripes.

A spot with a width fires pixels well outside a lit stripe, so a pixel's code is good only to that bloom, and
fine stripes all look lit. But a pattern and its inverse bloom alike, from opposite sides of the same borders.
So each place where the light ends says `coordinate(x, y) = border +- bloom`, which is linear in a polynomial
over the board and in the bloom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.polynomial import polynomial

from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.robust import MAD_TO_SIGMA

_NARROWEST_STRIPE_PX = 5.0  # of the camera
_LEAST_CLEAR_SHARE = 0.15  # of the pixels, that must tell a pattern from its inverse
_FEWEST_BORDERS = 3
_MOST_MISS_PX = 1.5  # of the camera: the median distance of the edges from their borders
_LEAST_AGREEMENT = 0.9  # of the pixels that tell a pattern from its inverse, with the fit
_DEGREE = 4
_EXPECTED_PX = (np.inf, np.inf, 10.0, 0.5, 0.1)  # by degree: what perspective and lenses add at the rim


@dataclass(frozen=True)
class _Edges:
    """Where the light of stripes ends. Arrays are (n,) unless marked."""

    pixels: np.ndarray  # (n, 2) as (x, y)
    stripe: np.ndarray  # its width in projector pixels
    first: np.ndarray  # one border of the same kind; the others lie two stripes apart
    side: np.ndarray  # 1 if the light spills toward higher coordinates, else -1
    shade: np.ndarray  # the paint there, which changes the bloom


def carry_by_borders(
    code: GrayCode, lit: Sequence[np.ndarray], usable: np.ndarray, shade: np.ndarray, corners: np.ndarray
) -> np.ndarray:
    """The projector pixels (n, 2) of the camera's corners (n, 2); NaN if the stripes cannot be read.

    Args:
        lit: for each pattern, the share of scans in which each pixel fires (height, width).
        usable: (height, width) bool, the pixels on the board that fire under white and not under black.
        shade: (height, width), the board's picture on any scale.
    """
    carried = np.full(corners.shape, np.nan)
    rough = code.decode(lambda index: lit[index] * usable)
    usable = usable & np.isfinite(rough[..., 0])
    if usable.sum() < 10 * len(corners):
        return carried
    shade = (shade - shade[usable].mean()) / (shade[usable].std() or 1.0)
    frame = _Frame(corners)
    for axis, bits in enumerate(code.bits):
        start = 2 * code.bits[0] * axis
        pairs = {code.step << (bits - n): (lit[start + 2 * n], lit[start + 2 * n + 1]) for n in range(bits)}
        surface = _fit_axis(frame, pairs, rough[..., axis], usable, shade)
        if surface is None:
            return np.full(corners.shape, np.nan)
        carried[:, axis] = frame.terms(corners) @ surface
    return carried


class _Frame:
    """Polynomials in camera pixels, scaled so that the board's corners reach about 1."""

    degrees = np.add.outer(np.arange(_DEGREE + 1), np.arange(_DEGREE + 1)).ravel()
    kept = np.argsort(degrees, kind="stable")[: (degrees <= _DEGREE).sum()]

    def __init__(self, corners: np.ndarray) -> None:
        self.centre = corners.mean(0)
        self.reach = float(np.linalg.norm(corners - self.centre, axis=1).max())

    def terms(self, pixels: np.ndarray) -> np.ndarray:
        """(n, terms), in order of degree: 1, y, x, ..."""
        x, y = ((pixels - self.centre) / self.reach).T
        return polynomial.polyvander2d(x, y, (_DEGREE, _DEGREE))[:, self.kept]


def _fit_axis(
    frame: _Frame,
    pairs: dict[int, tuple[np.ndarray, np.ndarray]],
    rough: np.ndarray,
    usable: np.ndarray,
    shade: np.ndarray,
) -> np.ndarray | None:
    """The polynomial of one coordinate. `pairs` holds each stripe width's pattern and inverse."""
    terms = frame.terms(np.argwhere(usable)[:, ::-1])
    surface = np.zeros(terms.shape[1])
    surface[:6] = _robust_fit(terms[::3, :6], rough[usable][::3], np.zeros(6))[0]
    gradient = surface[[2, 1]] / frame.reach
    scale = float(np.linalg.norm(gradient))  # projector pixels a camera pixel
    clear = {width: np.abs(a - b)[usable] > 0.5 for width, (a, b) in pairs.items()}
    # A coarse stripe is always clear, so its say in the agreement below catches files out of order.
    widths = [w for w in pairs if w > _NARROWEST_STRIPE_PX * scale and clear[w].mean() > _LEAST_CLEAR_SHARE]
    found = [
        _edges(image, width, inverse, gradient, usable, shade)
        for width in widths
        for inverse, image in enumerate(pairs[width])
    ]
    if not sum(len(each.side) for each in found):
        return None
    edges = _Edges(*(np.concatenate(parts) for parts in zip(*(vars(e).values() for e in found), strict=True)))
    at = frame.terms(edges.pixels)
    bloom = np.column_stack([edges.stripe[:, None] == np.unique(edges.stripe), at[:, 1:3], edges.shade])
    design = np.column_stack([at, -edges.side[:, None] * bloom])
    expected = np.append(np.take(_EXPECTED_PX, frame.degrees[frame.kept]), np.full(bloom.shape[1], 10.0))
    for _ in range(2):
        turns = np.rint((at @ surface - edges.first) / (2 * edges.stripe))
        borders = edges.first + 2 * edges.stripe * turns
        unknowns, miss = _robust_fit(design, borders, 1 / (expected * scale))
        surface = unknowns[: len(surface)]
    seen = (np.unique(borders, return_counts=True)[1] > 0.2 * frame.reach).sum()
    if seen < _FEWEST_BORDERS or miss > _MOST_MISS_PX * scale:
        return None
    for width in widths:
        should = np.floor((terms @ surface + 0.5) / width + 0.5) % 2 == 1
        does = (pairs[width][0] > pairs[width][1])[usable]
        if (should == does)[clear[width]].mean() < _LEAST_AGREEMENT:
            return None
    return surface


def _edges(
    lit: np.ndarray, stripe: int, inverse: int, gradient: np.ndarray, usable: np.ndarray, shade: np.ndarray
) -> _Edges:
    """Where a frame crosses one half, between neighbours along the image's axis that best crosses stripes."""
    weight = usable.astype(np.float32)
    level = cv2.GaussianBlur(lit * weight, (3, 3), 0) / np.maximum(cv2.GaussianBlur(weight, (3, 3), 0), 1e-6)
    level = np.where(usable, level - 0.5, np.nan)
    step = np.eye(2, dtype=int)[np.abs(gradient).argmax()]
    here, there = level[: len(level) - step[1], : level.shape[1] - step[0]], level[step[1] :, step[0] :]
    y, x = np.nonzero(((here > 0) != (there > 0)) & np.isfinite(here + there))
    here, there = here[y, x], there[y, x]
    pixels = np.column_stack([x, y]) + (here / (here - there))[:, None] * step
    side = np.sign((here - there) * (gradient @ step))
    # A pattern's light begins half a stripe from the raster's edge, and ends a stripe later.
    first = stripe * np.where((side > 0) != bool(inverse), 1.5, 0.5) - 0.5
    paint = (shade[y, x] + shade[y + step[1], x + step[0]]) / 2
    return _Edges(pixels, np.full(len(x), stripe), first, side, paint)


def _robust_fit(design: np.ndarray, target: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares with Cauchy's tails, and the median miss. `prior`: one over each unknown's usual size."""
    weight, miss = np.ones(len(target)), 1.0
    for _ in range(8):
        # Neighbours share their errors, so the prior counts as if ten of them were one.
        normal = design.T @ (design * weight[:, None]) + np.diag(
            10 * (MAD_TO_SIGMA * miss * prior) ** 2 + 1e-9
        )
        unknowns = np.linalg.solve(normal, design.T @ (weight * target))
        misses = np.abs(design @ unknowns - target)
        miss = max(float(np.median(misses)), 1e-3)
        weight = 1 / (1 + (misses / (4 * miss)) ** 2)
    return unknowns, miss

"""How far a depth map lies from the truth. Maps are in metres, with NaN or 0 for no depth.

A figure that has no pixel to stand on is NaN, never a flattering 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from esl_jax.errors import EslError
from esl_jax.robust import MAD_TO_SIGMA

MISSING = ("skip", "zero")


class Score(NamedTuple):
    """Every figure of one depth map. Shares are of the pixels that have a true depth, unless stated."""

    fill_rate: float  # the share within 1% of the mean true depth
    rmse_m: float  # missing pixels left out
    rmse_missing_as_zero_m: float
    median_error_m: float
    coverage: float  # the share with any depth
    spurious: float  # pixels with a depth but no true one, over those with a true one
    within_two_sigma: float  # of the pixels that have both; NaN without a sigma

    @property
    def completeness(self) -> float:
        """Another name for `coverage`, which tells it from a live scan's share of the whole image."""
        return self.coverage


def score(depth: ArrayLike, truth: ArrayLike, sigma: ArrayLike | None = None) -> Score:
    """Compare a depth map with the truth. `Score` defines each figure.

    Args:
        depth: (height, width) Z in the camera's frame in metres, NaN for none.
        truth: the true depth, in the same form.
        sigma: (height, width) the standard deviation that the solver claims, in metres.
    """
    depth, truth = _pair(depth, truth)
    found, true = np.isfinite(depth), np.isfinite(truth)
    return Score(
        fill_rate(depth, truth),
        rmse(depth, truth),
        rmse(depth, truth, "zero"),
        median_error(depth, truth),
        _mean(found[true]),
        float((found & ~true).sum() / true.sum()) if true.any() else np.nan,
        np.nan if sigma is None else within_two_sigma(depth, truth, sigma),
    )


def signed_error(depth: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Depth minus truth in metres, NaN where either is missing."""
    depth, truth = _pair(depth, truth)
    return depth - truth


def fill_rate(depth: ArrayLike, truth: ArrayLike) -> float:
    """The share of true pixels whose error is under 1% of the mean true depth. Missing pixels fail."""
    depth, truth = _pair(depth, truth)
    true = np.isfinite(truth)
    return _mean(np.abs(depth - truth)[true] < 0.01 * _mean(truth[true]))


def rmse(depth: ArrayLike, truth: ArrayLike, missing: str = "skip") -> float:
    """The root mean square error in metres over the true pixels.

    Missing pixels are left out ("skip", as in X-maps) or count as depth 0 ("zero", as in ESL's script).
    """
    if missing not in MISSING:
        raise EslError(f"Missing pixels cannot count as {missing!r}. Choose 'skip' or 'zero'.")
    depth, truth = _pair(depth, truth)
    error = (np.nan_to_num(depth) if missing == "zero" else depth) - truth
    return _mean(error[np.isfinite(error)] ** 2) ** 0.5


def median_error(depth: ArrayLike, truth: ArrayLike) -> float:
    """The median absolute error in metres, over the pixels that have both."""
    error = signed_error(depth, truth)
    error = np.abs(error[np.isfinite(error)])
    return float(np.median(error)) if error.size else np.nan


def offset(depth: ArrayLike, truth: ArrayLike) -> float:
    """The median signed error in metres: how far all depth is shifted. Positive is too far."""
    error = signed_error(depth, truth)
    error = error[np.isfinite(error)]
    return float(np.median(error)) if error.size else np.nan


def scan_noise(depths: ArrayLike) -> float:
    """A typical pixel's standard deviation in metres, over scans (n, height, width) of a still scene."""
    change = np.diff(_depth_map(depths), axis=0)
    change = np.abs(change[np.isfinite(change)])
    return float(np.median(change)) * MAD_TO_SIGMA / 2**0.5 if change.size else np.nan


def within_two_sigma(depth: ArrayLike, truth: ArrayLike, sigma: ArrayLike) -> float:
    """The share of errors within two sigma. An honest sigma of Gaussian errors gives 0.954."""
    error = signed_error(depth, truth)
    return _mean((np.abs(error) <= 2 * np.asarray(sigma))[np.isfinite(error)])


def roughness(depth: ArrayLike, degree: int = 5) -> float:
    """The standard deviation, in metres, of a smooth surface about its shape. It needs no true depth.

    Args:
        depth: (rows, columns) metres: a crop of one smooth surface.
        degree: the total degree of the least-squares polynomial that stands for its shape.
    """
    depth = _depth_map(depth)
    rows, columns = np.nonzero(np.isfinite(depth))
    terms = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)).ravel() <= degree
    if len(rows) <= terms.sum():
        return np.nan
    y, x = 2 * rows / depth.shape[0] - 1, 2 * columns / depth.shape[1] - 1
    basis, values = legendre.legvander2d(y, x, [degree, degree])[:, terms], depth[rows, columns]
    return float(np.std(values - basis @ np.linalg.lstsq(basis, values)[0]))


def _depth_map(depth: ArrayLike) -> np.ndarray:
    depth = np.asarray(depth, np.float64)
    return np.where(np.isfinite(depth) & (depth > 0), depth, np.nan)


def _pair(depth: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    depth, truth = _depth_map(depth), _depth_map(truth)
    if depth.shape != truth.shape:
        raise EslError(
            f"The depth has shape {depth.shape}, but the truth {truth.shape}. Give maps of the same camera."
        )
    return depth, truth


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan

"""A small input and its depth, stored in a solver file and run on loading: proof that the code works here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from esl_jax.core.scan import Scan

SIDE = 32  # pixels
_TOLERANCE = 1e-3  # of the depth
_LEAST_AGREEMENT = 0.98


def make_check(time_map: np.ndarray, solve: Callable[[np.ndarray], Scan]) -> dict[str, Any]:
    """Keep a square from the lit middle of a time map, and the depth that `solve` gives for it alone."""
    lit = np.argwhere(np.isfinite(time_map))
    middle = np.median(lit, axis=0).astype(int) if len(lit) else np.zeros(2, int)
    top, left = (max(int(at) - SIDE // 2, 0) for at in middle)
    check = {"top": top, "left": left, "phase": _square(time_map, top, left).astype("<f4").tobytes()}
    depth = np.asarray(solve(_time_map(check, time_map.shape)).depth)
    return {**check, "depth": _square(depth, top, left).astype("<f4").tobytes()}


def passes(check: dict[str, Any], shape: tuple[int, int], solve: Callable[[np.ndarray], Scan]) -> bool:
    depth = _square(np.asarray(solve(_time_map(check, shape)).depth), check["top"], check["left"]).ravel()
    expected = np.frombuffer(check["depth"], "<f4")
    return np.isclose(depth, expected, rtol=_TOLERANCE, atol=0, equal_nan=True).mean() >= _LEAST_AGREEMENT


def _time_map(check: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    time_map = np.full(shape, np.nan, np.float32)
    square = _square(time_map, check["top"], check["left"])
    square[:] = np.frombuffer(check["phase"], "<f4").reshape(square.shape)
    return time_map


def _square(image: np.ndarray, top: int, left: int) -> np.ndarray:
    return image[top : top + SIDE, left : left + SIDE]

"""Several methods on the same scans, scored against the same truth."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from esl_jax.baselines.filters import LOOKUP_MEDIAN, plain_median, with_authors_filters
from esl_jax.baselines.lookup import make_lookup
from esl_jax.core.depth.filters import postprocess
from esl_jax.core.geometry.rectify import rectified_depth
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan
from esl_jax.evaluate.metrics import Score, score
from esl_jax.solvers import stream_solver

TRUTH_SCANS = 60

_ABSENT: tuple[Any, Any, Any] = (None, None, None)  # the lookup gives depth alone


class Result(NamedTuple):
    """One method on one scene."""

    method: str
    postprocessed: bool
    score: Score  # the mean over the scans
    depth: np.ndarray  # (height, width) metres, of the first scan
    truth: np.ndarray  # of that scan


class Comparison:
    """Holds each method's solver, so that it compiles once for all scenes. "lookup" is a method here too."""

    def __init__(self, rig: Rig, options: Options | None = None) -> None:
        self._rig, self._options = rig, options or Options()
        self._solvers: dict[str, Callable[[np.ndarray], Scan]] = {}

    def averaged_truth(self, time_maps: Sequence[np.ndarray]) -> np.ndarray:
        """The paper's ground truth of a still scene: the mean of its MC3D scans, in metres, NaN for none.

        As in the authors' scripts, each time map and the mean pass a 3x3 median in which "none" counts as 0.
        """
        total, count = np.zeros((2, *time_maps[0].shape))
        for time_map in time_maps:
            depth = np.asarray(self._solver("mc3d")(time_map).depth)
            total, count = total + np.nan_to_num(depth), count + np.isfinite(depth)
        return plain_median(total / np.maximum(count, 1))

    def run(
        self,
        method: str,
        time_maps: Sequence[np.ndarray],
        truths: Sequence[np.ndarray],
        *,
        postprocessed: bool = True,
        rectified: bool = False,
    ) -> list[Result]:
        """Score a method as its authors run it and, if `postprocessed`, after all the filters.

        Args:
            truths: the camera's Z in metres, one for each time map.
            rectified: measure Z along the rectified axis, as the paper does.
        """
        stages = [[self._solver(method)(time_map) for time_map in time_maps]]
        if postprocessed and method == "lookup":  # its rival is speed, so it gets a cheap filter
            stages.append([self._solver(method)(plain_median(each, LOOKUP_MEDIAN)) for each in time_maps])
        elif postprocessed:
            stages.append([postprocess(scan) for scan in stages[0]])
        scale = np.asarray(jax.jit(rectified_depth)(self._rig, np.ones_like(truths[0]))) if rectified else 1.0
        results = []
        for filtered, scans in enumerate(stages):
            scores = [
                score(scale * scan.depth, scale * truth, None if scan.sigma is None else scale * scan.sigma)
                for scan, truth in zip(scans, truths, strict=True)
            ]
            depth = scale * np.asarray(scans[0].depth)
            mean = Score(*np.mean(scores, axis=0).tolist())
            results.append(Result(method, bool(filtered), mean, depth, scale * truths[0]))
        return results

    def _solver(self, method: str) -> Callable[[np.ndarray], Scan]:
        if method not in self._solvers:
            if method == "lookup":
                lookup = make_lookup(self._rig, self._options.depth_range)
                self._solvers[method] = lambda time_map: Scan(lookup(time_map), *_ABSENT)
            else:
                solve = stream_solver(self._rig, dataclasses.replace(self._options, method=method))
                self._solvers[method] = with_authors_filters(method, solve)
        return self._solvers[method]

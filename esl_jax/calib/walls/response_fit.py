"""Curves of delay against the cues, by least squares on charts whose pattern is unknown.

What is minimised is the error of small tiles in single scans, since that is what the solver's window leaves.
A curve is thus as steep as the paint asks for, unless the cue's own noise would cost more than it mends.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from esl_jax.calib.walls.response_chart import Chart
from esl_jax.core.timing import DelayCurve, Response
from esl_jax.device.sync.response.cues import WINDOW_US
from esl_jax.device.sync.response.delay import delays_us

_TILE_PX = 4
_BLOCK_PX = 8  # whole blocks are left out of a fit, since neighbours share speckle and blur
_POINTS, _MOST_REPEATS = 6, 5  # of a curve
_FLOOR = 0.8  # of a cue's short times: about the refractory time. The rest goes as one over the brightness
_STIFFNESS = 0.1  # a bend of 10 us in a curve costs as much as an error of 1 us everywhere
_LEAST_SILENT = 0.02  # the share of pixels without the cue's event that earns them a point of their own
_OUTLIER = 4.0  # median errors, beyond which a tile counts less


class CurveBasis(NamedTuple):
    """A cue's curve is `spread @ unknowns` at the values `at`."""

    at: np.ndarray  # (m,)
    spread: np.ndarray  # (m, k)
    bends: np.ndarray  # (j, k) second differences


class Errors(NamedTuple):
    """RMS, about the smooth surface."""

    scan_us: float  # of tiles in single scans: relief and noise
    relief_us: float  # of blocks, averaged over the scans


@dataclass(frozen=True)
class Tiles:
    """One half of a chart. Arrays are (scans, tiles, ...), with the smooth surface taken out."""

    late_us: np.ndarray
    columns: dict[str, np.ndarray]  # each cue's (scans, tiles, k): the delay for a unit of each unknown
    known: np.ndarray
    block: np.ndarray  # (tiles,)

    def errors(self, unknowns: dict[str, np.ndarray]) -> Errors:
        left_us = self.late_us - sum(self.columns[cue] @ values for cue, values in unknowns.items())
        total, count = (np.bincount(self.block, each.sum(0)) for each in (left_us, self.known))
        relief_us = np.sqrt((total**2 / np.maximum(count, 1)).sum() / max(count.sum(), 1))
        return Errors(float(np.sqrt((left_us**2).sum() / max(count.sum(), 1))), float(relief_us))


class ResponseProblem:
    def __init__(self, charts: Sequence[Chart], cues: Sequence[str]) -> None:
        self.shapes = {cue: shape for cue in cues if (shape := _shape(cue, charts))}
        self.halves = [_halves(chart, self.shapes) for chart in charts]

    def fit(self, cues: Sequence[str], half: int | None = None) -> dict[str, np.ndarray]:
        """Each cue's unknowns, from one half of every chart or from both."""
        if not cues:
            return {}
        parts = [tiles for pair in self.halves for n, tiles in enumerate(pair) if half in (None, n)]
        design = np.concatenate([np.hstack([t.columns[cue][t.known] for cue in cues]) for t in parts])
        target = np.concatenate([tiles.late_us[tiles.known] for tiles in parts])
        ends = np.cumsum([self.shapes[cue].spread.shape[1] for cue in cues])
        penalty = 1e-5 * np.eye(ends[-1])  # the data cannot show a curve's offset
        for cue, end in zip(cues, ends, strict=True):
            bends = _STIFFNESS * self.shapes[cue].bends
            penalty[end - bends.shape[1] : end, end - bends.shape[1] : end] += bends.T @ bends
        weight = np.ones(len(target))
        for _ in range(4):
            weighted = design.T * (weight / weight.sum())
            unknowns = np.linalg.solve(weighted @ design + penalty, weighted @ target)
            misses = np.abs(target - design @ unknowns)
            weight = 1 / np.maximum(misses / max(_OUTLIER * np.median(misses), 1e-3), 1)
        return dict(zip(cues, np.split(unknowns, ends[:-1]), strict=True))

    def held_out(self, cues: Sequence[str]) -> list[Errors]:
        """For each half of each chart, under the curves of the other halves."""
        fits = [self.fit(cues, 1 - half) for half in (0, 1)]
        return [tiles.errors(fit) for pair in self.halves for tiles, fit in zip(pair, fits, strict=True)]

    def response(self, unknowns: dict[str, np.ndarray]) -> Response:
        return tuple(_curve(cue, self.shapes[cue], values) for cue, values in unknowns.items())


def _curve(cue: str, shape: CurveBasis, unknowns: np.ndarray) -> DelayCurve:
    return DelayCurve(cue, tuple(shape.at.tolist()), tuple((shape.spread @ unknowns).tolist()))


def _shape(cue: str, charts: Sequence[Chart]) -> CurveBasis | None:
    """Points that span the values on the charts. None if those are all alike."""
    values = np.concatenate([chart.sweeps[len(chart.sweeps) // 2].cues[cue][chart.pixel] for chart in charts])
    values = values[values <= WINDOW_US]
    if cue == "repeats":
        at = np.arange(np.clip(np.percentile(values, 99), 1, _MOST_REPEATS) // 1 + 1)
        return CurveBasis(at, np.eye(len(at)), np.diff(np.eye(len(at)), 2, 0))
    silent = values == WINDOW_US
    if silent.mean() > 1 - _LEAST_SILENT:
        return None
    low, high = np.percentile(values[~silent], [3, 97])
    floor = _FLOOR * low
    at = np.unique(np.rint(floor + np.geomspace(low - floor, high - floor, _POINTS)))
    count = len(at)
    if silent.mean() > _LEAST_SILENT:
        spread = np.eye(count + 1)
        return CurveBasis(np.append(at, WINDOW_US), spread, np.diff(spread[:-1], 2, 0))
    if count < 3:
        return None
    # Darker or farther surfaces than the chart's continue the trend of its darker half.
    spread, middle = np.eye(count), (count - 1) // 2
    beyond = np.unique(np.rint(floor + np.geomspace(at[-1] - floor, WINDOW_US - floor, 3))[1:])
    beyond = beyond[beyond > at[-1]]
    reach = np.log((beyond - floor) / (at[-1] - floor)) / np.log((at[-1] - floor) / (at[middle] - floor))
    further = spread[-1] + np.outer(reach, spread[-1] - spread[middle])
    return CurveBasis(np.append(at, beyond), np.vstack([spread, further]), np.diff(spread, 2, 0))


def _halves(chart: Chart, shapes: dict[str, CurveBasis]) -> list[Tiles]:
    width = chart.sweeps[0].width
    y, x = np.divmod(chart.pixel, width)
    _, first, tile = np.unique(y // _TILE_PX * width + x // _TILE_PX, return_index=True, return_inverse=True)
    block = np.unique((y // _BLOCK_PX * width + x // _BLOCK_PX)[first], return_inverse=True)[1]
    half = np.random.default_rng(0).permutation(block.max() + 1)[block] % 2
    curves = [
        _curve(cue, shape, unit) for cue, shape in shapes.items() for unit in np.eye(shape.spread.shape[1])
    ]
    table = np.zeros((len(chart.sweeps), len(first), 1 + len(curves)))
    known = np.zeros(table.shape[:2], bool)
    smooth = (
        np.column_stack([np.bincount(tile, each) for each in chart.smooth.T]) / np.bincount(tile)[:, None]
    )
    for scan, (sweep, late_us) in enumerate(zip(chart.sweeps, chart.late_us, strict=True)):
        values = np.stack([late_us, *(delays_us(sweep, (curve,))[chart.pixel] for curve in curves)])
        seen = np.isfinite(values).all(0)
        count = np.bincount(tile[seen], minlength=len(first))
        known[scan] = count >= _TILE_PX**2 / 2
        sums = np.column_stack([np.bincount(tile[seen], each[seen], len(first)) for each in values])
        means = sums / np.maximum(count, 1)[:, None]
        for rows in (known[scan] & (half == n) for n in (0, 1)):
            # Each scan has a surface of its own, which takes up the errors of its limits.
            table[scan, rows] = means[rows] - smooth[rows] @ np.linalg.lstsq(smooth[rows], means[rows])[0]
    ends = np.cumsum([1, *(shape.spread.shape[1] for shape in shapes.values())])
    late_us, *columns = np.split(table, ends[:-1], -1)
    return [
        Tiles(
            late_us[:, rows, 0],
            {cue: each[:, rows] for cue, each in zip(shapes, columns, strict=True)},
            known[:, rows],
            block[rows],
        )
        for rows in (half == 0, half == 1)
    ]

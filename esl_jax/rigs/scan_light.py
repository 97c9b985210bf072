"""What a time map shows of the laser's light, whatever the rig: smooth surfaces, and where the lines end."""

from typing import NamedTuple

import numpy as np

_TRIANGLES = 1024
_FEWEST_TRIANGLES = 200
_SAME_SURFACE_PHASE = 0.04
_SCAN_LINES = 160  # of the camera's columns or rows, that are searched for the light's ends
_RUN, _LIT_IN_RUN = 8, 5  # pixels at the end of a line, and how many must be on its surface
_BORDER_PX, _NEIGHBOURS = 1, 3
_SWEEP_MARGIN = 0.06  # nearer to its ends, a column may meet the first or the last line instead
_LEVEL_SHARE = 0.85  # of the columns: light that ends in one and the same row is cut by the camera


class Triangles(NamedTuple):
    """Neighbours that fired at like phases, which noise does not."""

    pixels: np.ndarray  # (n, 3, 2) as (x, y)
    phase: np.ndarray  # (n, 3)


class Ends(NamedTuple):
    """The outermost light of some of the laser's lines."""

    pixels: np.ndarray  # (n, 2) as (x, y)
    phase: np.ndarray  # (n,)
    cut: np.ndarray  # (n,) bool: by the image's border or the camera's region of interest


class LitArea(NamedTuple):
    triangles: Triangles
    ends: tuple[Ends, Ends]  # at the two ends of the laser's lines
    fast_axis: int  # of the image, along which those run: 0 for x and 1 for y


def find_lit_area(time_map: np.ndarray) -> LitArea | None:
    """None if the (height, width) map holds too little of the laser's light."""
    step = max(2, time_map.shape[1] // 160)
    coarse = time_map[::step, ::step]
    coarse = np.where(coarse == 0, np.nan, coarse)
    corners = np.stack([coarse[:-1, :-1], coarse[:-1, 1:], coarse[1:, :-1], coarse[1:, 1:]])
    with np.errstate(invalid="ignore"):
        y, x = np.nonzero(np.ptp(corners, axis=0) < _SAME_SURFACE_PHASE)
    if len(x) < _FEWEST_TRIANGLES:
        return None
    chosen = np.linspace(0, len(x) - 1, min(len(x), _TRIANGLES)).astype(int)
    y, x = y[chosen], x[chosen]
    pixels = step * (np.stack([x, y], -1)[:, None] + np.array([[0.0, 0], [1, 0], [0, 1]]))
    phase = corners[:3, y, x].T.astype(float)
    across_x, across_y = np.abs(np.median(phase[:, 1:] - phase[:, :1], axis=0))
    upright = across_x >= across_y
    low, high = (_ends(time_map if upright else time_map.T, way) for way in (1, -1))
    if not upright:
        low, high = (each._replace(pixels=each.pixels[:, ::-1]) for each in (low, high))
    return LitArea(Triangles(pixels, phase), (low, high), int(upright))


def _ends(time_map: np.ndarray, way: int) -> Ends:
    """Where each of some columns first meets a lit surface, going down (1) or up (-1)."""
    height, width = time_map.shape
    columns = np.arange(0, width, max(width // _SCAN_LINES, 1))
    strips = time_map[::way, columns]
    strips = np.where(strips == 0, np.nan, strips)
    with np.errstate(invalid="ignore"):
        smooth = np.abs(np.diff(strips, axis=0)) < _SAME_SURFACE_PHASE
    total = np.cumsum(np.pad(smooth, ((1, _RUN), (0, 0))), axis=0, dtype=np.int16)
    starts = smooth & (total[_RUN:-1] - total[: -_RUN - 1] >= _LIT_IN_RUN)
    row = starts.argmax(0)
    seen = np.flatnonzero(starts.any(0) & (row + _RUN < height))
    # The outermost pixels get only the spot's skirt and fire late, so the time is that of the run.
    phase = np.sort(strips[row[seen] + np.arange(_RUN)[:, None], seen], axis=0)[_LIT_IN_RUN // 2]
    inner = np.abs(phase - 0.5) < 0.5 - _SWEEP_MARGIN
    row, columns = row[seen][inner], columns[seen][inner]
    level = len(row) > 0 and np.mean(row == row.min()) > _LEVEL_SHARE
    # Beside columns that reach the border, one that falls just short of it only lacks an event.
    beside = np.convolve(np.pad(row < _BORDER_PX, _NEIGHBOURS), np.ones(2 * _NEIGHBOURS + 1))
    cut = level | (beside[2 * _NEIGHBOURS :][: len(row)] > 0)
    y = row - 0.5 if way > 0 else height - 0.5 - row
    return Ends(np.column_stack([columns, y]), phase[inner].astype(float), cut)

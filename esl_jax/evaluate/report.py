"""The results of a comparison as a table, as plain values and as signed-error pictures."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from esl_jax.evaluate.comparison import Result
from esl_jax.evaluate.metrics import signed_error
from esl_jax.evaluate.paper import published

_FONT = (cv2.FONT_HERSHEY_SIMPLEX, 0.45, (0, 0, 0), 1, cv2.LINE_AA)
_LEAST_PANEL_WIDTH, _CAPTION_HEIGHT, _GAP = 150, 24, 6
_NO_TRUTH, _MISSED = 200, 0  # grey levels
_NEAR_TO_FAR_BGR = np.array([[172, 102, 33], [255, 255, 255], [43, 24, 178]])
_LEGEND = """\
Fill rate: the share of true pixels within 1% of the mean depth. Errors are in mm.
RMSE leaves missing pixels out, as X-maps does; RMSE0 counts them as depth 0, as the ESL authors' script does.
Completeness: the share of true pixels with any depth. Each baseline has its authors' filters.
proc.: after the median, hole filling and total-variation denoising; for the lookup, after a 5x5 median."""


class SceneReport(NamedTuple):
    name: str
    truth: str  # in words, where it came from
    scans: int  # how many were scored
    from_paper: bool  # one of the authors' scenes: Z is along the rectified axis, and their figures are shown
    results: list[Result]

    @property
    def mean_depth_m(self) -> float:
        return float(np.nanmean(self.results[0].truth))


def to_document(scenes: Sequence[SceneReport]) -> dict[str, Any]:
    """Plain values for JSON, in metres. A figure without any pixel to stand on is None."""
    return {
        "version": 1,
        "scenes": [
            {
                "name": scene.name,
                "truth": scene.truth,
                "axis": "rectified" if scene.from_paper else "camera",
                "mean_depth_m": scene.mean_depth_m,
                "scans": scene.scans,
                "results": [_figures(scene, result) for result in scene.results],
            }
            for scene in scenes
        ],
    }


def to_json(scenes: Sequence[SceneReport]) -> str:
    return json.dumps(to_document(scenes), indent=2) + "\n"


def to_markdown(scenes: Sequence[SceneReport]) -> str:
    """One table a scene, aligned so that it reads well in a terminal too."""
    parts = []
    for scene in scenes:
        columns = {
            "fill rate": ("fill_rate", 1, 3),
            "RMSE": ("rmse_m", 1000, 1),
            "RMSE0": ("rmse_missing_as_zero_m", 1000, 1),
            "median": ("median_error_m", 1000, 1),
            "completeness": ("coverage", 1, 3),
        }
        if scene.from_paper:
            columns |= {
                "paper: fill rate": ("paper_fill_rate", 1, 2),
                "paper: RMSE": ("paper_rmse_m", 1000, 1),
            }
        rows = [["method", *columns]]
        for result in scene.results:
            figures = _figures(scene, result)
            cells = [
                "-" if figures.get(key) is None else f"{figures[key] * scale:.{decimals}f}"
                for key, scale, decimals in columns.values()
            ]
            rows.append([_label(result), *cells])
        axis = " along the rectified axis" if scene.from_paper else ""
        parts.append(
            f"## {_as_text(scene.name)}\n\n{scene.scans} scan{'s' * (scene.scans > 1)} "
            f"against {scene.truth}; "
            f"mean depth {scene.mean_depth_m:.2f} m{axis}.\n\n{_aligned(rows)}"
        )
    return "\n\n".join([*parts, _LEGEND]) + "\n"


def error_picture(results: Sequence[Result]) -> np.ndarray:
    """BGR: a column for each method, the post-processed under the plain, cut to where there is a truth."""
    truth = results[0].truth
    limit_m = 0.02 * np.nanmean(truth)
    left, top, width, height = cv2.boundingRect(np.isfinite(truth).astype(np.uint8))
    methods = list(dict.fromkeys(result.method for result in results))
    step_x, step_y = max(width, _LEAST_PANEL_WIDTH) + _GAP, height + _CAPTION_HEIGHT
    bottom = step_y * (1 + any(result.postprocessed for result in results))
    picture = np.full((bottom + 60, max(step_x * len(methods) + _GAP, 460), 3), 255, np.uint8)
    for result in results:
        x, y = _GAP + step_x * methods.index(result.method), _CAPTION_HEIGHT + step_y * result.postprocessed
        error = signed_error(result.depth, truth)
        panel = _colours(error / limit_m)
        panel[np.isnan(error)], panel[np.isnan(truth)] = _MISSED, _NO_TRUTH
        picture[y : y + height, x : x + width] = panel[top : top + height, left : left + width]
        cv2.putText(picture, _label(result), (x, y - 7), *_FONT)
    picture[bottom + 12 : bottom + 26, 100:300] = _colours(np.linspace(-1, 1, 200))
    cv2.putText(picture, f"-{limit_m * 1000:.1f} mm", (_GAP, bottom + 24), *_FONT)
    cv2.putText(picture, f"+{limit_m * 1000:.1f} mm", (310, bottom + 24), *_FONT)
    cv2.putText(picture, "Depth minus truth. Black: no depth. Grey: no truth.", (_GAP, bottom + 48), *_FONT)
    return picture


def _figures(scene: SceneReport, result: Result) -> dict[str, Any]:
    figures: dict[str, Any] = {"method": result.method, "postprocessed": result.postprocessed}
    figures |= {key: None if math.isnan(value) else value for key, value in result.score._asdict().items()}
    figures["completeness"] = figures["coverage"]  # the first release's name for it
    if scene.from_paper and (paper := published(scene.name, result.method, result.postprocessed)):
        figures["paper_fill_rate"], figures["paper_rmse_m"] = paper
    return figures


def _label(result: Result) -> str:
    return result.method + " proc." * result.postprocessed


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (rows[0], rule, *rows[1:])
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _as_text(name: str) -> str:
    """A folder's name, with nothing left that Markdown or a terminal would act on."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return re.sub(r"[\\`*\[\]<>&|#~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", name)


def _colours(level: np.ndarray) -> np.ndarray:
    """Blue at -1, white at 0 and red at 1, as BGR."""
    channels = [np.interp(np.nan_to_num(level), (-1, 0, 1), stops) for stops in _NEAR_TO_FAR_BGR.T]
    return np.stack(channels, -1).astype(np.uint8)

"""How every calibration step ends: its errors in words, a verdict, what to do next, and a picture."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.errors import EslError, EslWarning, require
from esl_jax.formats.atomic import atomic_path

_COVERAGE_CELLS = 16  # along the longer side of an image
_USABLE_ERROR = 0.01  # of the distance: the fill rate counts depths within 1%
_GOOD_ERROR = 0.0025


@dataclass(frozen=True)
class PoseError:
    """The RMS error of one board pose or wall, in the report's unit."""

    name: str
    fitted: float
    held_out: float = np.nan  # under a calibration that was fitted without this pose


@dataclass(frozen=True)
class Report:
    title: str
    findings: tuple[str, ...]  # what was measured, a sentence each
    poses: tuple[PoseError, ...]
    unit: str  # of the poses' errors, as in "px" or "mm"
    coverage: Mapping[str, np.ndarray]  # "camera" or "projector" to its grid from `coverage_grid`
    depth_error_m: float  # what the errors imply ...
    distance_m: float  # ... at this working distance
    next_step: str
    doubts: tuple[str, ...] = ()  # each a cause and its remedy; any doubt rules out the verdict "good"
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # label to (x, y)
    curve_axes: tuple[str, str] = ("", "")  # the curves share one more panel, with these axis labels
    next_step_if_poor: str = ""  # in place of `next_step`
    scope: str = ""  # what the error and the verdict are limited to, as in "for shape only"
    blind_spot: str = ""  # sentences on what the data cannot show

    @property
    def held_out_error(self) -> float:
        """The RMS over the poses that have one, or NaN."""
        errors = [pose.held_out for pose in self.poses if np.isfinite(pose.held_out)]
        return float(np.sqrt(np.mean(np.square(errors)))) if errors else np.nan

    @property
    def verdict(self) -> str:
        """One of "good", "usable" and "poor"."""
        share = self.depth_error_m / self.distance_m
        if share <= _GOOD_ERROR and not self.doubts:
            return "good"
        return "usable" if share <= _USABLE_ERROR else "poor"

    def text(self) -> str:
        width = max(len(name) for name in ("pose", *(pose.name for pose in self.poses)))
        table = [f"  {'pose':<{width}}  {'fitted':>10}  {'held out':>10}"] + [
            f"  {pose.name:<{width}}  {self._amount(pose.fitted):>10}  {self._amount(pose.held_out):>10}"
            for pose in self.poses
        ]
        held_out = self._amount(self.held_out_error) if np.isfinite(self.held_out_error) else "not measured"
        shares = ", ".join(f"{grid.mean():.0%} of the {name}'s image" for name, grid in self.coverage.items())
        summary = [f"Error on held-out poses: {held_out}.", f"Coverage: {shares}.", self._depth_error()]
        summary += filter(None, [self.blind_spot])
        verdict = [f"Verdict: {self._scoped_verdict()}.", *(f"  - {doubt}" for doubt in self.doubts)]
        next_step = (self.verdict == "poor" and self.next_step_if_poor) or self.next_step
        lines = [self.title, *self.findings, "", *table, "", *summary, *verdict, f"Next: {next_step}"]
        return "\n".join(lines)

    def save_picture(self, result: Path) -> Path | None:
        """Draw the report beside the step's result: rig.yaml gets rig_report.png. Warns if it cannot."""
        path = result.with_name(f"{result.stem}_report.png")
        try:
            figures = require("matplotlib.figure", "plots", "The report's picture")
            panels = 1 + len(self.coverage) + bool(self.curves)
            figure = figures.Figure(figsize=(4.2 * panels, 4.4), layout="constrained")
            self._draw(figure, figure.subplots(1, panels, squeeze=False)[0])
            with atomic_path(path) as partial:
                figure.savefig(partial, format="png", dpi=100)
        except EslError as error:
            warnings.warn(str(error), EslWarning, stacklevel=2)
            return None
        return path

    def _amount(self, error: float) -> str:
        return f"{error:.2f} {self.unit}" if np.isfinite(error) else "-"

    def _depth_error(self) -> str:
        return (
            f"Implied depth error: {self.depth_error_m * 1e3:.1f} mm at {self.distance_m:.2f} m{self._scope}."
        )

    def _scoped_verdict(self) -> str:
        return self.verdict + (self._scope if self.verdict != "poor" else "")

    @property
    def _scope(self) -> str:
        return f", {self.scope}" if self.scope else ""

    def _draw(self, figure: Any, axes: Any) -> None:
        figure.suptitle(f"{self.title}: {self.verdict}. {self._depth_error()}", parse_math=False)
        rows = np.arange(len(self.poses))
        axes[0].barh(rows - 0.2, [pose.fitted for pose in self.poses], 0.4, label="fitted")
        axes[0].barh(rows + 0.2, [pose.held_out for pose in self.poses], 0.4, label="held out")
        axes[0].set_yticks(rows, [pose.name[-28:] for pose in self.poses], parse_math=False, fontsize=8)
        axes[0].set(xlabel=f"RMS error ({self.unit})", ylim=(len(rows) - 0.4, -0.6))
        axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        for panel, (name, grid) in zip(axes[1:], self.coverage.items(), strict=False):
            panel.imshow(grid, cmap="Greens", vmin=-0.1, vmax=1.5)
            panel.set(title=f"{grid.mean():.0%} of the {name}'s image covered", xticks=[], yticks=[])
        for label, (x, y) in self.curves.items():
            axes[-1].plot(x, y, label=label)
            axes[-1].set(xlabel=self.curve_axes[0], ylabel=self.curve_axes[1])
            axes[-1].legend()


def coverage_grid(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Which cells of an image hold one of the pixels (n, 2) as (x, y): a coarse bool grid (rows, columns)."""
    cells = [max(round(_COVERAGE_CELLS * side / max(width, height)), 1) for side in (height, width)]
    limits = [(-0.5, height - 0.5), (-0.5, width - 0.5)]
    return np.histogram2d(pixels[:, 1], pixels[:, 0], cells, limits)[0] > 0

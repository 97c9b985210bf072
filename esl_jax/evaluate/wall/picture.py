"""The picture of `esl check`: where the wall is bent, noisy or empty."""

from pathlib import Path

import numpy as np

from esl_jax.errors import require
from esl_jax.evaluate.wall.verdict import WallReport
from esl_jax.formats.atomic import atomic_path

_MARGIN_PX = 6


def save_picture(report: WallReport, path: Path) -> None:
    wall, figures = report.measures, report.figures()
    y, x = np.nonzero(np.isfinite(wall.filled))
    deviation_mm, noise_mm = 1e3 * wall.deviation, 1e3 * wall.noise
    reach_mm = max(float(np.nanpercentile(np.abs(deviation_mm), 99)), 1.0)
    panels = [
        (
            deviation_mm,
            "RdBu",
            -reach_mm,
            reach_mm,
            "behind the plane (mm)",
            f"Flatness {wall.flatness_m * 1e3:.1f} mm RMS",
        ),
        (100 * wall.filled, "viridis", 0.0, 100.0, "scans with depth (%)", f"Fill {wall.fill:.1%}"),
    ]
    if np.isfinite(wall.noise_m):
        top_mm = max(3e3 * wall.noise_m, 0.1)
        title = f"Noise {wall.noise_m * 1e3:.1f} mm"
        panels.insert(1, (noise_mm, "magma", 0.0, top_mm, "standard deviation (mm)", title))
    figure = require("matplotlib.figure", "plots", "The picture").Figure(
        figsize=(12, 5.5), layout="constrained"
    )
    for axes, (image, colours, low, high, label, title) in zip(
        figure.subplots(1, len(panels)), panels, strict=True
    ):
        figure.colorbar(
            axes.imshow(image, colours, vmin=low, vmax=high, interpolation="nearest"), label=label
        )
        axes.set(title=title, facecolor="0.75", xlabel="camera pixels")
        axes.set(
            xlim=(x.min() - _MARGIN_PX, x.max() + _MARGIN_PX),
            ylim=(y.max() + _MARGIN_PX, y.min() - _MARGIN_PX),
        )
    heading = f"Verdict: {report.verdict}. Distance {figures['Distance']}.\n"
    heading += f"Absolute error: {figures['Absolute error']}."
    figure.suptitle(heading, parse_math=False)
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=100)

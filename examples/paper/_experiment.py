"""What the experiments share: the rig, the solvers, the flags and the look of the figures."""

import argparse
import dataclasses
import functools
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

import esl_jax
from esl_jax.baselines.filters import with_authors_filters
from esl_jax.errors import require
from esl_jax.evaluate import Score, score
from esl_jax.simulate import PhysicalSensor, Sensor, SimulatedScan, make_scene, simulate_scans

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

METHODS = ("mc3d", "sgm", "search", "esl")
_HEADING = "method  fill rate  RMSE, mm  median, mm"
_DEPTH_RANGE = (0.3, 10.0)


@functools.cache
def rig_for(quick: bool, rate_hz: float = 60) -> esl_jax.Rig:
    rig = esl_jax.demo_rig()
    camera = esl_jax.Lens(160, 120, 140.0, 139.5, 80.0, 59.0, rig.camera.distortion) if quick else rig.camera
    return dataclasses.replace(rig, camera=camera, timing=esl_jax.Timing(rate_hz, 13_000 * 60 / rate_hz))


@functools.cache
def _solver(quick: bool, rate_hz: float, method: str, window: int) -> Callable[[np.ndarray], esl_jax.Scan]:
    solve = esl_jax.make_solver(rig_for(quick, rate_hz), method, window, depth_range=_DEPTH_RANGE)
    return with_authors_filters(method, solve)


class Experiment:
    """Reads the flags, solves and scores scans, prints a line for each, and draws one figure."""

    def __init__(self, name: str, title: str, heading: str = _HEADING) -> None:
        parser = argparse.ArgumentParser(description=title)
        parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
        parser.add_argument("--quick", action="store_true", help="a 160x120 camera, and fewer cases")
        flags = parser.parse_args()
        self.quick, self._path = flags.quick, flags.out / f"paper_{name}.png"
        self.figure = require("matplotlib.figure", "plots", "This example").Figure(layout="constrained")
        self.figure.suptitle(f"{title} (simulated)", fontweight="bold")
        print(f"{title} (simulated)\n{'':16}{heading}")

    def scans(
        self,
        scene: str,
        distance_m: float | None = None,
        count: int = 1,
        light: float = 1,
        rate_hz: float = 60,
        sensor: Sensor | None = None,
    ) -> list[SimulatedScan]:
        rig = rig_for(self.quick, rate_hz)
        spot_px = PhysicalSensor.spot_px * rig.camera.width / 640
        gen3 = PhysicalSensor.gen3(spot_px=spot_px, room_lux=light * PhysicalSensor.room_lux)
        return list(simulate_scans(rig, make_scene(scene, rig, distance_m), count, sensor=sensor or gen3))

    def solve(
        self, case: str, scan: SimulatedScan, method: str, window: int = 7, rate_hz: float = 60
    ) -> tuple[np.ndarray, Score]:
        """The depth and its score. Every method gets the same map: each pixel's first event."""
        rate_hz = rate_hz if method == "esl" else 60  # the baselines' depth rests on the phase alone
        depth = np.asarray(_solver(self.quick, rate_hz, method, window)(scan.time_map()).depth)
        result = score(depth, scan.depth)
        print(
            f"{case:16}{method:8}{result.fill_rate:9.3f}{result.rmse_m * 1e3:10.1f}"
            f"{result.median_error_m * 1e3:12.1f}"
        )
        return depth, result

    def draw_maps(
        self, figure: "FigureBase", rows: dict[str, dict[str, np.ndarray]], truths: Sequence[np.ndarray]
    ) -> None:
        """A row of depth maps for each case, cut to the lit area and coloured alike."""
        columns = len(next(iter(rows.values())))
        grid = figure.subplots(len(rows), columns, squeeze=False)
        for axes, (case, maps), truth in zip(grid, rows.items(), truths, strict=True):
            x, y, width, height = cv2.boundingRect(np.isfinite(truth).astype(np.uint8))
            near, far = np.nanpercentile(truth, [0.5, 99.5])
            near, far = near - 0.2 * (far - near), far + 0.25 * (far - near)  # the colours' ends are dark
            for axis, (label, depth) in zip(axes, maps.items(), strict=True):
                crop = depth[y : y + height, x : x + width]
                image = axis.imshow(crop, "turbo_r", vmin=near, vmax=far, interpolation="nearest")
                axis.set(xticks=[], yticks=[], facecolor="black")
                axis.set_title(label, fontsize=9)
            axes[0].set_ylabel(case)
            figure.colorbar(image, ax=axes, label="depth, m", shrink=0.9)

    def draw_curves(
        self, figure: "FigureBase", label: str, values: Sequence[float], scores: dict[str, list[Score]]
    ) -> None:
        """A line for each method. Edges and strays rule the baselines' RMSE, and jitter their median."""
        error, median, fill = figure.subplots(1, 3)
        for (method, results), marker in zip(scores.items(), "os^D", strict=True):
            error.loglog(values, [result.rmse_m * 1e3 for result in results], marker=marker, label=method)
            median.loglog(values, [result.median_error_m * 1e3 for result in results], marker=marker)
            fill.semilogx(values, [result.fill_rate for result in results], marker=marker)
        error.set(ylabel="RMSE, mm")
        median.set(ylabel="median error, mm")
        fill.set(ylabel="fill rate", ylim=(0, 1.02))
        for axis in (error, median, fill):
            axis.set_xlabel(label)
            axis.set_xticks(values, [f"{value:g}" for value in values])
            axis.set_xticks([], minor=True)
            axis.grid(alpha=0.3)
        figure.legend(loc="outside right center", fontsize=9)

    def save(self, width_inches: float, height_inches: float) -> None:
        self.figure.set_size_inches(width_inches, height_inches)
        self.figure.savefig(drawn := io.BytesIO(), dpi=90)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # Pillow comes with matplotlib. A palette makes noisy depth maps a third of the size.
        picture = require("PIL.Image", "plots", "This example").open(drawn)
        picture.convert("RGB").quantize(255, method=1).save(self._path, optimize=True)
        print(f"Wrote {self._path}\n")


def titled(name: str, result: Score) -> str:
    return f"{name}: {result.rmse_m * 1e3:.1f} mm"

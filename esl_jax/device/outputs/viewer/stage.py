"""What the viewer draws around the points: a grid, axes, the two devices, and a ruler."""

from typing import Any

import numpy as np

from esl_jax.device.outputs.viewer.cloud import Cloud
from esl_jax.formats.results.setup import projector_of
from esl_jax.optics import Optics

_CAMERA_COLOUR, _PROJECTOR_COLOUR, _RULER_COLOUR = (130, 190, 255), (255, 190, 90), (255, 255, 255)
_FRUSTUM = 0.08  # its length, as a share of the scene's distance
_WIDEST_SLOPE = 2.0  # of a frustum's edge
_LINE = {"thickness": 2.0, "thickness_units": "screen"}


def draw_stage(scene: Any, cloud: Cloud) -> float:
    """Replace what lies under /stage, to suit this cloud. Returns the grid's cell in metres."""
    centre = np.median(cloud.points, axis=0)
    size = _FRUSTUM * float(centre[2])
    cell = 10.0 ** round(np.log10(size))
    below = max(float(np.percentile(cloud.points[:, 1], 99.5)), size) + 0.1 * size
    side = 10 * cell * np.ceil(0.2 * float(centre[2]) / cell)
    scene.add_grid(
        "/stage/grid",
        side,
        side,
        plane="xz",
        position=(0, below, cell * round(centre[2] / cell)),
        cell_size=cell,
        section_size=5 * cell,
        cell_color=(75, 75, 75),
        section_color=(110, 110, 110),
        shadow_opacity=0,
    )
    scene.add_frame("/stage/axes", axes_length=0.7 * size, axes_radius=0.015 * size)
    _draw_device(scene, "camera", Optics.of(cloud.scan.intrinsics), size, _CAMERA_COLOUR)
    if (projector := projector_of(cloud.scan.setup)) is not None:
        pose = {"position": projector.position, "wxyz": np.roll(projector.xyzw, 1)}
        _draw_device(scene, "projector", projector.lens, size, _PROJECTOR_COLOUR, **pose)
    elif (earlier := scene.get_handle_by_name("/stage/projector")) is not None:
        earlier.remove()
    return cell


def _draw_device(scene: Any, name: str, lens: Optics, size: float, colour: Any, **pose: Any) -> None:
    """From the image's own corners, since a projector often throws its picture upward."""
    pixels = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * (lens.width, lens.height) - 0.5
    ideal = np.column_stack([(pixels - (lens.cx, lens.cy)) / (lens.fx, lens.fy), np.ones(4)])
    rays = lens.rays(pixels)
    corners = size * np.where(np.isfinite(rays), rays, ideal).clip(-_WIDEST_SLOPE, _WIDEST_SLOPE)
    edges = [np.stack([corners, ends], 1) for ends in (0 * corners, np.roll(corners, 1, 0))]
    scene.add_line_segments(f"/stage/{name}", np.concatenate(edges), colour, **_LINE, **pose)
    scene.add_label(f"/stage/{name}/label", name, position=(0, 0.2 * size, 0), anchor="top-center")


class Ruler:
    """Two clicks measure a distance, and a third starts again. Its ends stay where they were measured."""

    def __init__(self, scene: Any) -> None:
        self._scene, self._ends, self._drawn = scene, list[np.ndarray](), list[Any]()

    @property
    def text(self) -> str:
        if len(self._ends) < 2:
            return "Click a second point" if self._ends else "Click two points to measure their distance"
        return f"distance {self._length}"

    @property
    def _length(self) -> str:
        return f"{1e3 * np.linalg.norm(self._ends[1] - self._ends[0]):.1f} mm"

    def add(self, point: np.ndarray | None) -> None:
        """None, for a click on nothing, clears a finished measurement."""
        if point is None and len(self._ends) < 2:
            return
        self._ends = [] if point is None else [*self._ends[: len(self._ends) % 2], point]
        while self._drawn:
            self._drawn.pop().remove()
        for index, end in enumerate(self._ends):
            ball = self._scene.add_icosphere(
                f"/end{index}", 0.005 * float(end[2]), _RULER_COLOUR, position=end
            )
            self._drawn.append(ball)
        if len(self._ends) == 2:
            ends = np.array(self._ends)
            self._drawn += [
                self._scene.add_line_segments("/ruler", ends[None], _RULER_COLOUR, **_LINE),
                self._scene.add_label("/length", self._length, position=ends.mean(0), anchor="bottom-center"),
            ]

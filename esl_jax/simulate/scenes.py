"""Named scenes. Each is laid out about the point that the projector aims at, so that any rig sees it."""

from collections.abc import Callable

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.simulate.mesh import Mesh
from esl_jax.simulate.shapes import Box, Motion, Plane, Shape, Sphere, Vector

_FLOOR = (np.pi / 2, 0.0, 0.0)
_FLOOR_GLOSS = 0.02
_GREYS = np.array([0.05, 0.1, 0.2, 0.4, 0.8])


class Stage:
    """Places shapes in units of the scene's distance, from the centre of the lit area at that distance."""

    def __init__(self, rig: Rig, distance_m: float) -> None:
        lens, to_camera = rig.projector, np.asarray(rig.R, float).T
        centre = -to_camera @ np.asarray(rig.T, float)
        beam = to_camera @ np.linalg.solve(lens.matrix, [lens.width / 2, lens.height / 2, 1])
        self.origin = centre + beam * (distance_m - centre[2]) / beam[2]
        self.shear = beam / beam[2]
        self.unit = distance_m
        self.pixel = 1 / float(rig.camera.fx)

    def at(self, x: float, y: float, z: float) -> Vector:
        x, y, z = self.origin + self.unit * (np.array([x, y, 0]) + z * self.shear)
        return x, y, z

    def plane(self, at: Vector, rotation: Vector = (0, 0, 0)) -> Plane:
        return Plane(centre=self.at(*at), rotation=rotation)

    def floor(self, height: float) -> Plane:
        return Plane(centre=self.at(0, height, 0), rotation=_FLOOR, gloss=_FLOOR_GLOSS)

    def sphere(self, at: Vector, radius: float) -> Sphere:
        return Sphere(centre=self.at(*at), radius=radius * self.unit)

    def box(
        self, at: Vector, size: Vector, rotation: Vector = (0, 0, 0), motion: Motion | None = None
    ) -> Box:
        x, y, z = (side * self.unit for side in size)
        return Box(centre=self.at(*at), size=(x, y, z), rotation=rotation, motion=motion)


def _wall(stage: Stage) -> list[Shape]:
    return [stage.plane((0, 0, 0))]


def _chart(stage: Stage) -> list[Shape]:
    """A wall in squares of five greys."""

    def albedo(points: np.ndarray) -> np.ndarray:
        column, row = np.floor(points[:, :2] / (0.07 * stage.unit)).astype(int).T
        return _GREYS[(column + 2 * row) % len(_GREYS)]

    return [Plane(centre=stage.at(0, 0, 0), albedo=albedo)]


def _still_life(stage: Stage) -> list[Shape]:
    """A snowman, an arch and stairs on a table before a wall."""
    table = 0.2
    stairs = [stage.box((0.1, table - 0.02 * i, -0.14 + 0.05 * i), (0.11, 0.04 * i, 0.05)) for i in (1, 2, 3)]
    pillars = [stage.box((x, table - 0.19, 0.11), (0.03, 0.38, 0.03)) for x in (-0.04, 0.15)]
    snowman = [stage.sphere((-0.08, y, -0.1), r) for y, r in ((0.135, 0.065), (0.04, 0.048), (-0.03, 0.033))]
    return [
        stage.plane((0, 0, 0.28), (0, -0.25, 0)),
        stage.floor(table),
        stage.box((0.055, table - 0.395, 0.11), (0.26, 0.03, 0.05)),
        stage.box((0.055, -0.08, 0.1), (0.07, 0.07, 0.07), (0.6, 0.7, 0.2)),
        *stairs,
        *pillars,
        *snowman,
    ]


def _statue(stage: Stage) -> list[Shape]:
    """A knobbly stone before a wall: relief at every scale from a few pixels up."""
    rings, around = 220, 280
    down, turn = np.meshgrid(np.linspace(0, np.pi, rings), np.linspace(0, 2 * np.pi, around), indexing="ij")
    outward = np.stack([np.sin(down) * np.sin(turn), -np.cos(down), np.sin(down) * np.cos(turn)], -1)
    outward, rng = outward.reshape(-1, 3), np.random.default_rng(7)
    radius = np.ones(len(outward))
    for waves, height in ((4, 0.08), (14, 0.025), (40, 0.005)):
        radius += (
            height
            * np.sin(outward @ rng.normal(0, waves * 0.6, (3, 12)) + rng.uniform(0, 7, 12)).sum(1)
            / 2.5
        )
    corner = (np.arange(rings - 1)[:, None] * around + np.arange(around - 1)).reshape(-1, 1)
    faces = np.vstack([corner + np.array([0, 1, around]), corner + np.array([1, around + 1, around])])
    vertices = outward * radius[:, None] * np.array([0.16, 0.27, 0.14]) * stage.unit
    return [stage.plane((0, 0, 0.3)), Mesh(vertices=vertices, faces=faces, centre=stage.at(0, 0, 0.08))]


def _slats(stage: Stage) -> list[Shape]:
    """Upright, level and slanted slats, two to five camera pixels wide, before a wall."""
    upright = [
        stage.box((-0.14 + 0.055 * i, -0.15, 0), (width * stage.pixel, 0.26, 0.002))
        for i, width in enumerate((2, 3, 5, 2, 3, 5))
    ]
    level = [
        stage.box((0, 0.04 + 0.06 * i, 0), (0.26, width * stage.pixel, 0.002), (0, 0, tilt))
        for i, (width, tilt) in enumerate(((2, 0), (3, 0), (5, 0), (3, 0.3)))
    ]
    return [stage.plane((0, 0, 0.25)), *upright, *level]


def _floor(stage: Stage) -> list[Shape]:
    """A floor that the camera sees at 5 to 25 degrees, and a far wall."""
    return [stage.floor(0.18), stage.plane((0, 0, 1.0))]


def _room(stage: Stage) -> list[Shape]:
    """A corner with a table, a cupboard and a ball."""
    legs = [stage.box((x, 0.22, -0.12), (0.014, 0.16, 0.014)) for x in (-0.13, 0.03)]
    return [
        stage.plane((0, 0, 0.15), (0, 0.5, 0)),
        stage.plane((0, 0, 0.15), (0, -0.7, 0)),
        stage.floor(0.3),
        stage.box((-0.05, 0.135, -0.07), (0.2, 0.012, 0.13)),
        stage.box((0.13, 0.07, -0.02), (0.1, 0.46, 0.1), (0, 0.4, 0)),
        stage.sphere((-0.06, 0.085, -0.07), 0.044),
        *legs,
    ]


def _fan(stage: Stage) -> list[Shape]:
    """Three blades at ten turns a second."""
    motion = Motion(spin=(0, 0, 20 * np.pi), pivot=stage.at(0, 0, 0))
    blades = [
        stage.box((0.085 * np.cos(a), 0.085 * np.sin(a), 0), (0.13, 0.05, 0.003), (0, 0, a), motion)
        for a in np.arange(3) * 2 * np.pi / 3
    ]
    stand = stage.box((0, 0.2, 0.04), (0.016, 0.4, 0.016))
    return [stage.plane((0, 0, 0.3)), stage.sphere((0, 0, 0), 0.03), stand, *blades]


_SCENES: dict[str, tuple[Callable[[Stage], list[Shape]], float]] = {
    "still-life": (_still_life, 0.7),
    "statue": (_statue, 0.55),
    "wall": (_wall, 1.0),
    "chart": (_chart, 0.7),
    "slats": (_slats, 0.8),
    "floor": (_floor, 0.8),
    "room": (_room, 3.0),
    "fan": (_fan, 0.7),
}
SCENES = tuple(_SCENES)


def make_scene(name: str, rig: Rig, distance_m: float | None = None) -> list[Shape]:
    """A scene in the rig's view.

    Args:
        name: one of SCENES.
        distance_m: from the camera; None takes the scene's own. The scene grows with it, so that it fills the
            view alike.
    """
    if name not in _SCENES:
        raise EslError(f"There is no scene {name!r}. Choose one of {', '.join(SCENES)}.")
    if distance_m is not None and not 0 < distance_m < np.inf:
        raise EslError(f"A scene cannot stand at {distance_m} m. Give a positive distance.")
    build, usual_distance_m = _SCENES[name]
    return build(Stage(rig, distance_m or usual_distance_m))

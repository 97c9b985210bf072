"""A simulated bench for `--source sim`: a camera and a projector in one, with a hand that moves the board.

Its rig is hidden from the steps, which get only events.
"""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cv2
import numpy as np

from esl_jax.calib.board.checkerboard import Board
from esl_jax.calib.listener import Listener, Pace
from esl_jax.core.geometry.rig import Rig
from esl_jax.device.sources.base import Source
from esl_jax.errors import EslError
from esl_jax.events import Chunk, Triggers
from esl_jax.rigs.files import demo_rig
from esl_jax.simulate import PhysicalSensor, Plane, make_scene
from esl_jax.simulate.physical.stream import PhysicalCamera
from esl_jax.simulate.shapes import Shape

STEP = 32  # of the Gray codes. The spot is too wide for finer ones, and each pattern costs time
# Nothing lags or shakes, so one scan does for stripes, and a few for white.
_PACE = Pace(settle_s=0.0, look_s=0.045, stripes_s=0.0155, white_s=0.165, rests=True)
_POSES = 32  # then the bench ends, as if Esc was pressed
_PAPER, _INK = 0.85, 0.06  # albedos
_MARGIN_SQUARES = 0.75
_WALL_GAP = 0.08  # of the board's distance
_WALL_M = 0.7
_LIT_PART = (0.07, 0.97)  # of the projector's sides, for the squares. The first lines hold the burst
_GOLDEN_TURN = 2.4  # radians; no two multiples of it point the same way


def is_rehearsal(source: dict[str, Any]) -> bool:
    """For the keywords of `open_source`."""
    return str(source["spec"]).partition(":")[0] == "sim"


def rehearse_board(source: dict[str, Any], board: Board, say: Callable[[str], None]) -> Listener:
    """A printed board before a wall, seen by the demo rig."""
    if source["spec"] != "sim":
        raise EslError(f"This step needs the board, not the scene of {source['spec']}. Give --source sim.")
    rig = demo_rig()
    return _listener(source, rig, board_scenes(rig, board), say)


def rehearse_walls(source: dict[str, Any], given: Rig, scene: str, say: Callable[[str], None]) -> Listener:
    """The scene that `source` names, or else `scene`. A rig that came from this bench meets it again."""
    rig = demo_rig()
    if not _resembles(given, rig):
        say("The rig is unlike the demo rig, so the simulator takes it as the truth.")
        rig = given
    name = str(source["spec"]).partition(":")[2] or scene
    make_scene(name, rig)  # refuses an unknown name at once
    return _listener(source, rig, _wall_scenes(rig, name), say)


class Bench(Source):
    """It stands still until `move`. Each `read` is one period of the projector, however long that takes."""

    name, real_time = "the simulator", False

    def __init__(
        self, rig: Rig, scenes: Iterator[Sequence[Shape]], sensor: PhysicalSensor, trigger: bool = False
    ) -> None:
        self.width, self.height = rig.camera.width, rig.camera.height
        self.size = rig.projector.width, rig.projector.height
        self._camera, self._scenes, self._trigger = PhysicalCamera(rig, sensor), scenes, trigger
        self._scene: Sequence[Shape] | None = None
        self._seen: Sequence[Shape] = ()
        self._picture: np.ndarray | None = None
        self._striped, self._scans = False, 0

    def move(self) -> None:
        self._scene, self._seen = next(self._scenes, None), ()

    def show(self, image: np.ndarray) -> None:
        self._striped = bool(image.min() < image.max() or not image.any())
        image = cv2.resize(image, self.size, interpolation=cv2.INTER_NEAREST)
        # The sensor repeats a picture's last row and column, so one line does for stripes, and blurs quickly.
        image = image[:1] if (image == image[:1]).all() else image
        image = image[:, :1] if (image == image[:, :1]).all() else image
        self._picture = image * np.float32(1 / 255)

    def poll(self) -> bool:
        return True

    def read(self) -> Chunk | None:
        if self._scene is None:
            return None
        # Stripes are read on the board alone, so the wall behind it is spared, which is most of the work.
        shapes = self._scene[:1] if self._striped else self._scene
        if len(shapes) != len(self._seen):
            self._camera.look_at(shapes)
            self._seen = shapes
        period_us = self._camera.period_us
        laser_us, self._scans = 2000.0 + self._scans * period_us, self._scans + 1
        edges_us = np.rint(laser_us + np.array([0, period_us / 2])).astype(np.int64)
        pulse = Triggers(edges_us, np.array([True, False]), np.zeros(2, np.uint8))
        events = self._camera.period(laser_us, self._picture)
        return Chunk(events, pulse) if self._trigger else Chunk(events)

    def host_time(self, t_us: float) -> float:
        return time.monotonic()

    def close(self) -> None:
        self._scene = None


def board_scenes(rig: Rig, board: Board) -> Iterator[list[Shape]]:
    """The board and a wall behind it, as the manual asks: tilted each way, near and far, in every corner."""
    squares, lens = np.array([board.columns + 1, board.rows + 1]), rig.projector
    sides = np.array([lens.width, lens.height])
    rim = np.array([(x, y, 0) for x in (-0.5, 0.5) for y in (-0.5, 0.5)]) * [*squares, 0] * board.square_m
    upright = (squares[0] > squares[1]) != (lens.width > lens.height)
    filling_m = max(np.sort(squares) * board.square_m * float(lens.fx) / np.sort(sides))

    def albedo(points: np.ndarray) -> np.ndarray:
        cell = np.floor(points[:, :2] / board.square_m + squares / 2)
        return np.where(((cell >= 0) & (cell < squares)).all(-1) & (cell.sum(-1) % 2 == 0), _INK, _PAPER)

    rng, to_camera = np.random.default_rng(0), np.asarray(rig.R, float).T
    for number in itertools.count():
        heading, tilt = _GOLDEN_TURN * number, np.radians(rng.uniform(25, 40))
        turn = _turn(tilt * np.cos(heading), tilt * np.sin(heading), 0)
        turn = turn @ _turn(0, 0, upright * np.pi / 2 + rng.uniform(-0.2, 0.2))
        distance_m = filling_m * rng.uniform(1.45, 2.1)
        # From the middle of the picture toward one of its corners, as far as the light goes.
        toward = np.array([(-1) ** (number // 2), (-1) ** number]) * sides / 2
        aim = sides / 2.0
        for axis, _ in itertools.product((0, 1), range(50)):
            trial = aim + 0.02 * toward * np.eye(2)[axis]
            points = distance_m * np.linalg.solve(lens.matrix, [*trial, 1]) + rim @ turn.T
            lit = (points @ lens.matrix.T)[:, axis] / points[:, 2] / sides[axis]
            aim = trial if _LIT_PART[0] < lit.min() and lit.max() < _LIT_PART[1] else aim
        centre = to_camera @ (distance_m * np.linalg.solve(lens.matrix, [*aim, 1]) - rig.T)
        behind_m = (centre + 1.2 * rim @ (to_camera @ turn).T)[:, 2].max() + _WALL_GAP * distance_m
        printed = Plane(
            centre=tuple(centre),
            rotation=tuple(cv2.Rodrigues(to_camera @ turn)[0].ravel()),
            size=tuple((squares + 2 * _MARGIN_SQUARES) * board.square_m),
            albedo=albedo,
        )
        yield [printed, Plane(centre=(0, 0, behind_m), albedo=_PAPER)]


def _wall_scenes(rig: Rig, name: str) -> Iterator[list[Shape]]:
    """Square on at first; then nearer and farther, and a lone plane is tilted too."""
    for number in itertools.count():
        scene = make_scene(name, rig, _WALL_M * (1 + 0.25 * np.sin(_GOLDEN_TURN * number)))
        if number and len(scene) == 1:
            heading = _GOLDEN_TURN * number
            tilt = (0.3 * np.cos(heading), 0.3 * np.sin(heading), 0.0)
            scene = [dataclasses.replace(scene[0], rotation=tilt)]
        yield scene


def _listener(
    source: dict[str, Any], rig: Rig, scenes: Iterator[Sequence[Shape]], say: Callable[[str], None]
) -> Listener:
    for flag in ("serial", "biases", "roi", "mask"):
        if source.get(flag) is not None:
            raise EslError(
                f"--{flag} sets up a camera, and sim is none. Leave it out, or use --source camera."
            )
    scenes = itertools.islice(scenes, _POSES)
    bench = Bench(rig, scenes, PhysicalSensor.gen3(), source.get("trigger", False))
    return Listener(bench, bench, say, _PACE, bench.move)


def _resembles(rig: Rig, other: Rig) -> bool:
    """As a calibration of the other would, even a poor one or one from before a knock."""
    for a, b in ((rig.camera, other.camera), (rig.projector, other.projector)):
        if (a.width, a.height) != (b.width, b.height) or abs(float(a.fx / b.fx) - 1) > 0.1:
            return False
    turn = np.linalg.norm(cv2.Rodrigues(np.asarray(rig.R, float) @ np.asarray(other.R, float).T)[0])
    return bool(turn < np.radians(5) and np.linalg.norm(rig.T - other.T) < 0.2 * other.baseline)


def _turn(x: float, y: float, z: float) -> np.ndarray:
    return cv2.Rodrigues(np.array([x, y, z], float))[0]

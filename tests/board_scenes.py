"""Simulated events of a printed board under the projector's patterns.

A pixel gathers light over its footprint and fires if that passes its own threshold, so white squares
bloom, dark ones stay silent, and stripes finer than a pixel all look lit.
"""

import dataclasses

import cv2
import numpy as np

from esl_jax import Lens
from esl_jax.calib.board.captures import CaptureSettings, write_settings
from esl_jax.calib.board.checkerboard import Board
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.simulate import Plane, Sensor, render
from esl_jax.simulate.sensor import laser_events, noise_events

BOARD = Board(9, 6, 0.025)
PERIOD_US = 1e6 / 60
SAMPLES = 3  # a side of a pixel
DARK_ALBEDO = 0.06
THRESHOLD, THRESHOLD_MISMATCH, THRESHOLD_NOISE = 0.3, 0.2, 0.2


def board_shape(centre, rotation, board=BOARD):
    squares = np.array([board.columns + 1, board.rows + 1])

    def albedo(points):
        cell = np.floor(points[:, :2] / board.square_m + squares / 2)
        return np.where(((cell >= 0) & (cell < squares)).all(-1) & (cell.sum(-1) % 2 == 0), DARK_ALBEDO, 1.0)

    size = tuple((squares + 1.5) * board.square_m)
    return Plane(centre=tuple(centre), rotation=tuple(rotation), size=size, albedo=albedo)


def board_poses(rig, count, seed=0, tilt_degrees=35):
    """Boards that the projector lights whole, upright like its image, each tilted another way."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        heading, tilt = 2.4 * index, np.radians(tilt_degrees) * rng.uniform(0.7, 1.15)
        turn = cv2.Rodrigues(tilt * np.array([np.cos(heading), np.sin(heading), 0]))[0]
        roll = cv2.Rodrigues(np.array([0, 0, np.pi / 2 + rng.uniform(-0.25, 0.25)]))[0]
        distance = rng.uniform(0.55, 0.85)
        room = np.maximum(distance * np.array([0.22, 0.39]) - [0.125, 0.165], 0)
        place = np.append(room * [(-1) ** (index // 2), (-1) ** index] * rng.uniform(0.5, 1, 2), distance)
        yield board_shape(rig.R.T @ (place - rig.T), cv2.Rodrigues(turn @ roll)[0].ravel())


class BoardCamera:
    """The events of one still board. Only the board's part of the image is rendered, for speed."""

    def __init__(self, rig, shape, seed=0):
        self.rig, self.rng, self.sensor, lens = rig, np.random.default_rng(seed), Sensor(), rig.camera
        rim = np.array([(x, y, 0) for x in (-0.5, 0, 0.5) for y in (-0.5, 0, 0.5)]) * [*shape.size, 0]
        pose = np.array(shape.rotation), np.array(shape.centre)
        rim = cv2.projectPoints(rim, *pose, lens.matrix, lens.distortion)[0].reshape(-1, 2)
        self.left, self.top = np.maximum(rim.min(0).astype(int) - 2, 0).tolist()
        right, bottom = np.minimum(rim.max(0).astype(int) + 3, [lens.width, lens.height]).tolist()
        self.size = right - self.left, bottom - self.top
        self.region = np.s_[self.top : bottom, self.left : right]
        cx, cy = (np.array([lens.cx - self.left, lens.cy - self.top]) + 0.5) * SAMPLES - 0.5
        sides = [SAMPLES * side for side in (*self.size, lens.fx, lens.fy)]
        truth = render(dataclasses.replace(rig, camera=Lens(*sides, cx, cy, lens.distortion)), [shape])
        self.light = np.nan_to_num(truth.brightness / np.nanpercentile(truth.brightness, 70)).astype("f4")
        u, v = np.moveaxis(np.floor(np.nan_to_num(truth.projector_pixel) + 0.5).astype(int), -1, 0)
        self.projector_index = v * rig.projector.width + u
        self.phase = truth.phase[SAMPLES // 2 :: SAMPLES, SAMPLES // 2 :: SAMPLES]
        self.threshold = THRESHOLD * self.rng.lognormal(0, THRESHOLD_MISMATCH, self.phase.shape)
        self.hot = self.rng.integers(0, lens.width * lens.height, self.sensor.hot_pixels)

    def gathered(self, pattern):
        light = self.light * (np.take(pattern, self.projector_index) * np.float32(1 / 255))
        light = cv2.resize(
            cv2.GaussianBlur(light, (0, 0), 0.35 * SAMPLES), self.size, interpolation=cv2.INTER_AREA
        )
        return np.where(np.isfinite(self.phase), light, 0)

    def scan(self, light, number):
        """One period of the projector, as a chunk."""
        fires = light > self.threshold * (1 + THRESHOLD_NOISE * self.rng.uniform(-1.7, 1.7, light.shape))
        start_us, lens = number * PERIOD_US, self.rig.camera
        lit = laser_events(self.sensor, start_us + 1500 + 13000 * self.phase, light * fires, self.rng)
        lit = Events(lit.t_us, lit.x + self.left, lit.y + self.top, lit.on)
        span_us = start_us, start_us + PERIOD_US
        events = Events.concatenate(
            [lit, noise_events(self.sensor, (lens.height, lens.width), self.hot, span_us, self.rng)]
        )
        return Chunk(events[np.argsort(events.t_us)])

    def record(self, path, pattern, scans):
        light = self.gathered(pattern)
        with RawWriter(path, self.rig.camera.width, self.rig.camera.height) as writer:
            for number in range(scans):
                writer.write(self.scan(light, number))


def write_captures(folder, rig, shapes, code, seed=0, scans=2, white_scans=15):
    settings = CaptureSettings(
        (code.width, code.height), code.step, (BOARD.columns, BOARD.rows), BOARD.square_m
    )
    patterns = [code.pattern(index) for index in range(len(code))]
    for number, shape in enumerate(shapes):
        camera, capture = BoardCamera(rig, shape, 100 * seed + number), folder / f"capture_{number}"
        write_settings(capture, settings)
        for index, pattern in enumerate(patterns):
            white = index == len(code) - 2
            camera.record(capture / f"graycode_{index:02}.raw", pattern, white_scans if white else scans)

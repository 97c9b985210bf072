"""Random surfaces of many kinds, as small simulated scans with their truth.

Heights count in the width of a pixel on the surface, so a slope is the same at any distance.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

import esl_jax
from esl_jax.simulate import Mesh, PhysicalSensor, Sensor, simulate_scans

SIDE = 96  # pixels
_BORDER = 5  # pixels that do not count, since a real image has far less border
_Y, _X = np.mgrid[:SIDE, :SIDE] - SIDE / 2
Random = np.random.Generator


def _bumps(rng: Random, size_px: float) -> np.ndarray:
    """A smooth random field whose slope has an RMS of 1."""
    field = cv2.GaussianBlur(rng.standard_normal((SIDE, SIDE)), (0, 0), size_px)
    return field / np.hypot(*np.gradient(field)).std() / 2.2


def _axes(rng: Random) -> tuple[np.ndarray, np.ndarray]:
    angle, (x, y) = rng.uniform(0, np.pi), rng.uniform(-0.4, 0.4, 2) * SIDE
    c, s = np.cos(angle), np.sin(angle)
    return c * (_X - x) + s * (_Y - y), c * (_Y - y) - s * (_X - x)


def _dome(square: np.ndarray, base: float = 0.0) -> np.ndarray:
    return np.where(square > 0, base + np.sqrt(np.abs(square)), -np.inf)


def plane(rng: Random) -> np.ndarray:
    return min(rng.exponential(0.5), 2) * _axes(rng)[0]


def boxes(rng: Random) -> np.ndarray:
    height = plane(rng)
    for _ in range(rng.integers(1, 4)):
        (u, v), (a, b) = _axes(rng), rng.uniform(10, 40, 2)
        top = rng.uniform(10, 90) + np.minimum(plane(rng), plane(rng))
        height = np.where((abs(u) < a) & (abs(v) < b), np.maximum(top, height), height)
    return height


def balls(rng: Random) -> np.ndarray:
    height = plane(rng) * 0.3 - rng.uniform(0, 100)
    for radius in rng.uniform(15, 70, 3):
        u, v = _axes(rng)
        height = np.maximum(height, _dome(radius**2 - u**2 - v**2))
    return height


def machine(rng: Random) -> np.ndarray:
    """Pipes and knobs before a curved housing."""
    height = _bumps(rng, 14) * 0.8
    for radius in rng.uniform(2, 14, rng.integers(3, 9)):
        u, v = _axes(rng)
        along = (abs(v) - rng.uniform(0, 40)).clip(0)
        height = np.maximum(height, _dome(radius**2 - u**2 - along**2, rng.uniform(0, 50)))
    return height


def statue(rng: Random) -> np.ndarray:
    (u, v), radius = _axes(rng), rng.uniform(45, 110)
    body = _dome(radius**2 - (u + 0.3 * radius) ** 2 - (v * rng.uniform(0.6, 1.3) + _bumps(rng, 8) / 2) ** 2)
    carving = sum(
        rng.uniform(0.3, 1) * slope * _bumps(rng, size) for size, slope in ((2.2, 0.25), (4.5, 0.4), (9, 0.5))
    )
    return np.where(np.isfinite(body), body + carving, rng.choice([np.nan, -150]))


def relief(rng: Random) -> np.ndarray:
    return plane(rng) * 0.5 + rng.uniform(0.2, 0.9) * _bumps(rng, rng.uniform(2, 7))


def waves(rng: Random) -> np.ndarray:
    pitch = 9 * 3 ** rng.random()
    return rng.uniform(0.3, 1.1) * pitch / (2 * np.pi) * np.sin(2 * np.pi * _axes(rng)[0] / pitch)


def crumpled(rng: Random) -> np.ndarray:
    return sum(0.6 * abs(_bumps(rng, size)) for size in (5, 10))


def rings(rng: Random) -> np.ndarray:
    height = np.zeros((SIDE, SIDE))
    for radius in rng.uniform(15, 40, 3):
        height = np.maximum(height, _dome((radius / 3) ** 2 - (np.hypot(*_axes(rng)) - radius) ** 2, radius))
    return height


def engraving(rng: Random) -> np.ndarray:
    grooves = (abs(_bumps(rng, 6)) < 2).astype(float)
    return plane(rng) * 0.5 - rng.uniform(3, 8) * cv2.GaussianBlur(grooves, (0, 0), 1)


FITTED_KINDS = (plane, boxes, balls, machine, statue, statue, relief, waves)
LEFT_OUT_KINDS = (crumpled, rings, engraving)


class Noise(NamedTuple):
    sensor: Sensor | PhysicalSensor
    keep: str = "first"  # published time maps keep each pixel's last event
    clock_us: float = 0.0  # the step to which times are rounded
    painted: bool = False  # in patches of dark grey


FITTED_NOISES = {
    "simple": Noise(Sensor()),
    "last event": Noise(Sensor(), "last"),
    "painted": Noise(Sensor(), painted=True),
    "averaged": Noise(Sensor(jitter_us=7, row_jitter_us=2)),
    "coarse clock": Noise(Sensor(jitter_us=12), "last", 50.0),
    "gen3": Noise(PhysicalSensor.gen3()),
}
LEFT_OUT_NOISES = {
    "half the jitter": Noise(Sensor(jitter_us=13, row_jitter_us=4)),
    "twice the jitter": Noise(Sensor(jitter_us=50, row_jitter_us=14)),
    "evk4": Noise(PhysicalSensor.evk4(flicker=0.03)),
}


def make_case(
    kind: Callable[[Random], np.ndarray], noise: Noise, rng: Random
) -> tuple[esl_jax.Rig, np.ndarray, np.ndarray]:
    """A rig whose camera sees a small square of the picture's middle, its time map, and the true depth."""
    distance_m, rig = 0.4 * 7.5 ** rng.random() ** 2.5, esl_jax.demo_rig()
    focal = rng.uniform(500, 700)
    beam, centre = np.asarray(rig.R).T @ [0, 0, 1], -np.asarray(rig.R).T @ np.asarray(rig.T)
    aim = centre + beam * (distance_m - centre[2]) / beam[2]
    cx, cy = SIDE / 2 - focal * aim[:2] / aim[2]
    rig = dataclasses.replace(rig, camera=esl_jax.Lens(SIDE, SIDE, focal, focal, cx, cy))
    height = kind(rng)
    depth = distance_m / (1 + (height - np.nanmedian(height)) / focal).clip(0.5, 1.5)
    albedo = np.where(_bumps(rng, 12) > 0, 0.02, 0.8) if noise.painted else 0.8
    scene = [Mesh.from_depth(depth, rig.camera, albedo)]
    scan = next(simulate_scans(rig, scene, sensor=noise.sensor, seed=int(rng.integers(1 << 30))))
    truth = np.pad(scan.depth[_BORDER:-_BORDER, _BORDER:-_BORDER], _BORDER, constant_values=np.nan)
    time_map, step = scan.time_map(noise.keep), noise.clock_us / scan.sweep_us
    return rig, np.round(time_map / step) * np.float32(step) if step else time_map, truth

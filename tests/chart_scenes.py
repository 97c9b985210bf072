"""A grey chart under the physical sensor, for the tests of the response and of reflectance."""

import functools

import cv2
import numpy as np
from sample_rigs import small_rig

from esl_jax.formats import RawWriter
from esl_jax.simulate import PhysicalSensor, Plane, simulate_scans

RIG = small_rig()
GREYS = np.array([0.05, 0.1, 0.2, 0.4, 0.8])
# The small camera's pixels are twice as wide, so these are the presets' spots.
BOTH = PhysicalSensor.evk4(spot_px=PhysicalSensor.evk4().spot_px / 2)
ON_ONLY = PhysicalSensor.gen3(spot_px=PhysicalSensor.gen3().spot_px / 2)


def grey_at(x, y):
    """The albedo along the ray (x, y, 1)."""
    return GREYS[(np.floor(x / 0.06) + 2 * np.floor(y / 0.06)).astype(int) % len(GREYS)]


@functools.cache
def albedo():
    pixels = np.stack(np.meshgrid(np.arange(320.0), np.arange(240.0)), -1).reshape(-1, 1, 2)
    rays = cv2.undistortPoints(pixels, RIG.camera.matrix, RIG.camera.distortion).reshape(240, 320, 2)
    return grey_at(rays[..., 0], rays[..., 1])


@functools.cache
def chart(distance_m, sensor=BOTH, scans=8):
    wall = Plane(centre=(0, 0, distance_m), albedo=lambda points: grey_at(*points.T[:2] / distance_m))
    return list(simulate_scans(RIG, [wall], scans, sensor=sensor, triggers_per_scan=1))


def write(path, scans):
    with RawWriter(path, 320, 240) as writer:
        for scan in scans:
            writer.write(scan.chunk)
    return path


def by_grey(image):
    return np.array([np.nanmedian(image[..., albedo() == grey]) for grey in GREYS])

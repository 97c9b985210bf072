"""Simulated walls for the timing and refinement tests, and an honest measure of a rig."""

import dataclasses

import cv2
import jax
import numpy as np

from esl_jax.calib.walls.finding import make_view
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.rig import Raster
from esl_jax.core.geometry.triangulation import triangulate
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.simulate import Plane, render, simulate_scans

BENT = Raster(time_curve=np.array([-0.016, -0.005, 0.016, 0.004, 0, 0.001]))  # 3 cm at 0.5 m
POSES = ((0.5, 0.2, 0.3), (0.7, -0.3, 0.1), (0.9, 0.1, -0.3))


def wall(distance, pitch=0.0, yaw=0.0):
    return [Plane(centre=(0, 0, distance), rotation=(pitch, yaw, 0))]


def view(rig, scene, seed=0, scans=6, keep="first"):
    return make_view(
        f"wall {seed}", [scan.time_map(keep) for scan in simulate_scans(rig, scene, scans, seed=seed)]
    )


def record(path, rig, scene, scans=10, **settings):
    with RawWriter(path, rig.camera.width, rig.camera.height) as writer:
        for scan in simulate_scans(rig, scene, scans, **settings):
            writer.write(scan.chunk)
    return path


def knocked(rig, axis, device="camera", degrees=0.5):
    turn = cv2.Rodrigues(np.radians(degrees) * np.array(axis) / np.linalg.norm(axis))[0]
    if device == "camera":
        return dataclasses.replace(rig, R=rig.R @ turn)
    return dataclasses.replace(rig, R=turn @ rig.R, T=turn @ rig.T)


def errors_mm(rig, true_rig, scene):
    """Against the true depth, without noise or smoothing, so that nothing hides the rig's own error."""
    truth = render(true_rig, scene)
    errors = 1e3 * (np.asarray(_triangulate(rig, pixel_grid(rig.camera), truth.phase)) - truth.depth)
    assert np.isfinite(errors).sum() > 0.9 * np.isfinite(truth.depth).sum()
    return errors[np.isfinite(errors)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def off_plane_mm(depth, lens):
    """Each depth's distance along Z from the least-squares plane, by OpenCV's lens model."""
    y, x = np.nonzero(np.isfinite(depth))
    pixels = np.column_stack([x, y]).astype(float)[:, None]
    rays = cv2.undistortPoints(pixels, lens.matrix, np.asarray(lens.distortion))[:, 0]
    rays, z = np.column_stack([rays, np.ones(len(rays))]), depth[y, x].astype(float)
    return 1e3 * (z - 1 / (rays @ np.linalg.lstsq(rays, 1 / z)[0]))


_triangulate = jax.jit(triangulate)

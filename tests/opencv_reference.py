"""Geometry by OpenCV and NumPy in float64, to hold the JAX core to."""

import cv2
import numpy as np

UNDISTORT = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)


def rays(lens, pixels, R=None):
    points = np.asarray(pixels, float).reshape(-1, 1, 2)
    undistort = cv2.fisheye.undistortPoints if lens.model == "equidistant" else UNDISTORT
    found = undistort(points, lens.matrix, lens.distortion, R=R, P=None, criteria=(3, 100, 1e-12))[:, 0]
    return np.column_stack([found, np.ones(len(found))])


def project(lens, points):
    function = cv2.fisheye.projectPoints if lens.model == "equidistant" else cv2.projectPoints
    points = np.ascontiguousarray(points, float).reshape(-1, 1, 3)
    return function(points, np.zeros(3), np.zeros(3), lens.matrix, lens.distortion)[0][:, 0]


def transfer(rig, pixels, depth):
    points = rays(rig.camera, pixels) * np.reshape(depth, (-1, 1))
    return project(rig.projector, points @ rig.R.T + rig.T)


def phase(rig, pixels, depth):
    """For the paper's raster."""
    u, v = transfer(rig, pixels, depth).T
    return (u + (v + 0.5) / rig.projector.height) / rig.projector.width

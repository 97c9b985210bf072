"""Rigs for tests. The small one keeps simulations and compiles quick."""

import dataclasses

import cv2
import numpy as np

from esl_jax import Lens, Rig, Timing


def full_rig(**changes):
    camera = Lens(640, 480, 560.0, 558.0, 322.0, 238.0, np.array([-0.15, 0.09, 0.001, -0.002, 0]))
    projector = Lens(1080, 1920, 2400.0, 2410.0, 530.0, 950.0, np.array([-0.06, 0.25, -0.004, 0.003, 0]))
    rotation = cv2.Rodrigues(np.array([0.01, -0.16, 0.015]))[0]
    rig = Rig(camera, projector, rotation, np.array([0.12, -0.005, 0.01]), timing=Timing(60.0, 13000.0))
    return dataclasses.replace(rig, **changes)


def small_rig(**changes):
    """The same rig with a 320x240 camera."""
    camera = Lens(320, 240, 280.0, 279.0, 161.0, 119.0, full_rig().camera.distortion)
    return full_rig(**{"camera": camera, **changes})

"""The demo rig with other sensors behind the same lens."""

import dataclasses

from esl_jax.core.geometry.rig import Rig
from esl_jax.rigs.files import demo_rig


def demo_rig_with_sensor(width: int, height: int) -> Rig:
    """The sensor's height covers the same view, so the projector lights as much of it."""
    rig = demo_rig()
    lens, scale = rig.camera, height / rig.camera.height
    cx = (lens.cx - lens.width / 2) * scale + width / 2
    camera = dataclasses.replace(
        lens, width=width, height=height, fx=lens.fx * scale, fy=lens.fy * scale, cx=cx, cy=lens.cy * scale
    )
    return dataclasses.replace(rig, camera=camera)

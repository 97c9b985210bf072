"""Projection mapping: the projector shows the depth that it has just measured."""

import dataclasses

import cv2
import jax
import numpy as np

from esl_jax.core.geometry.projector_view import camera_rays, projector_depth
from esl_jax.core.geometry.rig import Rig
from esl_jax.device.outputs.display import Display
from esl_jax.formats.results.pictures import colour_depth, depth_limits
from esl_jax.formats.results.stream import TimedScan

_LEAST_SIDE = 240  # of the depth picture; the camera resolves about as much of the lit area
_FOLLOW = 0.05  # of the way to each scan's own colour limits, so that they do not flicker
_DARKEST = 64  # where the picture is dark, the laser is off and the next scan has no depth


def quarter_turns(rig: Rig, display_size: tuple[int, int]) -> int:
    """Clockwise, from the rig's projector image to the screen. A rig may describe a projector on its side."""
    if (rig.projector.width >= rig.projector.height) == (display_size[0] >= display_size[1]):
        return 0
    return 3 if rig.raster.slow_reversed else 1  # the laser draws the screen from its top down


class DepthProjection:
    """A watcher that paints each surface in the colour of its depth: red near, blue far, white for none."""

    def __init__(
        self, display: Display, rig: Rig, turns: int | None = None, limits: tuple[float, float] | None = None
    ) -> None:
        self._display, self._limits, self._fixed = display, limits, limits is not None
        self._turns = quarter_turns(rig, display.size) if turns is None else turns
        coarse, rays = _coarse(rig), jax.jit(camera_rays)(rig.camera)
        self._warp = jax.jit(lambda depth: projector_depth(coarse, depth, rays))
        self._warp(np.zeros((rig.camera.height, rig.camera.width), np.float32)).block_until_ready()
        self._shown: TimedScan | None = None
        colours = colour_depth(np.linspace(0, 1, 255)[:, None], 0, 1).astype(np.float32)
        bright = _DARKEST + colours * ((255 - _DARKEST) / colours.max(-1, keepdims=True))
        self._colours = np.concatenate([np.full((1, 1, 3), 255), bright.round()]).astype(np.uint8)

    def __call__(self, scan: TimedScan | None) -> bool:
        if scan is not None and scan is not self._shown:
            self._shown = scan
            self._display.show(self.picture(scan.depth))
        return self._display.poll()

    def picture(self, depth: np.ndarray) -> np.ndarray:
        """The camera's depth to the screen's BGR picture, at a reduced size."""
        depth = np.rot90(np.asarray(self._warp(depth)), -self._turns)
        if not self._fixed and np.isfinite(sample := depth[::4, ::4]).any():
            now = depth_limits(sample)
            near, far = self._limits or now
            self._limits = near + _FOLLOW * (now[0] - near), far + _FOLLOW * (now[1] - far)
        near, far = self._limits or (0.0, 1.0)
        level = np.fmax(np.clip((depth - near) * (254 / (far - near)) + 1.5, 1, 255), 0)
        return cv2.applyColorMap(np.ascontiguousarray(level, np.uint8), self._colours)


def _coarse(rig: Rig) -> Rig:
    lens = rig.projector
    factor = max(min(lens.width, lens.height) // _LEAST_SIDE, 1)
    width, height = lens.width // factor, lens.height // factor
    x, y = width / lens.width, height / lens.height
    cx, cy = (lens.cx + 0.5) * x - 0.5, (lens.cy + 0.5) * y - 0.5
    lens = dataclasses.replace(lens, width=width, height=height, fx=lens.fx * x, fy=lens.fy * y, cx=cx, cy=cy)
    return dataclasses.replace(rig, projector=lens)

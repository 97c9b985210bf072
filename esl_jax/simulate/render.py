"""Which camera pixels the laser lights, when, and at what depth."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.simulate.shapes import Shape

_CAMERA_CENTRE = np.zeros(3)


@dataclass(frozen=True)
class Rendering:
    """One sweep without noise. Arrays are (height, width), NaN where the laser does not land."""

    depth: np.ndarray  # metres, at the moment the pixel is lit
    phase: np.ndarray
    brightness: np.ndarray  # 1 for a white surface that faces the projector from 1 m
    projector_pixel: np.ndarray  # (height, width, 2), sub-pixel


def render(
    rig: Rig, scene: Sequence[Shape], start_s: float = 0.0, sweep_us: float | None = None
) -> Rendering:
    """Cast each camera pixel's ray, with shadows. Moving shapes are met where the laser finds them."""
    sweep_s = (sweep_us or rig.timing.typical_sweep_us) * 1e-6
    all_rays = _pixel_rays(rig.camera)
    projector_centre = -np.asarray(rig.R, float).T @ np.asarray(rig.T, float)
    depth, phase, brightness = np.full((3, len(all_rays)), np.nan)
    projector_pixel = np.full((len(all_rays), 2), np.nan)
    for shape in scene:
        index, t_s = _candidates(rig, shape, all_rays, start_s, sweep_s)
        z = shape.distance(_CAMERA_CENTRE, all_rays[index], t_s)
        index, z = index[z < np.inf], z[z < np.inf]
        pixel, lit = _into_projector(rig, all_rays[index] * z[:, None])
        index, z, pixel = index[lit], z[lit], pixel[lit]
        when = _laser_phase(rig, pixel)
        rays, t_s = all_rays[index], start_s + when * sweep_s
        beams = rays * z[:, None] - projector_centre
        clear = ~(phase[index] < when)  # a moving shape can light a pixel twice; the first counts
        for other in (other for other in scene if other is not shape):
            clear &= other.distance(projector_centre, beams, t_s) > 1 - 1e-6
            clear &= other.distance(_CAMERA_CENTRE, rays, t_s) >= z
        clear &= _faces_projector(shape, projector_centre, beams, t_s)
        light = shape.reflectance(projector_centre, beams, t_s) / (beams * beams).sum(-1)
        for image, values in ((depth, z), (phase, when), (brightness, light), (projector_pixel, pixel)):
            image[index[clear]] = values[clear]
    size = (rig.camera.height, rig.camera.width)
    depth, phase, brightness = (image.reshape(size) for image in (depth, phase, brightness))
    return Rendering(depth, phase, brightness, projector_pixel.reshape(*size, 2))


def _candidates(
    rig: Rig, shape: Shape, rays: np.ndarray, start_s: float, sweep_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rays that may see the shape lit, and the time at which they would."""
    index = np.arange(len(rays))
    if shape.motion is None:
        return index, np.full(len(rays), start_s)
    # Time depends on depth and depth on time: iterate from the depth of the shape's centre.
    z = np.full(len(rays), max(shape.centre[2] + shape.motion.velocity[2] * start_s, 0.05))
    for iteration in range(4):
        t_s = start_s + sweep_s * _laser_phase(rig, _into_projector(rig, rays[index] * z[:, None])[0])
        if iteration < 3:
            z = shape.distance(_CAMERA_CENTRE, rays[index], t_s)
            index, z = index[z < np.inf], z[z < np.inf]
    return index, t_s


def _faces_projector(shape: Shape, centre: np.ndarray, beams: np.ndarray, t_s: np.ndarray) -> np.ndarray:
    """Whether the beam lands on the very side of the surface that the camera sees."""
    origin, own_beams = shape.to_own_frame(centre, beams, t_s)
    points = origin + own_beams
    camera = shape.to_own_frame(_CAMERA_CENTRE, beams, t_s)[0]
    normal = shape.normal(points)
    return (normal * own_beams).sum(-1) * (normal * (points - camera)).sum(-1) > 0


def _pixel_rays(lens: Lens) -> np.ndarray:
    return _cached_rays(
        lens.width, lens.height, lens.matrix.tobytes(), np.asarray(lens.distortion, float).tobytes()
    )


@functools.lru_cache(maxsize=4)
def _cached_rays(width: int, height: int, matrix: bytes, distortion: bytes) -> np.ndarray:
    """Rays (height * width, 3) with z = 1."""
    pixels = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1).reshape(-1, 2)
    rays = _undistort(pixels, np.frombuffer(matrix).reshape(3, 3), np.frombuffer(distortion))
    return np.column_stack([rays, np.ones(len(rays))])


def _undistort(pixels: np.ndarray, matrix: np.ndarray, distortion: np.ndarray) -> np.ndarray:
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)  # OpenCV 5 merged the two
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-9)
    return undistort(pixels.astype(float)[:, None], matrix, distortion, R=None, P=None, criteria=criteria)[
        :, 0
    ]


def _into_projector(rig: Rig, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Projector pixels (n, 2) of points (n, 3), and whether the raster holds them."""
    lens = rig.projector
    moved = points @ np.asarray(rig.R, float).T + np.asarray(rig.T, float)
    x, y = (moved[:, :2] / np.maximum(moved[:, 2:], 1e-6)).T
    k1, k2, p1, p2, k3 = np.asarray(lens.distortion, float)
    r2 = x**2 + y**2
    radial = 1 + k1 * r2 + k2 * r2**2 + k3 * r2 * r2 * r2
    u = float(lens.cx) + float(lens.fx) * (x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x**2))
    v = float(lens.cy) + float(lens.fy) * (y * radial + p1 * (r2 + 2 * y**2) + 2 * p2 * x * y)
    # Past the radius at which the polynomial turns back, it would bring far-off points into the raster.
    turns = [root.real for root in np.roots([7 * k3, 5 * k2, 3 * k1, 1]) if root.imag == 0 and root.real > 0]
    lit = (moved[:, 2] > 0) & (r2 < min(turns, default=np.inf))
    lit &= (u >= -0.5) & (u < lens.width - 0.5) & (v >= -0.5) & (v < lens.height - 0.5)
    return np.column_stack([u, v]), lit


def _laser_phase(rig: Rig, pixel: np.ndarray) -> np.ndarray:
    """The laser draws whole lines, so a point is lit when the nearest line passes it."""
    raster, size = rig.raster, np.array([rig.projector.width, rig.projector.height])
    slow, fast = (0, 1) if raster.slow_axis == "x" else (1, 0)
    line = np.clip(np.floor(pixel[:, slow] + 0.5), 0, size[slow] - 1)
    along = np.clip((pixel[:, fast] + 0.5) / size[fast], 0, 1)
    line = size[slow] - 1 - line if raster.slow_reversed else line
    fraction = (line + (1 - along if raster.fast_reversed else along)) / size[slow]
    if not len(raster.time_curve):
        return fraction
    phases = np.linspace(-0.25, 1.25, 6001)
    bend = chebyshev.chebval(np.clip(2 * phases - 1, -1, 1), np.asarray(raster.time_curve, float))
    return np.interp(fraction, phases + bend, phases)

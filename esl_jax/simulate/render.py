"""Which camera pixels the laser lights, when, and at what depth."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.optics import Optics
from esl_jax.simulate.shapes import Shape

_CAMERA_CENTRE = np.zeros(3)
_GLOSS_REACH_M = 0.01  # a rough surface blurs what it mirrors, so only what is about this near shows


@dataclass(frozen=True)
class Rendering:
    """One sweep without noise. Arrays are (height, width), NaN where the laser does not land."""

    depth: np.ndarray  # metres, at the moment the pixel is lit
    phase: np.ndarray
    brightness: np.ndarray  # 1 for a white surface that faces the projector from 1 m
    projector_pixel: np.ndarray  # (height, width, 2), sub-pixel


class Surfaces(NamedTuple):
    """What each lit pixel sees. Arrays are (height * width, ...), NaN where the laser does not land."""

    albedo: np.ndarray
    gloss: np.ndarray
    normal: np.ndarray  # (height * width, 3)


class Lit(NamedTuple):
    """Rays that end on a lit point. Arrays are (n, ...)."""

    pixel: np.ndarray  # the ray's index
    phase: np.ndarray
    brightness: np.ndarray
    projector_pixel: np.ndarray  # (n, 2)


def render(
    rig: Rig, scene: Sequence[Shape], start_s: float = 0.0, sweep_us: float | None = None
) -> Rendering:
    """Cast each camera pixel's ray, with shadows. Moving shapes are met where the laser finds them.

    Args:
        scene: shapes in the camera's frame, such as those of `make_scene`.
        start_s: when the sweep begins, in seconds of the shapes' motion.
        sweep_us: the sweep's length in microseconds. None takes the rig's.
    """
    return trace(rig, scene, start_s, sweep_us or rig.timing.typical_sweep_us)[0]


def trace(
    rig: Rig, scene: Sequence[Shape], start_s: float, sweep_us: float, skirt_px: float = 0.0
) -> tuple[Rendering, Surfaces]:
    """`render`, for a spot that reaches `skirt_px` projector pixels beyond the raster."""
    sweep_s, all_rays = sweep_us * 1e-6, _pixel_rays(rig.camera)
    depth, phase, brightness, albedo, gloss = np.full((5, len(all_rays)), np.nan)
    projector_pixel, normal = np.full((len(all_rays), 2), np.nan), np.full((len(all_rays), 3), np.nan)
    for shape in scene:
        index, t_s = _candidates(rig, shape, all_rays, start_s, sweep_s)
        z = shape.distance(_CAMERA_CENTRE, all_rays[index], t_s)
        index, z = index[z < np.inf], z[z < np.inf]
        lit, normals, albedos = _light_on(
            rig, scene, shape, _CAMERA_CENTRE, all_rays[index], z, start_s, sweep_s, skirt_px
        )
        index, z = index[lit.pixel], z[lit.pixel]
        first = ~(phase[index] < lit.phase)  # a moving shape can light a pixel twice; the first counts
        images = depth, phase, brightness, projector_pixel, normal, albedo
        for image, values in zip(images, (z, *lit[1:], normals, albedos), strict=True):
            image[index[first]] = values[first]
        gloss[index[first]] = shape.gloss
    size = (rig.camera.height, rig.camera.width)
    depth, phase, brightness = (image.reshape(size) for image in (depth, phase, brightness))
    return Rendering(depth, phase, brightness, projector_pixel.reshape(*size, 2)), Surfaces(
        albedo, gloss, normal
    )


def mirrored_light(
    rig: Rig, scene: Sequence[Shape], seen: Rendering, surfaces: Surfaces, start_s: float, sweep_us: float
) -> Lit:
    """One bounce: the laser's line on other shapes, as glossy pixels mirror it."""
    pixel = np.flatnonzero(surfaces.gloss > 0)
    rays, normal = _pixel_rays(rig.camera)[pixel], surfaces.normal[pixel]
    points = rays * seen.depth.ravel()[pixel, None]
    rays = rays - 2 * (rays * normal).sum(-1, keepdims=True) * normal
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    points, t_s = points + 1e-6 * rays, start_s + 1e-6 * sweep_us * seen.phase.ravel()[pixel]
    found = [Lit(np.empty(0, int), np.empty(0), np.empty(0), np.empty((0, 2)))]
    for shape in scene if len(pixel) else ():
        length = shape.distance(points, rays, t_s)
        hit = np.flatnonzero(length < 8 * _GLOSS_REACH_M)
        lit = _light_on(
            rig, scene, shape, points[hit], rays[hit], length[hit], start_s, 1e-6 * sweep_us, 0.0
        )[0]
        hit = hit[lit.pixel]
        share = surfaces.gloss[pixel[hit]] * np.exp(-length[hit] / _GLOSS_REACH_M)
        found.append(lit._replace(pixel=pixel[hit], brightness=lit.brightness * share))
    return Lit(*map(np.concatenate, zip(*found, strict=True)))


def _light_on(
    rig: Rig,
    scene: Sequence[Shape],
    shape: Shape,
    origin: np.ndarray,
    rays: np.ndarray,
    length: np.ndarray,
    start_s: float,
    sweep_s: float,
    skirt_px: float,
) -> tuple[Lit, np.ndarray, np.ndarray]:
    """Which rays from (3,) or (n, 3) meet the shape where it is lit, and the normal and albedo there."""
    projector_centre = -np.asarray(rig.R, float).T @ np.asarray(rig.T, float)
    points = origin + rays * length[:, None]
    pixel, inside = _into_projector(rig, points, skirt_px)
    index = np.flatnonzero(inside)
    pixel, rays, beams = pixel[index], rays[index], points[index] - projector_centre
    origin, length = origin[index] if origin.ndim > 1 else origin, length[index]
    when = _laser_phase(rig, pixel, whole_lines=not skirt_px)
    t_s = start_s + when * sweep_s
    normal, albedo = shape.surface(projector_centre, beams, t_s)
    facing = (normal * beams).sum(-1)
    clear = facing * (normal * rays).sum(-1) > 0  # the beam lands on the side that is seen
    for other in scene:
        if other is not shape or not shape.convex:
            clear &= other.distance(projector_centre, beams, t_s) > 1 - 1e-6
        if other is not shape:
            clear &= other.distance(origin, rays, t_s) >= length
    light = albedo * np.abs(facing) / (beams * beams).sum(-1) ** 1.5
    return Lit(index[clear], when[clear], light[clear], pixel[clear]), normal[clear], albedo[clear]


def _candidates(
    rig: Rig, shape: Shape, rays: np.ndarray, start_s: float, sweep_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rays that may see the shape lit, and the time at which they would."""
    index = np.flatnonzero(np.isfinite(rays[:, 2]))
    if shape.motion is None:
        return index, np.full(len(index), start_s)
    # Time depends on depth and depth on time: iterate from the depth of the shape's centre.
    z = np.full(len(index), max(shape.centre[2] + shape.motion.velocity[2] * start_s, 0.05))
    for iteration in range(4):
        t_s = start_s + sweep_s * _laser_phase(rig, _into_projector(rig, rays[index] * z[:, None])[0])
        if iteration < 3:
            z = shape.distance(_CAMERA_CENTRE, rays[index], t_s)
            index, z = index[z < np.inf], z[z < np.inf]
    return index, t_s


def _pixel_rays(lens: Lens) -> np.ndarray:
    """Rays (height * width, 3) with z = 1. NaN for a pixel that the lens gives none."""
    return _cached_rays(Optics.of(lens))


@functools.lru_cache(maxsize=4)
def _cached_rays(optics: Optics) -> np.ndarray:
    return optics.rays().reshape(-1, 3)


def _into_projector(rig: Rig, points: np.ndarray, skirt_px: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Projector pixels (n, 2) of points (n, 3), and whether the raster holds them."""
    lens = Optics.of(rig.projector)
    moved = points @ np.asarray(rig.R, float).T + np.asarray(rig.T, float)
    lit = np.hypot(moved[:, 0], moved[:, 1]) < lens.reach * moved[:, 2]
    moved[:, 2] = np.maximum(moved[:, 2], 1e-6)
    u, v = lens.project(moved).T
    for at, side in ((u, lens.width), (v, lens.height)):
        lit &= (at >= -0.5 - skirt_px) & (at < side - 0.5 + skirt_px)
    return np.column_stack([u, v]), lit


def _laser_phase(rig: Rig, pixel: np.ndarray, whole_lines: bool = True) -> np.ndarray:
    """A spot without width lights a point when the nearest line passes it. A wide one blends the lines."""
    raster, size = rig.raster, np.array([rig.projector.width, rig.projector.height])
    slow, fast = (0, 1) if raster.slow_axis == "x" else (1, 0)
    line = np.clip(np.floor(pixel[:, slow] + 0.5), 0, size[slow] - 1) if whole_lines else pixel[:, slow]
    along = np.clip((pixel[:, fast] + 0.5) / size[fast], 0, 1)
    line = size[slow] - 1 - line if raster.slow_reversed else line
    fraction = (line + (1 - along if raster.fast_reversed else along)) / size[slow]
    if not len(raster.time_curve):
        return fraction
    phases = np.linspace(-0.25, 1.25, 6001)
    bend = chebyshev.chebval(np.clip(2 * phases - 1, -1, 1), np.asarray(raster.time_curve, float))
    return np.interp(fraction, phases + bend, phases)

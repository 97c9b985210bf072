"""Rectified time maps: both devices turned to face one way, so that epipolar lines are rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.lens import pixel_grid, project, rotate, unproject
from esl_jax.core.geometry.raster import projector_phase
from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.errors import EslError


class Rectification(NamedTuple):
    """Two (height, width) images with shared rows. A point at rectified depth Z has the disparity
    `(x_projector - cx_projector) - (x_camera - cx_camera) = focal * baseline / Z`.
    """

    R_camera: np.ndarray  # (3, 3), from the camera's frame to the rectified one
    R_projector: np.ndarray
    focal: float  # pixels
    cx_camera: float
    cx_projector: float
    cy: float
    baseline: float  # metres; negative when the projector stands toward +x of the camera
    width: int
    height: int


def rectifying_rotations(rig: Rig) -> tuple[Array, Array]:
    """The camera's and the projector's (3, 3) rotations by Bouguet's method, as in OpenCV.

    Each device turns half of the way to the other; then both turn so that the baseline lies along x.
    A baseline that is nearer to y is laid along y, and the frame is then rolled by a quarter turn.
    """
    R, T = jnp.asarray(rig.R), jnp.asarray(rig.T)
    cosine = (jnp.trace(R) - 1) / 2
    half_cosine = jnp.sqrt((1 + cosine) / 2)
    skew = (R - R.T) / (4 * half_cosine)  # the axis, times the sine of half the angle
    half = jnp.eye(3) + skew + skew @ skew / (1 + half_cosine)
    direction = half.T @ T / jnp.linalg.norm(T)
    along_x = jnp.abs(direction[0]) > jnp.abs(direction[1])
    axis = jnp.where(along_x, jnp.array([1.0, 0, 0]), jnp.array([0, 1.0, 0]))
    axis = jnp.where(axis @ direction > 0, axis, -axis)
    skew = jnp.outer(axis, direction) - jnp.outer(direction, axis)
    align = jnp.eye(3) + skew + skew @ skew / (1 + axis @ direction)
    align = jnp.where(along_x, align, jnp.array([[0, 1.0, 0], [-1.0, 0, 0], [0, 0, 1.0]]) @ align)
    return align @ half, align @ half.T


def rectification(rig: Rig, focal: float | None = None) -> Rectification:
    """Images that hold all that both devices see. It settles array sizes, so call it outside `jit`.

    Args:
        focal: the rectified images' focal length in pixels. None takes the camera's.
    """
    R_camera, R_projector = (np.asarray(R, np.float64) for R in jax.jit(rectifying_rotations)(rig))
    focal = float(rig.camera.fx if focal is None else focal)
    camera_low, camera_high = focal * _bounds(rig.camera, R_camera)
    projector_low, projector_high = focal * _bounds(rig.projector, R_projector)
    top, bottom = max(camera_low[1], projector_low[1]), min(camera_high[1], projector_high[1])
    if not bottom > top:
        raise EslError("The camera and the projector share no view. Check the rig's R and T.")
    width = max(camera_high[0] - camera_low[0], projector_high[0] - projector_low[0])
    origins = float(-camera_low[0]), float(-projector_low[0]), float(-top)
    baseline = float((R_projector @ np.asarray(rig.T))[0])
    size = int(np.ceil(width)) + 1, int(np.ceil(bottom - top)) + 1
    return Rectification(R_camera, R_projector, focal, *origins, baseline, *size)


def sample_time_map(time_map: ArrayLike, pixels: ArrayLike) -> Array:
    """The phase (...) between pixels, by bilinear interpolation.

    Neighbours without an event are left out. The result is NaN where they hold more than half of the weight.

    Args:
        time_map: (height, width) phases, NaN or 0 for no event.
        pixels: (..., 2) sub-pixel positions as (x, y).
    """
    return sample_image(jnp.where(jnp.asarray(time_map) == 0, jnp.nan, time_map), pixels)


def sample_image(image: ArrayLike, pixels: ArrayLike) -> Array:
    """`sample_time_map` for an image in which 0 is a value."""
    image, pixels = jnp.asarray(image), jnp.asarray(pixels)
    height, width = image.shape
    x, y = jnp.unstack(jnp.where(jnp.isfinite(pixels), pixels, -2.0), axis=-1)
    left, top = jnp.floor(x), jnp.floor(y)
    total = weights = jnp.zeros_like(x)
    for column, weight_x in ((left, 1 - (x - left)), (left + 1, x - left)):
        for row, weight_y in ((top, 1 - (y - top)), (top + 1, y - top)):
            value = image[
                jnp.clip(row, 0, height - 1).astype(int), jnp.clip(column, 0, width - 1).astype(int)
            ]
            present = jnp.isfinite(value) & (column >= 0) & (column < width) & (row >= 0) & (row < height)
            weight = jnp.where(present, weight_x * weight_y, 0.0)
            total, weights = total + weight * jnp.where(present, value, 0.0), weights + weight
    return jnp.where(weights >= 0.5, total / jnp.maximum(weights, 0.25), jnp.nan)


def rectify_camera_map(rig: Rig, rectified: Rectification, time_map: ArrayLike) -> Array:
    """The camera's time map on the rectified image: (rectified height, rectified width), NaN for none.

    Args:
        rectified: from `rectification(rig)`.
        time_map: (height, width) phases, NaN or 0 for no event.
    """
    return sample_time_map(
        time_map, _source_pixels(rig.camera, rectified, rectified.R_camera, rectified.cx_camera)
    )


def rectify_projector_map(rig: Rig, rectified: Rectification) -> Array:
    """The projector's time map on the rectified image, NaN outside the raster.

    Args:
        rectified: from `rectification(rig)`.
    """
    return projector_phase(
        rig, _source_pixels(rig.projector, rectified, rectified.R_projector, rectified.cx_projector)
    )


def rectified_depth(rig: Rig, depth: ArrayLike) -> Array:
    """Z along the rectified axis, as ESL and X-maps report it: (height, width) in metres.

    Args:
        depth: (height, width) Z in the camera's frame in metres, NaN for none.
    """
    return rotate(rectifying_rotations(rig)[0], unproject(rig.camera, pixel_grid(rig.camera), depth))[..., 2]


def _source_pixels(lens: Lens, rectified: Rectification, rotation: np.ndarray, cx: float) -> Array:
    """The device's pixel (height, width, 2) under each rectified one."""
    x, y = jnp.meshgrid(
        jnp.arange(float(rectified.width)) - cx, jnp.arange(float(rectified.height)) - rectified.cy
    )
    rays = rotate(rotation.T, jnp.stack([x, y, jnp.full_like(x, rectified.focal)], -1))
    pixels = project(lens, rays)
    # Far off the axis the distortion polynomial turns back into the image: those rays do not round-trip.
    returns = jnp.abs(unproject(lens, pixels) - rays / rays[..., 2:]).max(-1, keepdims=True) < 1e-3
    return jnp.where(returns, pixels, jnp.nan)


def _bounds(lens: Lens, rotation: np.ndarray) -> np.ndarray:
    """The least and greatest (x, y) of a device's view in rectified normalised coordinates: (2, 2)."""
    pixels = np.stack(
        np.meshgrid(np.linspace(0, lens.width - 1, 33), np.linspace(0, lens.height - 1, 33)), -1
    )
    rays = np.asarray(jax.jit(unproject)(lens, pixels), np.float64).reshape(-1, 3) @ rotation.T
    rays = rays[rays[:, 2] > 0]
    if not len(rays):
        raise EslError(
            "The baseline points along the view, so the rig cannot be rectified. Use the method 'esl'."
        )
    points = np.clip(rays[:, :2] / rays[:, 2:], -3, 3)  # a view near the baseline would stretch without bound
    return np.stack([points.min(0), points.max(0)])

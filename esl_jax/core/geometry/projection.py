"""From a camera pixel and its depth to the projector (eq. 3 of the paper)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.geometry.lens import project, rotate, unproject
from esl_jax.core.geometry.raster import projector_phase
from esl_jax.core.geometry.rig import Rig


def transfer(rig: Rig, pixels: ArrayLike, depth: ArrayLike) -> Array:
    """Camera pixels (..., 2) at depth (...) in metres to projector pixels (..., 2).

    NaN where the point lies behind either device.
    """
    points = unproject(rig.camera, pixels, depth)
    ahead = points[..., 2:] > 0
    moved = rotate(rig.R, jnp.where(ahead, points, 0.0)) + jnp.broadcast_to(rig.T, points.shape)
    return project(rig.projector, jnp.where(ahead, moved, jnp.nan))


def expected_phase(rig: Rig, pixels: ArrayLike, depth: ArrayLike) -> Array:
    """The phase (...) at which camera pixels fire if they see this depth: eq. 4. NaN if never lit.

    Args:
        pixels: (..., 2) as (x, y) in the camera.
        depth: (...) Z in metres.
    """
    return projector_phase(rig, transfer(rig, pixels, depth))

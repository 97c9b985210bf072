"""MC3D (Matsuda et al. 2015) as in the supplement of the ESL paper: each event on its own."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.baselines.epipolar import RASTER_OVERSHOOT, CameraPixels, line_table
from esl_jax.core.geometry.rectify import Rectification, sample_image
from esl_jax.core.geometry.rig import Rig


def make_mc3d(rig: Rig, rectified: Rectification, pixels: CameraPixels) -> Callable[[Array], Array]:
    """A time map to the disparity of each camera pixel, both (height, width) with NaN for none.

    An event's time names the laser's line, and the pixel's epipolar line crosses that at the match.
    """
    table = line_table(rig, rectified)
    lines = table.shape[1]
    x, row = pixels.x.astype(np.float32), pixels.row.astype(np.float32)

    def disparity(time_map: Array) -> Array:
        line = jnp.clip(jnp.floor(time_map * lines), 0, lines - 1)
        line = jnp.where(jnp.abs(time_map - 0.5) <= 0.5 + RASTER_OVERSHOOT, line, jnp.nan)
        return jnp.subtract(x, sample_image(table, jnp.stack([line, row], -1)))

    return disparity

"""The solver's stages on plain images, for those who swap one. `refine` is the last of them.

Inverse depth is (height, width) in 1/m, positive, with NaN for none.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.crop import layout_for, whole_crop
from esl_jax.core.depth.measurement import Lines, Measurement, measure_lines
from esl_jax.core.depth.refinement.objective import Objective
from esl_jax.core.depth.start.patches import patch_start
from esl_jax.core.depth.stencil import MISSING, present
from esl_jax.core.depth.time_map import as_time_map
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Loss, Options, Prior, check_window
from esl_jax.errors import EslError


def measure(rig: Rig, time_map: ArrayLike, jitter_us: ArrayLike | None = None) -> Measurement:
    """Triangulate each pixel on its own. Noise can put a very far pixel at or below 0.

    Args:
        time_map: (height, width) phases, NaN or 0 for no event.
        jitter_us: the standard deviation of a timestamp, () or (height, width). None measures it in the map.
    """
    crop = whole_crop(rig, Options())
    lines = measure_lines(rig, crop, as_time_map(rig, time_map), jitter_us)
    inverse_depth = jnp.where(present(lines.later), lines.sign * lines.later, jnp.nan)
    image = crop.layout.to_image
    jitter = image(lines.jitter_us) if lines.jitter_us.ndim else lines.jitter_us
    return Measurement(image(inverse_depth), image(lines.sign * lines.gain_us), jitter, lines.focal_px)


def find_start(measurement: Measurement, window: int = 7) -> Array:
    """A smooth surface with sharp edges, without strays and late pixels: (height, width) in 1/m, or NaN.

    Args:
        measurement: from `measure`.
        window: the side of a patch in pixels, odd, from 3 to 15.
    """
    check_window(window)
    layout = layout_for(jnp.shape(measurement.inverse_depth), window)
    start = layout.to_image(patch_start(Lines.of(measurement, layout), layout, window).line)
    return jnp.where(start > 0, start, jnp.nan)


def make_objective(
    measurement: Measurement,
    start: ArrayLike,
    window: int = 7,
    loss: Loss | None = None,
    prior: Prior | None = None,
) -> Objective:
    """The function of (height, width) inverse depth that `refine` minimises.

    Args:
        measurement: from `measure`.
        start: (height, width) inverse depth in 1/m, NaN for none. It tells outliers, edges, each pixel's
            noise and where there is detail, so it should be smooth, as that of `find_start` is.
        window: a larger one makes the built-in prior reach further.
        loss: maps an array of residuals, each in standard deviations of its pixel, to their costs.
        prior: maps inverse depth and `Objective.precision`, both (height, width) and 0 for none, to one
            number.
    """
    check_window(window)
    start, shape = jnp.asarray(start), jnp.shape(measurement.inverse_depth)
    if start.shape != shape:
        raise EslError(f"The start has shape {start.shape}, but the measurement {shape}. Give the same.")
    layout = layout_for(shape, window)
    line = layout.to_line(jnp.where(start > 0, start, MISSING), MISSING)
    return Objective.of_lines(Lines.of(measurement, layout), line, layout, window, loss, prior)

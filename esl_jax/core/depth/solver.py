"""A time map to depth: the whole method as one pure function."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.crop import Crop, where_lit, whole_crop
from esl_jax.core.depth.measurement import Lines, measure_lines
from esl_jax.core.depth.objective import Objective
from esl_jax.core.depth.refine import refine
from esl_jax.core.depth.start.opening import has_company
from esl_jax.core.depth.start.patches import patch_start
from esl_jax.core.depth.stencil import MISSING, Layout, centre, stored_ratio
from esl_jax.core.depth.time_map import as_time_map
from esl_jax.core.depth.uncertainty import gain_of_steps, inverse_depth_sigma
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError

_DEFAULT_OPTIONS = Options()


def solve(rig: Rig, time_map: ArrayLike, options: Options = _DEFAULT_OPTIONS) -> Scan:
    """Depth by the method "esl" or "pointwise". For a rig that stays as it is, `make_solver` is faster.

    It is differentiable in the rig, the time map, and whatever the options' loss and prior close over.

    Args:
        time_map: (height, width) phases, NaN or 0 for no event.
        options: make them static under `jit`.
    """
    if options.method not in ("esl", "pointwise") or options.postprocess or options.fuse > 1:
        raise EslError(
            "Baselines, post-processing and fusion are not part of this function. "
            "Use esl_jax.make_solver or esl_jax.make_fusion."
        )
    return solve_in_crop(rig, whole_crop(rig, options), time_map, options, options.jitter_us)


def solve_in_crop(
    rig: Rig, crop: Crop, time_map: ArrayLike, options: Options, jitter_us: ArrayLike | None
) -> Scan:
    phase = as_time_map(rig, time_map)
    depth, sigma = where_lit(
        crop, phase, lambda part: _depth(measure_lines(rig, part, phase, jitter_us), part, options)
    )
    return Scan(depth, sigma, ~jnp.isnan(sigma), jnp.zeros(depth.shape, bool))


def _depth(lines: Lines, crop: Crop, options: Options) -> tuple[Array, Array]:
    """Depth and sigma as camera images."""
    method = _pointwise if options.method == "pointwise" else _refined
    inverse_depth, spread = method(lines, crop.layout, options)
    near, far = options.depth_range
    inverse_depth, spread = inverse_depth.ravel(), spread.ravel()  # as lines, since those get vector code
    usable = (inverse_depth >= 1 / far) & (inverse_depth <= 1 / near)
    inverse_depth = jnp.where(usable, inverse_depth, 1.0)
    depth = stored_ratio(jnp.where(usable, 1.0, jnp.nan), inverse_depth)
    sigma = stored_ratio(spread + jnp.where(usable, 0.0, jnp.nan), inverse_depth**2)
    return crop.to_camera(depth), crop.to_camera(sigma)


def _pointwise(lines: Lines, layout: Layout, _: Options) -> tuple[Array, Array]:
    """Inverse depth and its standard deviation, as images of the crop."""
    company = has_company(lines.later, lines.gain_us, layout.stride)
    later = jnp.where(company, centre(lines.later, len(company)), MISSING)
    return layout.to_image(lines.signed(later)), layout.to_image(lines.jitter_us / lines.gain_us)


def _refined(lines: Lines, layout: Layout, options: Options) -> tuple[Array, Array]:
    start = patch_start(lines, layout, options.window)
    objective = Objective.of_lines(lines, start.line, layout, options.window, options.loss, options.prior)
    inverse_depth = refine(objective, layout.to_image(start.line), options.steps, options.optimizer)
    sigma = inverse_depth_sigma(lines, start, objective, layout, options.window)
    return inverse_depth, layout.to_image(sigma * (1 if options.optimizer else gain_of_steps(options.steps)))

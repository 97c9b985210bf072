"""A time map to depth: the whole method as one pure function."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.crop import Crop, where_lit, whole_crop
from esl_jax.core.depth.measurement import Lines, measure_lines
from esl_jax.core.depth.refinement.objective import Objective
from esl_jax.core.depth.refinement.refine import first_step, refine
from esl_jax.core.depth.start.opening import has_company
from esl_jax.core.depth.start.patches import patch_start
from esl_jax.core.depth.stencil import MISSING, Layout, centre, stored
from esl_jax.core.depth.time_map import as_time_map
from esl_jax.core.depth.uncertainty import gain_of_steps, inverse_depth_sigma
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError

_DEFAULT_OPTIONS = Options()
# Without spare rows. It is a function, so that it is computed in the loop that reads it.
_Line = Callable[[], Array]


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
    find_inverse_depth, find_spread = method(lines, crop.layout, options)
    near, far = options.depth_range

    def usable_depth() -> Array:
        inverse_depth = find_inverse_depth()
        usable = (inverse_depth >= 1 / far) & (inverse_depth <= 1 / near)
        return jnp.where(usable, 1.0, 0.0) / jnp.where(usable, inverse_depth, 1.0)

    depth = stored(usable_depth)
    return crop.to_camera(depth), crop.to_camera(stored(lambda: find_spread() * depth**2))


def _pointwise(lines: Lines, layout: Layout, _: Options) -> tuple[_Line, _Line]:
    """Inverse depth and its standard deviation."""

    def inverse_depth() -> Array:
        company = has_company(lines.later, lines.gain_us, layout.stride)
        return layout.inside(lines.signed(jnp.where(company, centre(lines.later, len(company)), MISSING)))

    return inverse_depth, lambda: layout.inside(lines.jitter_us / lines.gain_us)


def _refined(lines: Lines, layout: Layout, options: Options) -> tuple[_Line, _Line]:
    start = patch_start(lines, layout, options.window)
    objective = Objective.of_lines(lines, start.line, layout, options.window, options.loss, options.prior)
    gain = 1 if options.optimizer else gain_of_steps(options.steps)

    def inverse_depth() -> Array:
        if options.steps == 1 and options.optimizer is None and objective.is_default:
            return first_step(layout.inside(start.line), objective.first_direction_at_start())
        image = refine(objective, layout.to_image(start.line), options.steps, options.optimizer)
        return layout.inside(layout.to_line(image, MISSING))

    return inverse_depth, lambda: gain * inverse_depth_sigma(lines, start, objective, layout, options.window)

"""Roughly a gradient over the objective's Hessian: smoothed much on plain surfaces, and little on detail."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.refinement.constants import Constants
from esl_jax.core.depth.refinement.detail import fourth_power
from esl_jax.core.depth.stencil import Layout, box, centre, mean_of_nine, neighbours, shortened, stored

_LEAST_BARE = 0.002  # keeps the filter invertible


def precondition(
    gradient: Callable[[], Array], precision: Array, detail: Array, layout: Layout, constants: Constants
) -> Array:
    """A symmetric, positive filter. All are lines (see `stencil`), and the result has no spare rows."""
    stride = layout.stride

    def square(length: int) -> Array:
        return jnp.where(centre(precision, length) > 0, centre(precision, length), 1.0) ** 2

    def sharp(length: int) -> Array:
        return fourth_power(centre(detail, length), constants.step_sharp_at)

    def find_scale() -> Array:
        much = fourth_power(detail, constants.step_half_at)
        bold = constants.step_least + (constants.step_least + constants.step_most) * much
        return jnp.sqrt(bold / ((1 + much) * square(len(much))))

    def scaled_rows() -> Array:  # as a line, the gradient's value for each row would cost a division a pixel
        line = gradient()
        return (centre(scale, len(line)) * line).reshape(-1, stride)

    def mixed() -> Array:
        broad = _tent(near, stride, 2)
        return (broad + sharp(len(broad)) * centre(near, len(broad))) / (1 + sharp(len(broad)))

    scale = stored(find_scale)
    scaled = stored(scaled_rows).ravel()
    near = box(scaled, stride, 1)
    blurred, scale, scaled = map(layout.inside, (mean_of_nine(stored(mixed), stride, 1), scale, scaled))
    bare = (_LEAST_BARE + (_LEAST_BARE + constants.step_bare) * sharp(len(scale))) * scaled
    return scale * blurred + bare / ((1 + sharp(len(scale))) * square(len(scale)) * scale)


def _tent(line: Array, stride: int, spacing: int) -> Array:
    at = neighbours(line, shortened(line, spacing * (stride + 1)), spacing)
    above, own, below = (at(row - 1) + 2 * at(row) + at(row + 1) for row in (-stride, 0, stride))
    return (above + 2 * own + below) * (1 / 16)

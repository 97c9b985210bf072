"""The method as one differentiable function of inverse depth u:

    sum of  loss((u - measured) / noise)  +  sum of  weight * penalty(second difference of u / noise)

The first sum is the patch cost of eq. 6, with each patch lying on the surface itself: a residual in inverse
depth over its noise is a residual in time over the jitter. Outliers are drawn back to the start beforehand.
The second is the prior. It is taken along rows and columns at two spacings, and is zero on any plane. Its
weights vanish at depth edges and fall where there is detail. All weights come from the start and then stay as
they are, so the function is convex.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.crop import objective_rows, wide_spacing
from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.refinement.constants import FITTED, Bending, Constants
from esl_jax.core.depth.refinement.detail import find_detail, fourth_power
from esl_jax.core.depth.refinement.preconditioner import precondition
from esl_jax.core.depth.refinement.row_noise import fill_rows, row_shares, sum_rows
from esl_jax.core.depth.stencil import (
    Layout,
    centre,
    larger,
    neighbours,
    shortened,
    stored,
)
from esl_jax.core.options import Loss, Prior

_ANCHOR = 0.01  # the start's weight at a pixel without a measurement, so that the minimum is unique
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """Call it with (height, width) inverse depth in 1/m. Pixels without a start play no part."""

    _start: Array  # this and the next three are lines of whole rows (see `stencil` and `Detail`)
    _own_precision: Array
    _to_measured: Array
    _detail: Array
    _seams: Array | None  # (rows,), in a `fold`
    _row_share: Array  # (rows,)
    _start_offsets: Array  # (rows,): the rows' best offsets at the start
    _constants: Constants
    _layout: Layout = field(metadata=_STATIC)
    _window: int = field(metadata=_STATIC)
    _loss: Loss | None = field(metadata=_STATIC)
    _prior: Prior | None = field(metadata=_STATIC)

    @classmethod
    def of_lines(
        cls,
        lines: Lines,
        start: Array,
        layout: Layout,
        window: int,
        loss: Loss | None = None,
        prior: Prior | None = None,
        constants: Constants = FITTED,
    ) -> "Objective":
        """`start` is a line of inverse depth with all the layout's spare rows."""
        stride, rows, seams = layout.stride, layout.height + 2 * objective_rows(window), lines.seams
        detail = find_detail(lines, start, stride, rows * stride, constants)
        total, count = sum_rows(
            detail.residual, rows, stride, seams, jnp.positive, lambda each: jnp.where(each != 0, 1.0, 0.0)
        )
        shares = row_shares(total, count)
        return cls(start, *detail, seams, shares, -shares * total, constants, layout, window, loss, prior)

    def __call__(self, inverse_depth: ArrayLike) -> Array:
        """The value, ()."""
        line = self._to_line(inverse_depth)
        value = jnp.sum(self._weight * self._data_loss(self._residual(line)))
        if self._loss is None:
            value -= jnp.sum(self._row_share * self._row_sums(line) ** 2) / 2
        if self._prior is not None:
            return value + self._prior(self._layout.to_image(line), self.precision)
        for step, bending in self._stencils():
            weight = jnp.divide(*self._bending_weight(step, bending))
            value += jnp.sum(weight * _penalty(self._bend(line, step), bending.linear_from))
        return value

    @property
    def precision(self) -> Array:
        """(height, width) in metres: one over each pixel's noise in inverse depth, 0 without a start."""
        return self._layout.to_image(self._precision)

    @property
    def is_default(self) -> bool:
        return self._loss is None and self._prior is None

    def gradient(self, inverse_depth: ArrayLike) -> Array:
        """The same as `jax.grad` gives, but without its padded sums, which cost three times as much."""
        if self._prior is not None:
            return jax.grad(self.__call__)(inverse_depth)
        line = self._to_line(inverse_depth)
        if self._loss is None:
            offsets, slope = self._row_share * self._row_sums(line), lambda: self._residual(line)
        else:
            own = jax.grad(lambda residual: self._data_loss(residual).sum())(self._residual(line))
            offsets, slope = jnp.zeros_like(self._row_share), lambda: own
        total = self._gradient(line, slope, offsets, self._stencils())
        return stored(lambda: self._layout.to_image(total()))

    def curvature(self) -> Array:
        """(height, width): an upper bound, so the gradient over it is a step that cannot overshoot."""
        total = self._layout.inside(self._weight * self._precision**2)
        for step, bending in self._stencils():
            weight = jnp.divide(*self._bending_weight(step, bending))
            at = neighbours(weight * self._precision**2, len(total), step)
            total += 4 * (at(-1) + 2 * at(0) + at(1))
        return self._layout.to_image(jnp.where(total > 0, total, 1.0))

    def lines(self) -> tuple[Array, Array]:
        """The precision and the detail, as lines."""
        return self._precision, self._detail

    def precondition(self, gradient: Array) -> Array:
        """(height, width): roughly the gradient over the Hessian. It is a symmetric, positive filter."""
        line = self._to_line(gradient)
        step = self._precondition(lambda: centre(line, len(self._precision)))
        return stored(lambda: jnp.where(self.precision > 0, self._layout.to_image(step), 0.0))

    def first_direction(self, inverse_depth: ArrayLike) -> Array:
        """(height, width): the preconditioned gradient for the default's first step.

        It leaves out the prior's wider differences. A start is smooth at that spacing already, and a step of
        fixed length would overshoot on them.
        """
        line = self._to_line(inverse_depth)
        offsets = self._row_share * self._row_sums(line)
        return self._layout.to_image(self._first_direction(line, lambda: self._residual(line), offsets))

    def first_direction_at_start(self) -> Array:
        """The same at the objective's own start, whose residuals are known, as a line without spare rows."""
        return self._first_direction(
            self._start, lambda: -self._trimmed(self._to_measured), self._start_offsets
        )

    def _first_direction(self, line: Array, slope: Callable[[], Array], offsets: Array) -> Array:
        return self._precondition(self._gradient(line, slope, offsets, self._stencils(wide=False)))

    def _gradient(
        self, line: Array, slope: Callable[[], Array], offsets: Array, stencils: list[tuple[int, Bending]]
    ) -> Callable[[], Array]:
        """All but its last loop, so that the caller can add to that. `slope` is the loss's at each pixel."""
        stride = self._layout.stride
        forces = [(step, stored(self._force, line, step, bending)) for step, bending in stencils]

        def total() -> Array:
            data = self._precision * self._weight * (slope() - fill_rows(offsets, stride, self._seams))
            length = shortened(data, wide_spacing(self._window) * stride)
            return centre(data, length) + sum(
                _second_difference(force, step, length) for step, force in forces
            )

        return total

    def _force(self, line: Array, step: int, bending: Bending) -> Array:
        bend, (weight, below) = self._bend(line, step), self._bending_weight(step, bending)
        return (
            weight * (self._precision * bend) / (below + jnp.abs(bend) * (below * (1 / bending.linear_from)))
        )

    def _precondition(self, gradient: Callable[[], Array]) -> Array:
        return precondition(gradient, self._own_precision, self._detail, self._layout, self._constants)

    def _to_line(self, inverse_depth: ArrayLike) -> Array:
        return self._layout.to_line(jnp.where(self.precision > 0, inverse_depth, 0.0), 0.0)

    def _trimmed(self, line: Array) -> Array:
        return centre(line, len(self._detail))

    @property
    def _precision(self) -> Array:
        return self._trimmed(self._own_precision)

    @property
    def _weight(self) -> Array:
        return jnp.where(self._trimmed(self._to_measured) != 0, 1.0, _ANCHOR)

    def _residual(self, line: Array) -> Array:
        return (self._trimmed(line) - self._trimmed(self._start)) * self._precision - self._trimmed(
            self._to_measured
        )

    def _row_sums(self, line: Array) -> Array:
        pull = stored(lambda: self._weight * self._residual(line))
        return sum_rows(pull, len(self._row_share), self._layout.stride, self._seams, jnp.positive)[0]

    def _data_loss(self, residual: Array) -> Array:
        if self._loss is None:
            return residual**2 / 2
        lit = self._precision > 0  # a loss may have no slope at 0
        return jnp.where(lit, self._loss(jnp.where(lit, residual, 1.0)), 0.0)

    def _bend(self, line: Array, step: int) -> Array:
        return _second_difference(line, step, len(self._precision)) * self._precision

    def _stencils(self, wide: bool = True) -> list[tuple[int, Bending]]:
        """Each second difference's step along the line, and its constants."""
        spacings = [(1, self._constants.fine), *wide * [(wide_spacing(self._window), self._constants.wide)]]
        return [(size * step, bending) for size, bending in spacings for step in (1, self._layout.stride)]

    def _bending_weight(self, step: int, bending: Bending) -> tuple[Array, Array]:
        """A numerator and a denominator, so that a caller can join the division to its own."""
        square = self._bend(self._start, step) ** 2  # a missing neighbour is an edge too, since it is so far
        below = 1 + fourth_power(self._detail, bending.half_at)
        flat, rough = _cut(square, bending.flat_edge), _cut(square, bending.edge)
        return bending.flat * flat + bending.rough * rough * below, below


def _second_difference(line: Array, step: int, length: int) -> Array:
    at = neighbours(line, length, step)
    return (at(-1) - at(0)) + (at(1) - at(0))


def _cut(square: Array, none_at: float) -> Array:
    """Of a size's square: 1 at 0, falling smoothly to nothing. It is Tukey's weight."""
    return larger(1 - square * (1 / none_at**2), 0.0) ** 2


def _penalty(bend: Array, linear_from: float) -> Array:
    """Half the square, turning linear: Fair's function. Its slope is `bend / (1 + |bend| / linear_from)`."""
    size = jnp.abs(bend) * (1 / linear_from)
    return linear_from**2 * (size - jnp.log1p(size))

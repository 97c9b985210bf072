"""The method as one differentiable function of inverse depth u:

    sum of  inlier * loss((u - measured) / noise)  +  sum of  weight * penalty(second difference of u / noise)

The first sum is the patch cost of eq. 6, with each patch lying on the surface itself: a residual in inverse
depth over its noise is a residual in time over the jitter. The second is the prior. It is taken along rows
and columns at two spacings, and is zero on any plane. Its weights vanish at depth edges and fall where there
is detail. All weights come from the start and then stay as they are, so the function is convex.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.constants import FITTED, Bending, Constants
from esl_jax.core.depth.crop import wide_spacing
from esl_jax.core.depth.detail import find_detail
from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.stencil import (
    Layout,
    box,
    centre,
    larger,
    neighbours,
    present,
    shortened,
    smaller,
    stored,
    stored_ratio,
)
from esl_jax.core.options import Loss, Prior

_ANCHOR = 0.01  # the start's weight at a pixel without a measurement, so that the minimum is unique
_LEAST_BARE = 0.002  # keeps the preconditioner invertible
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """Call it with (height, width) inverse depth in 1/m. Pixels without a start play no part."""

    _start: Array  # this and the next four are lines (see `stencil`)
    _target: Array
    _weight: Array
    _precision: Array  # one over a pixel's noise; 0 without a start
    _detail: Array
    _row_share: Array  # (height,)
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
        measured, precision = lines.sign * lines.later, lines.gain_us * (1 / lines.jitter_us)
        inlier, noise, detail, shares = find_detail(lines, start, layout, constants)
        own, measured, precision = (centre(line, len(noise)) for line in (start, measured, precision))
        target = jnp.where(inlier > 0, measured, jnp.where(present(own), own, 0.0))
        precision = stored(jnp.where(present(own), precision / noise, 0.0))
        return cls(
            start,
            target,
            larger(inlier, _ANCHOR),
            precision,
            detail,
            shares,
            constants,
            layout,
            window,
            loss,
            prior,
        )

    def __call__(self, inverse_depth: ArrayLike) -> Array:
        """The value, ()."""
        line = self._to_line(inverse_depth)
        residual = self._residual(line)
        value = jnp.sum(self._inside(self._weight) * self._data_loss(residual))
        if self._loss is None:
            value -= jnp.sum(self._row_share * self._row_sums(residual) ** 2) / 2
        if self._prior is not None:
            return value + self._prior(self._layout.to_image(line), self.precision)
        for step, weight, bending in self._stencils():
            value += jnp.sum(weight * _penalty(self._bend(line, step, len(weight)), bending.linear_from))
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
        residual = self._residual(line)
        if self._loss is None:
            offsets = self._row_share * self._row_sums(residual)
            slope = stored(residual.reshape(len(offsets), -1) - offsets[:, None]).ravel()
        else:
            slope = jax.grad(lambda residual: self._data_loss(residual).sum())(residual)
        total = self._inside(self._weight) * self._inside(self._precision) * slope
        for step, weight, bending in self._stencils():
            bend = self._bend(line, step, len(weight))
            force = stored_ratio(
                weight * self._precision * bend, 1 + jnp.abs(bend) * (1 / bending.linear_from)
            )
            total += _second_difference(force, step, len(total))
        return self._layout.to_image(stored(total))

    def curvature(self) -> Array:
        """(height, width): an upper bound, so the gradient over it is a step that cannot overshoot."""
        total = self._inside(self._weight) * self._inside(self._precision) ** 2
        for step, weight, _ in self._stencils():
            at = neighbours(weight * centre(self._precision, len(weight)) ** 2, len(total), step)
            total += 4 * (at(-1) + 2 * at(0) + at(1))
        return self._layout.to_image(jnp.where(total > 0, total, 1.0))

    def lines(self) -> tuple[Array, Array]:
        """The precision and the detail, as lines."""
        return self._precision, self._detail

    def precondition(self, gradient: Array) -> Array:
        """(height, width): roughly the gradient over the Hessian. It is a symmetric, positive filter."""
        stride, constants, lit = self._layout.stride, self._constants, self._precision > 0
        noise = jnp.where(lit, 1.0, 0.0) / jnp.where(lit, self._precision, 1.0)
        bold = (
            constants.step_most * (1 - _fading(self._detail, constants.step_half_at)) + constants.step_least
        )
        sharp = 1 - _fading(self._detail, constants.step_sharp_at)
        scale = stored(jnp.sqrt(bold) * noise)
        line = centre(self._layout.to_line(gradient, 0.0), len(scale))
        near = box(stored(scale * line), stride, 1)
        broad = _tent(near, stride, 2)
        mixed = broad + centre(sharp, len(broad)) * (centre(near, len(broad)) - broad)
        blurred = box(stored(mixed), stride, 1)
        line, scale, sharp, noise = (centre(each, len(blurred)) for each in (line, scale, sharp, noise))
        return self._layout.to_image(
            scale * blurred + (constants.step_bare * sharp + _LEAST_BARE) * noise**2 * line
        )

    def _to_line(self, inverse_depth: ArrayLike) -> Array:
        return self._layout.to_line(jnp.where(self.precision > 0, inverse_depth, 0.0), 0.0)

    def _inside(self, line: Array) -> Array:
        return self._layout.inside(line)

    def _residual(self, line: Array) -> Array:
        return (self._inside(line) - self._inside(self._target)) * self._inside(self._precision)

    def _row_sums(self, residual: Array) -> Array:
        return self._layout.to_rows(self._inside(self._weight) * residual).sum(1)

    def _data_loss(self, residual: Array) -> Array:
        if self._loss is None:
            return residual**2 / 2
        lit = self._inside(self._precision) > 0  # a loss may have no slope at 0
        return jnp.where(lit, self._loss(jnp.where(lit, residual, 1.0)), 0.0)

    def _bend(self, line: Array, step: int, length: int) -> Array:
        return _second_difference(line, step, length) * centre(self._precision, length)

    def _stencils(self) -> Iterator[tuple[int, Array, Bending]]:
        """Each second difference's step along the line, its weights, and its constants."""
        stride, length = self._layout.stride, len(self._precision)
        constants, wide = self._constants, wide_spacing(self._window)
        for bending, spacing in ((constants.fine, 1), (constants.wide, wide)):
            flat = stored(bending.flat * _fading(self._detail, bending.half_at))
            for step in (spacing, spacing * stride):
                # A missing neighbour is an edge as well, since it lies so far away.
                bend = jnp.abs(self._bend(self._start, step, length))
                yield (
                    step,
                    flat * _cut(bend, bending.flat_edge) + bending.rough * _cut(bend, bending.edge),
                    bending,
                )


def _second_difference(line: Array, step: int, length: int) -> Array:
    at = neighbours(line, length, step)
    return (at(-1) - at(0)) + (at(1) - at(0))


def _fading(x: Array, half_at: float) -> Array:
    """1 at 0, a half at `half_at`, and soon next to nothing."""
    return 1 / (1 + jnp.square(jnp.square(x * (1 / half_at))))


def _cut(size: Array, none_at: float) -> Array:
    """1 at 0, falling smoothly to nothing: Tukey's weight."""
    return (1 - smaller(size * (1 / none_at), 1.0) ** 2) ** 2


def _penalty(bend: Array, linear_from: float) -> Array:
    """Half the square, turning linear: Fair's function. Its slope is `bend / (1 + |bend| / linear_from)`."""
    size = jnp.abs(bend) * (1 / linear_from)
    return linear_from**2 * (size - jnp.log1p(size))


def _tent(line: Array, stride: int, spacing: int) -> Array:
    at = neighbours(line, shortened(line, spacing * (stride + 1)), spacing)
    above, own, below = (at(row - 1) + 2 * at(row) + at(row + 1) for row in (-stride, 0, stride))
    return (above + 2 * own + below) * (1 / 16)

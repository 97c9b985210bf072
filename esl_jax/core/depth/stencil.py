"""How the solver reads a pixel's neighbours: as shifted slices of the image laid out in one line.

On a line every shift is a contiguous slice, which XLA and IREE both turn into plain vector loads. Gathers,
and two-dimensional slices of a padded image, are many times slower. Each stage returns a line that is shorter
at both ends than its input, so nothing is padded twice; lines of different lengths share their centre.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

MISSING = -1e6  # "no value": finite, so that gradients are, and too far from any value to get a weight
_ALIGNMENT = 16  # float32 values in a cache line
_LEAST_STRIDE = 8 * _ALIGNMENT  # in shorter rows, aligning each stage would use up the spare ones
_CALLS_ARE_INLINED = ContextVar("calls are inlined", default=False)


class Layout(NamedTuple):
    """An image's rows end to end, with a gutter after each and spare rows before and after them all."""

    height: int
    width: int
    stride: int  # the offset from a pixel to the one below it
    spare_rows: int

    @classmethod
    def of(cls, shape: tuple[int, ...], gutter: int, spare_rows: int) -> "Layout":
        """`gutter` is the longest sideways reach of a stage; `spare_rows` is the sum of their reaches."""
        return cls(shape[0], shape[1], max(_aligned(shape[1] + gutter), _LEAST_STRIDE), spare_rows)

    @property
    def padding(self) -> tuple[tuple[int, int], tuple[int, int]]:
        return (self.spare_rows, self.spare_rows), (0, self.stride - self.width)

    def to_line(self, image: Array, fill: float) -> Array:
        if self.width == self.stride:
            return self.padded(lambda: image.ravel(), fill)
        return stored(lambda: jnp.pad(image, self.padding, constant_values=fill)).ravel()

    def padded(self, compute: Callable[[], Array], fill: float) -> Array:
        """Store a line that stages have shortened, with all its spare rows again."""

        def joined() -> Array:  # faster than padding, which tests every value's place
            rows = self.to_rows(compute())
            spare = jnp.full((self.spare_rows, self.stride), fill, rows.dtype)
            return jnp.concatenate([spare, rows, spare])

        return stored(joined).ravel()

    def inside(self, line: Array) -> Array:
        """Without spare rows."""
        return centre(line, self.height * self.stride)

    def to_rows(self, line: Array) -> Array:
        """(height, stride): the image with its gutter."""
        return self.inside(line).reshape(self.height, self.stride)

    def to_image(self, line: Array) -> Array:
        return self.to_rows(line)[:, : self.width]


def centre(line: Array, length: int) -> Array:
    """The middle of a line. One value for all pixels stays as it is."""
    if not jnp.ndim(line):
        return line
    cut = (len(line) - length) // 2
    assert cut >= 0, "the layout has too few spare rows"
    return line[cut : cut + length]


def shortened(line: Array, reach: int) -> int:
    """The length of what a stage that looks `reach` values both ways can make of a line."""
    return len(line) - 2 * _aligned(reach)


def neighbours(line: Array, length: int, step: int = 1) -> Callable[[int], Array]:
    """Return `at(k)`: for each of the central `length` values, the one `k * step` further on."""
    cut = (len(line) - length) // 2
    return lambda k: line[cut + k * step : cut + k * step + length]


def box(line: Array, stride: int, spacing: int) -> Array:
    """`mean_of_nine`, stored."""
    return stored(mean_of_nine, line, stride, spacing)


def mean_of_nine(line: Array, stride: int, spacing: int) -> Array:
    """The mean of 3x3 values that lie `spacing` pixels apart."""
    at = neighbours(line, shortened(line, spacing * (stride + 1)), spacing)
    above, own, below = (at(row - 1) + at(row) + at(row + 1) for row in (-stride, 0, stride))
    return (above + own + below) * (1 / 9)


def present(line: Array) -> Array:
    return line > MISSING / 2


def stored(compute: Callable[..., Array], *arguments: Any) -> Array:
    """`compute(*arguments)` as one loop, whose result is kept in memory.

    Left to itself, XLA computes some values again for each neighbour that reads them, and writes others to
    memory that are cheaper to compute twice. It does neither across a call that it may not inline.
    """
    if not isinstance(jax.lax.iota(jnp.int32, 1), jax.core.Tracer):  # not under `jit`
        return compute(*arguments)
    if _CALLS_ARE_INLINED.get():
        return _behind_barrier(compute(*arguments))
    return set_xla_metadata(jax.jit(lambda: compute(*arguments))(), inlineable="false")


@contextlib.contextmanager
def calls_are_inlined() -> Iterator[None]:
    """Trace with a slower `stored` that needs no call, since JAX inlines all where sizes are symbolic."""
    token = _CALLS_ARE_INLINED.set(True)
    try:
        yield
    finally:
        _CALLS_ARE_INLINED.reset(token)


def _behind_barrier(line: Array) -> Array:
    """JAX 0.10 drops barriers on the CPU, but never repeats a division. LLVM sees that this one is by 1."""
    return jax.lax.optimization_barrier(line / ((line < 0).astype(jnp.int32) | 1).astype(line.dtype))


# One instruction each. `jnp.minimum` and `jnp.maximum` take three, to pass on NaN, which these never get.
def smaller(a: Array, b: Array | float) -> Array:
    return jnp.where(a < b, a, b)


def larger(a: Array, b: Array | float) -> Array:
    return jnp.where(a > b, a, b)


def _aligned(count: int) -> int:
    return -(-count // _ALIGNMENT) * _ALIGNMENT

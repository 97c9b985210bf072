"""Post-processing for any method: median, hole filling and total-variation denoising.

All work on inverse depth, in which a plane is affine and timing noise is about uniform. They are shifted
slices and elementwise code, without sorts or gathers, so that IREE compiles them as well as XLA.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esl_jax.core.options import FILTERS
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))  # (dy, dx); with their opposites, the eight neighbours
_STEEPEST_SLOPE = 0.025  # of inverse depth a pixel: a floor seen at 4 degrees with a focal length of 560
_LARGEST_HOLE_PX = 4
_TV_STRENGTH = 1.0  # in sigmas
_TV_STEPS = 40
_FAR_ABOVE = 1e6  # any inverse depth


class _Surface(NamedTuple):
    """Both are (height, width) in 1/m, and 0 where there is no depth, so that no NaN reaches a gradient."""

    inverse: Array
    spread: Array  # the standard deviation of `inverse`


@functools.partial(jax.jit, static_argnums=1)
def _apply(scan: Scan, filters: tuple[str, ...]) -> Scan:
    valid = scan.valid & jnp.isfinite(scan.depth) & (scan.depth > 0)
    inverse = jnp.where(valid, 1 / jnp.where(valid, scan.depth, 1.0), 0.0)
    surface = _Surface(inverse, jnp.where(jnp.isfinite(scan.sigma), scan.sigma, 0.0) * inverse**2)
    filled = scan.filled
    for name in filters:
        empty = surface.inverse == 0
        # The barrier keeps XLA from computing one filter again for each neighbour of the next.
        surface = {"median": _median, "fill": _fill, "tv": _denoise}[name](
            jax.lax.optimization_barrier(surface)
        )
        filled = (filled | empty) & (surface.inverse > 0)
    valid = surface.inverse > 0
    depth = 1 / jnp.where(valid, surface.inverse, 1.0)
    sigma = surface.spread * depth**2
    return Scan(jnp.where(valid, depth, jnp.nan), jnp.where(valid, sigma, jnp.nan), valid, filled)


def postprocess(scan: Scan, filters: Sequence[str] | str = FILTERS) -> Scan:
    """Apply any of "median", "fill" and "tv" to a scan (height, width), in the order given.

    `sigma` tells the filters noise from depth edges. They do not shrink it, so it errs high afterwards.
    """
    filters = (filters,) if isinstance(filters, str) else tuple(filters)
    for name in filters:
        if name not in FILTERS:
            raise EslError(f"There is no filter {name!r}. Choose from {', '.join(FILTERS)}.")
    return _apply(scan, filters) if filters else scan


def _median(surface: _Surface) -> _Surface:
    """The 3x3 median, except at the corners of objects. A pixel without any neighbour is dropped.

    A neighbour counts only if the one opposite has a depth too, so that slopes stay true beside shadows.
    """
    samples, neighbours, alike = [surface.inverse], jnp.int32(0), jnp.int32(0)
    for dy, dx in _DIRECTIONS:
        one, other = _shift(surface, dy, dx), _shift(surface, -dy, -dx)
        both = (one.inverse > 0) & (other.inverse > 0)
        samples += [jnp.where(both, one.inverse, 0.0), jnp.where(both, other.inverse, _FAR_ABOVE)]
        neighbours += sum(jnp.where(side.inverse > 0, 1, 0) for side in (one, other))
        alike += sum(jnp.where(_same_surface(surface, side), 1, 0) for side in (one, other))
    lows, middles, highs = zip(*(_in_order(*samples[i : i + 3]) for i in (0, 3, 6)), strict=True)
    median = _in_order(_in_order(*lows)[2], _in_order(*middles)[1], _in_order(*highs)[0])[1]
    corner = (alike >= 3) & ~_same_surface(surface, _Surface(median, surface.spread))
    kept = (surface.inverse > 0) & (neighbours > 0)
    inverse = jnp.where(corner, surface.inverse, median)
    return _Surface(jnp.where(kept, inverse, 0.0), jnp.where(kept, surface.spread, 0.0))


def _fill(surface: _Surface) -> _Surface:
    """Interpolate across small holes, along each direction in which both banks lie on one surface.

    A projector shadow is long, even that of a wire, or it parts a near surface from a far one.
    Both stay empty.
    """
    zero = jnp.zeros_like(surface.inverse)
    total, spread, weights, highest, lowest = zero, zero, zero, zero, zero + _FAR_ABOVE
    for dy, dx in _DIRECTIONS:
        (one, to_one), (other, to_other) = _bank(surface, dy, dx), _bank(surface, -dy, -dx)
        span = to_one + to_other
        bridged = _same_surface(one, other, span / 2)
        inverse = (one.inverse * to_other + other.inverse * to_one) / span
        weight = jnp.where(bridged, 1 / span, 0.0)
        total, weights = total + weight * inverse, weights + weight
        spread += weight * jnp.maximum(one.spread, other.spread)
        highest = jnp.maximum(highest, jnp.where(bridged, inverse, 0.0))
        lowest = jnp.minimum(lowest, jnp.where(bridged, inverse, _FAR_ABOVE))
    total, spread = (part / jnp.maximum(weights, 1e-3) for part in (total, spread))
    unanimous = _same_surface(_Surface(highest, spread), _Surface(lowest, spread))
    fill = _in_small_hole(surface.inverse == 0) & unanimous
    spread += (highest - lowest) / 2
    return _Surface(jnp.where(fill, total, surface.inverse), jnp.where(fill, spread, surface.spread))


def _bank(surface: _Surface, dy: int, dx: int) -> tuple[_Surface, Array]:
    """The nearest pixel with a depth in one direction, and the steps to it."""
    bank = _shift(surface, _LARGEST_HOLE_PX * dy, _LARGEST_HOLE_PX * dx)
    distance = jnp.full_like(surface.inverse, _LARGEST_HOLE_PX)
    for steps in range(_LARGEST_HOLE_PX - 1, 0, -1):
        nearer = _shift(surface, steps * dy, steps * dx)
        found = nearer.inverse > 0
        bank = _Surface(*(jnp.where(found, new, old) for new, old in zip(nearer, bank, strict=True)))
        distance = jnp.where(found, steps, distance)
    return bank, distance


def _in_small_hole(empty: Array) -> Array:
    """Whether a pixel's connected patch of empty pixels fits into a square of the largest hole's side."""
    height, width = empty.shape
    y, x = jnp.indices(empty.shape, jnp.int16)

    def grow(_: int, bounds: tuple[Array, ...]) -> tuple[Array, ...]:
        grown = []
        for bound in bounds:
            padded = jnp.pad(bound, 1)
            around = (padded[i : i + height, j : j + width] for i in range(3) for j in range(3))
            grown.append(jnp.where(empty, functools.reduce(jnp.maximum, around), 0))
        return tuple(grown)

    # Each patch's bounding box spreads through it: the largest distance from each of the image's sides.
    start = tuple(jnp.where(empty, far, 0) for far in (y + 1, height - y, x + 1, width - x))
    down, up, right, left = jax.lax.fori_loop(0, _LARGEST_HOLE_PX + 2, grow, start)
    return empty & (down + up - height <= _LARGEST_HOLE_PX) & (right + left - width <= _LARGEST_HOLE_PX)


def _denoise(surface: _Surface) -> _Surface:
    """Minimise `sum (u - f)^2 / 2 + sum sigma |u_i - u_j|` over neighbours i, j that lie on one surface.

    This is the model of Rudin, Osher and Fatemi, solved by projected gradients on its dual (Chambolle 2005).
    Nothing flows across a depth edge, so thin structures keep their full height.
    """

    def capacity(dy: int, dx: int) -> Array:
        beside = _shift(surface, dy, dx)
        return jnp.where(
            _same_surface(surface, beside), _TV_STRENGTH * jnp.minimum(surface.spread, beside.spread), 0.0
        )

    def levelled(down: Array, right: Array) -> Array:
        return surface.inverse + down - _shift_image(down, -1, 0) + right - _shift_image(right, 0, -1)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inverse, down, right = state
        down = jnp.clip(down + 0.24 * (_shift_image(inverse, 1, 0) - inverse), -most_down, most_down)
        right = jnp.clip(right + 0.24 * (_shift_image(inverse, 0, 1) - inverse), -most_right, most_right)
        return levelled(down, right), down, right

    most_down, most_right, zero = capacity(1, 0), capacity(0, 1), jnp.zeros_like(surface.inverse)
    inverse = jax.lax.fori_loop(0, _TV_STEPS, step, (surface.inverse, zero, zero))[0]
    return _Surface(inverse, surface.spread)


def _same_surface(one: _Surface, other: _Surface, distance_px: Array | float = 1.0) -> Array:
    """Whether both have a depth, and noise and slope can explain the difference."""
    farther = jnp.minimum(one.inverse, other.inverse)
    tolerance = 4 * jnp.minimum(one.spread, other.spread) + _STEEPEST_SLOPE * distance_px * farther
    return (farther > 0) & (jnp.abs(one.inverse - other.inverse) <= tolerance)


def _in_order(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    return jnp.minimum(low, c), jnp.maximum(low, jnp.minimum(high, c)), jnp.maximum(high, c)


def _shift(surface: _Surface, dy: int, dx: int) -> _Surface:
    return _Surface(_shift_image(surface.inverse, dy, dx), _shift_image(surface.spread, dy, dx))


def _shift_image(image: Array, dy: int, dx: int) -> Array:
    """The image's value at (y + dy, x + dx), 0 outside."""
    (height, width), margin = image.shape, max(abs(dy), abs(dx))
    return jnp.pad(image, margin)[margin + dy : margin + dy + height, margin + dx : margin + dx + width]

"""A crop folded into rows that are only as long as the projector's picture is wide.

A row of the camera is lit over about the picture's width, further to one side the nearer the scene is there.
In a line (see `stencil`) with a stride of just that width, a row runs on into the dark beginning of the next,
and every pixel still finds its neighbours at the same offsets. So a row of the line has two parts: up to its
*seam* it carries the end of the camera's row above, and from there on it holds its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.core.depth.stencil import Layout, centre, larger, smaller, stored
from esl_jax.core.geometry.triangulation import Rays

_FEWEST_BAND_ROWS = 8
_TOGETHER = 0.03  # of the sweep
_LEAST_PAIRS = 3  # of neighbours that fire together, in as many columns of a band; fewer are strays


class Fold(NamedTuple):
    """Of a crop that is one to two strides wide."""

    rows: slice  # the crop's, in the camera's image
    columns: slice
    layout: Layout  # one row higher than the crop
    gutter: int
    own: Rays  # each (rows, stride): the ray of each place's own pixel
    above: Rays  # and that of the pixel which it may carry

    @classmethod
    def of(cls, rows: slice, columns: slice, rays: Rays, layout: Layout, gutter: int) -> "Fold":
        """`rays` are the crop's, as NumPy arrays."""
        stride, spare = layout.stride, layout.spare_rows
        both = jax.tree.map(
            lambda part: np.pad(part, ((spare + 1,) * 2, (0, 2 * stride - part.shape[1]))), rays
        )
        own = jax.tree.map(lambda part: part[1:, :stride].copy(), both)
        above = jax.tree.map(lambda part: part[:-1, stride:].copy(), both)
        return cls(rows, columns, layout, gutter, own, above)

    def find_seams(self, phase: Array) -> tuple[Array, Array]:
        """For a time map: each row's seam, (rows,) with the spare ones, and whether all the light fits."""
        rows, stride = max(self.gutter, _FEWEST_BAND_ROWS), self.layout.stride
        first, last = _light_of_bands(phase, self.rows, self.columns, rows)
        # Pixels that read each other lie in one band or in two that follow each other.
        first = smaller(jnp.pad(first, (1, 0), mode="edge"), jnp.pad(first, (0, 1), mode="edge"))
        last = larger(jnp.pad(last, (1, 0), mode="edge"), jnp.pad(last, (0, 1), mode="edge"))
        seams = jnp.clip(jnp.ceil((first + last - stride) / 2), 0, self._overhang).astype(jnp.int32)
        seams = jnp.pad(jnp.repeat(seams, rows)[: self.layout.height], self.layout.spare_rows)
        return seams, (last - first).max() < stride - self.gutter

    def rays(self, seams: Array) -> Rays:
        """As lines."""

        def blended(above: Array, own: Array) -> Array:  # a `where` between the two takes twice as long
            share = jnp.where(carried(seams, self.layout.stride), 1.0, 0.0)
            return share * above + (1 - share) * own

        return jax.tree.map(lambda *both: stored(blended, *both).ravel(), self.above, self.own)

    def to_rows(self, image: Array, seams: Array, fill: float) -> Array:
        """A camera image to (rows, stride)."""
        stride, width, (top, end) = self.layout.stride, image.shape[1], (self.rows.start, self.rows.stop)
        middle = self.columns.start + stride
        own, above = (
            image[self.rows, middle - stride : middle],
            image[top : end - 1, middle : middle + stride],
        )
        if above.shape[1] < stride:  # running on into the next row is faster than padding
            begin = top * width + middle
            above = image.ravel()[begin : begin + len(above) * width].reshape(-1, width)[:, :stride]
        last = jnp.pad(image[end - 1, self.columns][stride:], (0, stride - self._overhang))
        before = carried(centre(seams, self.layout.height), stride)
        spare = jnp.full((self.layout.spare_rows, stride), fill, image.dtype)
        parts = (
            jnp.where(before[:1], fill, own[:1]),
            jnp.where(before[1:-1], above, own[1:]),
            jnp.where(before[-1:], last[None], fill),
        )
        return jnp.concatenate([spare, *parts, spare])

    def unfolded(self, line: Array, seams: Array) -> list[Array]:
        """A line as the crop's first `stride` columns and the rest, with 0 for none."""
        stride, line, rest = self.layout.stride, self.layout.inside(line), slice(self._overhang)
        # Cut before it is reshaped, or IREE copies every slice that the line is computed from.
        own, below = line[:-stride].reshape(-1, stride), line[stride:].reshape(-1, stride)
        before = carried(centre(seams, self.layout.height), stride)
        return [
            jnp.where(before[:-1], 0.0, 1.0) * own,
            jnp.where(before[1:, rest], 1.0, 0.0) * below[:, rest],
        ]

    @property
    def _overhang(self) -> int:
        return self.columns.stop - self.columns.start - self.layout.stride


def carried(seams: Array, stride: int) -> Array:
    """(rows, stride): whether a place holds a pixel of the row above."""
    return jax.lax.broadcasted_iota(jnp.int32, (len(seams), stride), 1) < seams[:, None]


def _light_of_bands(phase: Array, rows: slice, columns: slice, band: int) -> tuple[Array, Array]:
    """The first and the last lit column of each band of so many rows. A dark one ends before it begins."""
    height, width = rows.stop - rows.start, columns.stop - columns.start

    def pairs_in(top: int, bands: int) -> Array:
        """(bands, width - 1), for bands that follow each other."""

        def at(y: int, x: int) -> Array:
            corner = top + y, columns.start + x
            return jax.lax.slice(
                phase, corner, (corner[0] + (bands - 1) * band + 1, corner[1] + width - 1), (band, 1)
            )

        total = jnp.zeros((bands, width - 1), phase.dtype)
        for y in range(band):
            together = (jnp.abs(at(y, 1) - at(y, 0)) < _TOGETHER) | (
                jnp.abs(at(y + 1, 0) - at(y, 0)) < _TOGETHER
            )
            total += jnp.where(together & (at(y, 0) != 0), 1.0, 0.0)
        return total

    whole, last_top = (height - 1) // band, rows.stop - 1 - band
    pairs = stored(lambda: jnp.concatenate([pairs_in(rows.start, whole), pairs_in(last_top, 1)]))
    lit = pairs[:, :-2] + pairs[:, 1:-1] + pairs[:, 2:] >= _LEAST_PAIRS
    column = jnp.arange(width - 3, dtype=phase.dtype)[None]
    first = jnp.where(lit & (pairs[:, :-2] > 0), column, width).min(1)
    return first, jnp.where(lit & (pairs[:, 2:] > 0), column + 3, 0.0).max(1)

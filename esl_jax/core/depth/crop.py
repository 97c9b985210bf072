"""The part of the camera's image that is solved, and the rays of its pixels.

The rig bounds where the laser can land. Most scans light so little of that crop that they are solved in a
`fold` of it. Both have fixed shapes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.core.depth.fold import Fold
from esl_jax.core.depth.start.blend import blend_reach
from esl_jax.core.depth.start.opening import SPARE_ROWS
from esl_jax.core.depth.start.patch_fit import SLOPE_REACH
from esl_jax.core.depth.stencil import Layout, stored
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import Rays, cast_rays, intersect
from esl_jax.core.options import Options

Result = TypeVar("Result")
_DETAIL_REACH = 17  # pixels, of all filters of `find_detail` in a row
_STEP_REACH = 4  # and of the preconditioner
_PROBE_STEP = 4  # pixels
_PROBE_PHASES = 129
_BAND_SLACK = 0.1  # of the width beside the picture's, for rows with one end nearer than the other
_WORTH_PIXELS = 40_000  # a fold that saves fewer is not worth compiling


class Crop(NamedTuple):
    """All that a solver can work out before it sees a scan; and, once it is folded, that scan's seams."""

    rows: slice
    columns: slice
    layout: Layout
    rays: Rays  # lines
    shape: tuple[int, int]  # the camera's (height, width)
    fold: Fold | None = None
    seams: Array | None = None

    def to_line(self, image: Array, fill: float) -> Array:
        """A camera image to a line."""
        if self.fold and self.seams is not None:
            return stored(self.fold.to_rows, image, self.seams, fill).ravel()
        padding = self.layout.padding[0], (0, self.layout.stride - (self.columns.stop - self.columns.start))
        return stored(lambda: jnp.pad(image[self.rows, self.columns], padding, constant_values=fill)).ravel()

    def to_camera(self, line: Array) -> Array:
        """A line of positive values, with 0 for none, to a camera image with NaN for none."""
        left = self.columns.start
        if self.fold and self.seams is not None:
            parts = self.fold.unfolded(line, self.seams)
        else:
            parts = [self.layout.to_rows(line)[:, : self.columns.stop - left]]
        # Seen as a constant, it would turn the first update into padding, which is slow.
        image = stored(jnp.full, self.shape, jnp.nan, line.dtype)
        for part in parts:
            image = jax.lax.dynamic_update_slice(
                image, jnp.where(part > 0, part, jnp.nan), (self.rows.start, left)
            )
            left += part.shape[1]
        return image


def whole_crop(rig: Rig, options: Options) -> Crop:
    """Every pixel. It can be traced, so gradients reach the rig through it."""
    shape = rig.camera.height, rig.camera.width
    layout = layout_for(shape, options.window)
    rays = Rays(*(layout.to_line(part, 0.0) for part in _all_rays(rig)))
    return Crop(slice(0, shape[0]), slice(0, shape[1]), layout, rays, shape)


def lit_crop(rig: Rig, options: Options) -> Crop:
    """The rectangle that the laser can reach within the depth range. The rig must be concrete."""
    with jax.core.eval_context():
        rays, reachable, far_lit = jax.device_get(_survey(rig, jnp.asarray(options.depth_range)))
    shape = rig.camera.height, rig.camera.width
    rows, columns = _span(reachable.any(1), shape[0]), _span(reachable.any(0), shape[1])
    rays = jax.tree.map(lambda part: part[rows, columns], rays)
    height, width = rays.x.shape
    layout = layout_for((height, width), options.window)
    lines = jax.tree.map(lambda part: np.pad(part, layout.padding).ravel(), rays)

    picture = _PROBE_STEP * int(far_lit.sum(1).max())
    band = max(picture + int(_BAND_SLACK * (width - picture)), width // 2)
    folded = layout_for((height + 1, band), options.window)
    worth = (width - folded.stride) * height > _WORTH_PIXELS and far_lit.any()
    # With the gutter as a part of the image, rows and lines are the same memory.
    layout, folded = (each._replace(width=each.stride) for each in (layout, folded))
    fold = Fold.of(rows, columns, rays, folded, _gutter(options.window)) if worth else None
    return Crop(rows, columns, layout, lines, shape, fold)


def where_lit(crop: Crop, phase: Array, solve: Callable[[Crop], Result]) -> Result:
    """Solve in the folded crop if all the light of a (height, width) time map fits into it."""
    if (fold := crop.fold) is None:
        return solve(crop)
    seams, fits = fold.find_seams(phase)

    def folded() -> Result:
        return solve(crop._replace(layout=fold.layout, rays=fold.rays(seams), seams=seams))

    return jax.lax.cond(fits, folded, lambda: solve(crop))


def wide_spacing(window: int) -> int:
    """Of the prior's wider second differences, in pixels."""
    return max(window // 2, 2)


def objective_rows(window: int) -> int:
    """The spare rows that a gradient and its preconditioner use up."""
    return wide_spacing(window) + _STEP_REACH + 1


def layout_for(shape: tuple[int, ...], window: int) -> Layout:
    fit, blend = max(window // 2, SLOPE_REACH), blend_reach(window)
    spare_rows = max(SPARE_ROWS + fit + blend, _DETAIL_REACH + objective_rows(window)) + 2
    return Layout.of(shape, _gutter(window), spare_rows)


def _gutter(window: int) -> int:
    return max(window // 2, SLOPE_REACH, blend_reach(window)) + 1


def _span(reachable: np.ndarray, size: int) -> slice:
    hits = np.flatnonzero(reachable).tolist() or [0, size]
    return slice(max((hits[0] - 2) * _PROBE_STEP, 0), min((hits[-1] + 2) * _PROBE_STEP, size))


def _all_rays(rig: Rig) -> Rays:
    return cast_rays(rig, pixel_grid(rig.camera))


@jax.jit
def _survey(rig: Rig, depth_range: Array) -> tuple[Rays, Array, Array]:
    """All rays; and on a coarse grid, which are lit at some depth of the range, and which at its far end."""
    rays = _all_rays(rig)
    coarse = Rays(*(part[::_PROBE_STEP, ::_PROBE_STEP] for part in rays))
    inverse_depth, found = intersect(rig, coarse, jnp.linspace(0, 1, _PROBE_PHASES)[:, None, None])
    slack = 2 * jnp.abs(jnp.diff(inverse_depth, axis=0))
    slack = jnp.where(found[1:] & found[:-1], slack, 0.0).max(0, keepdims=True)
    near, far = depth_range
    found &= inverse_depth > 1 / far - slack
    return (
        rays,
        (found & (inverse_depth < 1 / near + slack)).any(0),
        (found & (inverse_depth < 1 / far + slack)).any(0),
    )

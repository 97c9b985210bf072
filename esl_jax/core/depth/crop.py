"""The part of the camera's image that is solved, and the rays of its pixels.

The rig bounds where the laser can land. Within that, one scan lights only a band about as wide as the
projector's picture, which lies further to one side the nearer the scene is. So most scans are solved in a
narrow crop that follows the band, and the rest in the wide one. Both have fixed shapes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.core.depth.start.blend import blend_reach
from esl_jax.core.depth.start.opening import SPARE_ROWS
from esl_jax.core.depth.start.patch_fit import SLOPE_REACH
from esl_jax.core.depth.stencil import Layout, stored
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import Rays, cast_rays, intersect
from esl_jax.core.options import Options

Result = TypeVar("Result")
_DETAIL_REACH = 13  # pixels, of all filters of `find_detail` in a row
_STEP_REACH = 4  # and of the preconditioner
_PROBE_STEP = 4  # pixels
_PROBE_PHASES = 129
_BAND_SLACK = 0.42  # of the width beside the picture's, for deep scenes such as a table with a wall behind it
_WORTH_PIXELS = 40_000  # a narrow crop that saves fewer is not worth compiling
_BLOCK = 8  # columns
_LEAST_PAIRS = 5  # of neighbours that fire together in a block; fewer are strays, and could get no depth
_TOGETHER = 0.03  # of the sweep


class Crop(NamedTuple):
    """All that a solver can work out before it sees a scan."""

    top: int
    left: int | Array
    width: int
    layout: Layout
    rays: Rays  # each (rows, stride), with the layout's spare rows
    shape: tuple[int, int]  # the camera's (height, width)
    narrow_width: int = 0  # 0 for no narrow crop

    def to_line(self, image: Array, fill: float) -> Array:
        """A camera image to a line."""
        (above, below), stride = self.layout.padding[0], self.layout.stride
        rows = image[self.top : self.top + self.layout.height]
        cut = jax.lax.dynamic_slice_in_dim(rows, self.left, self.width, axis=1)
        return stored(jnp.pad(cut, ((above, below), (0, stride - self.width)), constant_values=fill)).ravel()

    def to_camera(self, pixels: Array) -> Array:
        """The layout's (height * width,) pixels to a camera image, with NaN around them."""
        image = pixels.reshape(self.layout.height, -1)[:, : self.width]
        # A constant would be filled in once outside `where_lit`'s branches, and then copied.
        blank = jnp.full(self.shape, jnp.nan * jax.lax.stop_gradient(pixels[0]))
        return jax.lax.dynamic_update_slice(blank, image, (self.top, self.left))


def whole_crop(rig: Rig, options: Options) -> Crop:
    """Every pixel. It can be traced, so gradients reach the rig through it."""
    shape = rig.camera.height, rig.camera.width
    layout = layout_for(shape, options.window)
    rays = Rays(*(stored(jnp.pad(part, layout.padding)) for part in _all_rays(rig)))
    return Crop(0, 0, shape[1], layout, rays, shape)


def lit_crop(rig: Rig, options: Options) -> Crop:
    """The rectangle that the laser can reach within the depth range. The rig must be concrete."""
    with jax.core.eval_context():
        rays, reachable, far_lit = jax.device_get(_survey(rig, jnp.asarray(options.depth_range)))
    shape = rig.camera.height, rig.camera.width
    rows, columns = _span(reachable.any(1), shape[0]), _span(reachable.any(0), shape[1])
    height, width = rays.x[rows, columns].shape
    layout = layout_for((height, width), options.window)
    rays = jax.tree.map(lambda part: np.pad(part[rows, columns], layout.padding), rays)
    picture = _PROBE_STEP * int(far_lit.any(0).sum())
    band = picture + int(_BAND_SLACK * (width - picture))
    gutter = layout.stride - width  # the same for both, so that no slice runs off the rays
    narrow_width = layout_for((height, band + gutter), options.window).stride - gutter
    worth = (width - narrow_width) * height > _WORTH_PIXELS and far_lit.any()
    # With the gutter as a part of the image, rows and lines are the same memory.
    layout = layout._replace(width=layout.stride)
    return Crop(rows.start, columns.start, width, layout, rays, shape, narrow_width if worth else 0)


def where_lit(crop: Crop, phase: Array, solve: Callable[[Crop], Result]) -> Result:
    """Solve in the narrow crop if all the light of a (height, width) time map fits into it."""
    if not crop.narrow_width:
        return solve(crop)
    blocks = (crop.width - 1) // _BLOCK
    top, rows, columns = crop.top, crop.layout.height - 1, blocks * _BLOCK
    own, beside, below = (
        phase[top + y : top + y + rows, crop.left + x : crop.left + x + columns]
        for y, x in ((0, 0), (0, 1), (1, 0))
    )
    paired = (own != 0) & ((jnp.abs(beside - own) < _TOGETHER) | (jnp.abs(below - own) < _TOGETHER))
    lit = jnp.where(paired, 1.0, 0.0).sum(0).reshape(blocks, _BLOCK).sum(1) >= _LEAST_PAIRS
    place = jnp.arange(blocks, dtype=jnp.int32) * _BLOCK
    first, last = jnp.where(lit, place, crop.width).min(), jnp.where(lit, place + _BLOCK, 0).max()
    shift = jnp.clip((first + last - crop.narrow_width) // 2, 0, crop.width - crop.narrow_width)

    def narrow() -> Result:
        stride = crop.narrow_width + crop.layout.stride - crop.width
        layout = crop.layout._replace(width=stride, stride=stride)
        rays = Rays(
            *(stored(jax.lax.dynamic_slice_in_dim(part, shift, layout.stride, 1)) for part in crop.rays)
        )
        return solve(crop._replace(left=crop.left + shift, width=crop.narrow_width, layout=layout, rays=rays))

    return jax.lax.cond(last - first <= crop.narrow_width - _BLOCK, narrow, lambda: solve(crop))


def wide_spacing(window: int) -> int:
    """Of the prior's wider second differences, in pixels."""
    return max(window // 2, 2)


def layout_for(shape: tuple[int, ...], window: int) -> Layout:
    fit, blend = max(window // 2, SLOPE_REACH), blend_reach(window)
    spare_rows = max(SPARE_ROWS + fit + blend, _DETAIL_REACH + max(wide_spacing(window), _STEP_REACH)) + 2
    return Layout.of(shape, gutter=max(fit, blend) + 1, spare_rows=spare_rows)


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

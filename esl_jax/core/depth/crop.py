"""The part of the camera's image that the projector can light, and the rays of its pixels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.core.depth.blend import blend_reach
from esl_jax.core.depth.patch_fit import SLOPE_REACH
from esl_jax.core.depth.start import SPARE_ROWS
from esl_jax.core.depth.stencil import Layout
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import Rays, cast_rays, intersect
from esl_jax.core.options import Options

_PROBE_STEP = 4  # pixels
_PROBE_PHASES = 129


class Crop(NamedTuple):
    """All that a solver can work out before it sees a scan."""

    top: int
    left: int
    layout: Layout
    rays: Rays  # as lines

    def to_line(self, image: Array, fill: float) -> Array:
        """A camera image to a line."""
        rows, columns = (
            slice(self.top, self.top + self.layout.height),
            slice(self.left, self.left + self.layout.width),
        )
        return self.layout.to_line(image[rows, columns], fill)

    def to_image(self, line: Array, shape: tuple[int, ...], fill: float) -> Array:
        """A line to a camera image."""
        below, right = shape[0] - self.top - self.layout.height, shape[1] - self.left - self.layout.width
        return jnp.pad(
            self.layout.to_image(line), ((self.top, below), (self.left, right)), constant_values=fill
        )


def whole_crop(rig: Rig, options: Options) -> Crop:
    """Every pixel. It can be traced, so gradients reach the rig through it."""
    layout = _layout((rig.camera.height, rig.camera.width), options)
    return Crop(0, 0, layout, Rays(*(layout.to_line(part, 0.0) for part in _all_rays(rig))))


def lit_crop(rig: Rig, options: Options) -> Crop:
    """The rectangle that the laser can reach within the depth range. The rig must be concrete."""
    with jax.core.eval_context():
        rays, reachable = jax.device_get(_survey(rig, jnp.asarray(options.depth_range)))
    rows, columns = _span(reachable.any(1), rig.camera.height), _span(reachable.any(0), rig.camera.width)
    layout = _layout(rays.x[rows, columns].shape, options)
    lines = jax.tree.map(lambda part: np.pad(part[rows, columns], layout.padding).ravel(), rays)
    return Crop(rows.start, columns.start, layout, lines)


def _layout(shape: tuple[int, ...], options: Options) -> Layout:
    fit, blend = max(options.window // 2, SLOPE_REACH), blend_reach(options.window)
    return Layout.of(shape, gutter=max(fit, blend) + 1, spare_rows=SPARE_ROWS + 2 * fit + blend + 2)


def _span(reachable: np.ndarray, size: int) -> slice:
    hits = np.flatnonzero(reachable).tolist() or [0, size]
    return slice(max((hits[0] - 2) * _PROBE_STEP, 0), min((hits[-1] + 2) * _PROBE_STEP, size))


def _all_rays(rig: Rig) -> Rays:
    return cast_rays(rig, pixel_grid(rig.camera))


@jax.jit
def _survey(rig: Rig, depth_range: Array) -> tuple[Rays, Array]:
    """All rays, and on a coarse grid of them whether the lit stretch of the ray meets the depth range."""
    rays = _all_rays(rig)
    coarse = Rays(*(part[::_PROBE_STEP, ::_PROBE_STEP] for part in rays))
    inverse_depth, found = intersect(rig, coarse, jnp.linspace(0, 1, _PROBE_PHASES)[:, None, None])
    slack = 2 * jnp.abs(jnp.diff(inverse_depth, axis=0))
    slack = jnp.where(found[1:] & found[:-1], slack, 0.0).max(0)
    near, far = depth_range
    return rays, (found & (inverse_depth < 1 / near + slack) & (inverse_depth > 1 / far - slack)).any(0)

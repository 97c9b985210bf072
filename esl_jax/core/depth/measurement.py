"""Each pixel's own depth and noise, before any smoothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth import noise
from esl_jax.core.depth.crop import Crop
from esl_jax.core.depth.stencil import MISSING, Layout, larger, present, stored
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.geometry.triangulation import approach, gain_sign, intersect, timing_gain

_SMALLEST_TOLERANCE_US = 12.0  # with less, the curvature of a surface would pass for an edge
_SMALLEST_JITTER_US = 1.0  # timestamps are whole microseconds


class Measurement(NamedTuple):
    """What `measure` finds in a time map. A pixel's noise in inverse depth is `jitter_us / abs(gain_us)`."""

    inverse_depth: Array  # (height, width) in 1/m, NaN for none
    gain_us: Array  # (height, width): how much later a pixel would fire if it were nearer by 1/m
    jitter_us: Array  # () or (height, width): the standard deviation of a pixel's time
    focal_px: Array  # (): the camera's, which tells how steep a relief would have to be to show


class Lines(NamedTuple):
    """A `Measurement` as lines (see `stencil`)."""

    later: Array  # inverse depth times `sign`, so that later is larger on any rig; MISSING for none
    gain_us: Array  # positive
    jitter_us: Array  # () or a line
    focal_px: Array  # ()
    sign: Array  # ()
    seams: Array | None = None  # (rows,), in a `fold`

    @classmethod
    def of(cls, measurement: Measurement, layout: Layout) -> "Lines":
        inverse_depth, gain_us, jitter_us, focal_px = map(jnp.asarray, measurement)
        found = jnp.isfinite(inverse_depth)
        sign = jnp.where(jnp.where(found, gain_us, 0.0).sum() < 0, -1.0, 1.0)
        later = layout.to_line(
            jnp.where(found, sign * jnp.where(found, inverse_depth, 0.0), MISSING), MISSING
        )
        gain_us = layout.to_line(jnp.where(found, jnp.abs(gain_us), 1.0), 1.0)
        if jitter_us.ndim:
            jitter_us = layout.to_line(jnp.where(found, jitter_us, 1.0), 1.0)
        return cls(later, gain_us, larger(jitter_us, _SMALLEST_JITTER_US), focal_px, sign)

    @property
    def precision(self) -> Array:
        """One over a pixel's noise in inverse depth."""
        return self.gain_us * (1 / self.jitter_us)

    @property
    def tolerance_us(self) -> Array:
        """What tells an outlier or an edge from noise."""
        return larger(self.jitter_us, _SMALLEST_TOLERANCE_US)

    def signed(self, later: Array) -> Array:
        """A line like `later` as plain inverse depth."""
        return jnp.where(present(later), self.sign * later, MISSING)


def measure_lines(rig: Rig, crop: Crop, phase: Array, jitter_us: ArrayLike | None) -> Lines:
    """The arguments are those of `measure`."""
    layout, sign, sweep_us = crop.layout, gain_sign(rig), rig.timing.typical_sweep_us
    # As a traced value, a constant is held once and not by each loop that reads it.
    rays, phase = jax.tree.map(jnp.asarray, crop.rays), crop.to_line(phase, 0.0)
    near = stored(approach, rig, rays, phase)

    def triangulated() -> Array:
        inverse_depth, found = intersect(rig, rays, phase, near)
        return jnp.where(found & (phase != 0), sign * inverse_depth, MISSING)

    later = stored(triangulated)
    gain_us = stored(lambda: timing_gain(rig, rays, jnp.where(present(later), sign * later, 0.0), sweep_us))
    if jitter_us is None:
        jitter = noise.timestamp_jitter(layout.to_rows(later), layout.to_rows(gain_us))
    else:
        jitter = jnp.asarray(jitter_us, later.dtype)
        jitter = crop.to_line(jitter, _SMALLEST_JITTER_US) if jitter.ndim else jitter
    focal_px = jnp.asarray(rig.camera.fx, later.dtype)
    return Lines(later, gain_us, larger(jitter, _SMALLEST_JITTER_US), focal_px, sign, crop.seams)

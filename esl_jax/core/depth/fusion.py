"""Running fusion: each pixel's time is averaged over the scans in which the scene stood still there.

It comes before any smoothing, so detail that one scan's noise hides comes back. A pixel's mean counts for
less the more the times around it have shifted, and for nothing once its own time is far off. Inside, images
are lines (see `stencil`), and times are microseconds.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth import noise
from esl_jax.core.depth.stencil import (
    MISSING,
    Layout,
    box,
    centre,
    larger,
    mean_of_nine,
    neighbours,
    present,
    shortened,
    smaller,
    stored,
)
from esl_jax.core.depth.time_map import as_time_map
from esl_jax.core.geometry.rig import Rig

# Changes count in their own standard deviations. A mean of them shows motion beyond about four times what
# noise gives it, with the noise that rows and whole scans share.
_FAR_OFF = 4.0
_STILL_3PX, _STILL_9PX, _STILL_27PX, _STILL_DRIFT = 1.7, 0.65, 0.33, 0.16
# The same for the squares of 3 and 9 pixel means over 27 pixels, in which the shifts of a relief do not
# cancel.
_STILL_3PX_ENERGY, _STILL_9PX_ENERGY = 0.24, 0.11
_DRIFT_MEMORY = 0.65
_CAUTION = 10.0  # a mean has lost all worth where one in so many pixels around it shows motion
_UNUSUAL = 3.2  # times the mean difference between neighbours; a larger one is no noise
_LEAST_JITTER_US = 1.0
_MEAN_DIFFERENCE = 1.128  # between two standard normal values


class FusionState(NamedTuple):
    """What fusion remembers. Each is (height, width) float32, and all zeros before the first scan."""

    phase: Array  # the mean time
    scans: Array  # how many it rests on; negative if the last scan did not confirm it
    drift: Array  # the recent changes around the pixel, which reveal slow motion

    @classmethod
    def empty(cls, rig: Rig) -> "FusionState":
        return cls(*jnp.zeros((3, rig.camera.height, rig.camera.width), jnp.float32))


def fuse(rig: Rig, state: FusionState, time_map: ArrayLike, scans: int) -> tuple[FusionState, Array, Array]:
    """Add one scan. Returns the new state, the fused time map and each pixel's jitter in microseconds.

    Only pixels that fired in this scan have a time. Both images are (height, width), as `measure` takes them.

    Args:
        state: `FusionState.empty(rig)`, or the last call's.
        time_map: (height, width) phases, NaN or 0 for no event.
        scans: the most that a mean rests on. Beyond that, older scans fade.
    """
    time_map, sweep_us = as_time_map(rig, time_map), rig.timing.typical_sweep_us
    fired = (jnp.abs(time_map - 0.5) < 1) & (time_map != 0)
    phase, count = jnp.where(fired, time_map, 0.0), jnp.abs(state.scans)
    compared = fired & (count > 0)
    change_us = jnp.where(compared, (phase - state.phase) * sweep_us, 0.0) / jnp.sqrt(
        1 + 1 / larger(count, 1.0)
    )
    spread_us = noise.timestamp_jitter(jnp.where(fired, phase * sweep_us, MISSING), jnp.ones_like(phase))
    jitter_us = larger(
        smaller(noise.change_jitter(change_us, compared, spread_us), spread_us), _LEAST_JITTER_US
    )
    far_off, worth, drift = _find_motion(change_us / jitter_us, compared, state.drift)

    agrees = compared & ~far_off
    trusted = jnp.where(agrees, smaller(count * worth / (1 + count * (1 - worth)), scans - 1.0), 0.0)
    mean, events = phase + (state.phase - phase) * trusted / (trusted + 1), trusted + 1
    # One scan may lack a pixel, or have a stray in it. So a good mean outlasts that, but it is not shown.
    spared = ~agrees & (state.scans > 1.5) & (worth > 0.5)
    state = FusionState(
        jnp.where(spared, state.phase, mean).astype(jnp.float32),
        jnp.where(spared, -count, jnp.where(fired, events, 0.0)).astype(jnp.float32),
        drift.astype(jnp.float32),
    )
    return state, jnp.where(fired, mean, jnp.nan), _fused_jitter(mean * sweep_us, fired, events, jitter_us)


def _find_motion(change: Array, compared: Array, drift: Array) -> tuple[Array, Array, Array]:
    """Pixels whose own change is too large; what each mean is still worth, from 0 to 1; the new drift."""
    layout = Layout.of(change.shape, gutter=10, spare_rows=34)
    stride, line = layout.stride, layout.to_line(jnp.where(compared, change, MISSING), MISSING)
    # Dark pixels change more. A pixel that is not compared counts as a usual one.
    own_noise = larger(box(box(stored(_difference_sizes, line), stride, 1), stride, 3), 1.0)
    own = centre(line, len(own_noise)) / own_noise
    usual = jnp.abs(own) < _FAR_OFF

    small = box(stored(lambda: jnp.where(usual, own, 0.0)), stride, 1)
    medium = box(small, stride, 3)
    wide = box(medium, stride, 9)
    squares = stored(
        lambda: larger(mean_of_nine(small**2, stride, 3) / _STILL_3PX_ENERGY, medium**2 / _STILL_9PX_ENERGY)
    )
    energy = box(squares, stride, 9)
    before = layout.to_line(drift, 0.0)
    drift = stored(lambda: _DRIFT_MEMORY * centre(before, len(wide)) + (1 - _DRIFT_MEMORY) * wide)
    means = ((small, _STILL_3PX), (medium, _STILL_9PX), (wide, _STILL_27PX), (drift, _STILL_DRIFT))
    moved = reduce(
        jnp.logical_or, [jnp.abs(centre(mean, len(wide))) > still for mean, still in means], energy > 1
    )
    # What moves may look still in places, as where it slides along itself. So its surroundings count too.
    around = box(box(stored(lambda: jnp.where(moved, 1.0, 0.0)), stride, 3), stride, 9)
    worth = stored(lambda: larger(1 - _CAUTION * around, 0.0))
    return ~layout.to_image(usual), layout.to_image(worth), layout.to_image(drift)


def _difference_sizes(line: Array) -> Array:
    at = neighbours(line, shortened(line, 1))
    size = jnp.where(present(at(0) + at(1)), jnp.abs(at(0) - at(1)) / _MEAN_DIFFERENCE, 1.0)
    return jnp.where(size < _UNUSUAL, size, 1.0)


def _fused_jitter(mean_us: Array, fired: Array, events: Array, jitter_us: Array) -> Array:
    """Averaging lowers the jitter, but not what each pixel adds in every scan. The oldest means show that."""
    old = fired & (events > jnp.where(fired, events, 0.0).max() / 2)
    spread_us = noise.timestamp_jitter(jnp.where(old, mean_us, MISSING), jnp.ones_like(mean_us))
    share = jnp.where(old, 1 / events, 0.0).sum() / larger(old.sum().astype(events.dtype), 1.0)
    changing = smaller(jitter_us**2, spread_us**2 / larger(share, 1e-6))
    # The solver expects neighbours to have about the same noise.
    layout = Layout.of(events.shape, gutter=2, spare_rows=4)
    shares, lit = (
        layout.to_image(
            box(box(layout.to_line(jnp.where(fired, each, 0.0), 0.0), layout.stride, 1), layout.stride, 1)
        )
        for each in (1 / events, jnp.ones_like(events))
    )
    return jnp.sqrt(larger(spread_us**2 - changing * share, 0.0) + changing * (shares + 1e-3) / (lit + 1e-3))

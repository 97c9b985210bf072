"""The start as a whole: a smooth surface with sharp edges, which lacks fine detail."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.start.blend import blend_patches
from esl_jax.core.depth.start.guide import with_guide
from esl_jax.core.depth.start.patch_fit import count_events, fit_rows, join_rows
from esl_jax.core.depth.stencil import MISSING, Layout, present, stored

_LEAST_EVENTS = 5.5  # in a patch; fewer make a stray, or a doubtful pixel


class Start(NamedTuple):
    """Each is a line (see `stencil`)."""

    line: Array  # inverse depth in 1/m or MISSING, with all of the layout's spare rows
    patches: Array  # each patch's own fit, like `Lines.later`


def patch_start(lines: Lines, layout: Layout, window: int) -> Start:
    stride, tolerance_us = layout.stride, lines.tolerance_us

    def precision() -> Array:  # a function, since each loop computes it faster than it would load it
        return lines.gain_us * (1 / tolerance_us)

    def fitted_rows(guide: Array, on_time: Array) -> Array:
        return stored(lambda: fit_rows(guide, on_time, precision(), window))

    rows = with_guide(lines, layout, fitted_rows)
    counts = stored(lambda: count_events(rows, lines.later, precision(), window))

    def joined() -> Array:
        best, events = join_rows(rows, counts, precision(), stride, window)
        return jnp.where(present(best) & (events > min(window - 0.5, _LEAST_EVENTS)), best, MISSING)

    patches = stored(joined)
    along_rows = stored(lambda: blend_patches(patches, precision(), 1, window))
    line = layout.padded(
        lambda: lines.signed(blend_patches(along_rows, precision(), stride, window)), MISSING
    )
    return Start(line, patches)

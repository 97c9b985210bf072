"""The start as a whole: a smooth surface with sharp edges, which lacks fine detail."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.start.blend import blend_patches
from esl_jax.core.depth.start.guide import find_guide
from esl_jax.core.depth.start.patch_fit import fit_patches
from esl_jax.core.depth.stencil import MISSING, Layout, centre, present, stored

_LEAST_EVENTS = 5.5  # in a patch; fewer make a stray, or a doubtful pixel


class Start(NamedTuple):
    """Each is a line (see `stencil`)."""

    line: Array  # inverse depth in 1/m or MISSING, with all of the layout's spare rows
    patches: Array  # each patch's own fit, like `Lines.later`


def patch_start(lines: Lines, layout: Layout, window: int) -> Start:
    stride, precision = layout.stride, lines.gain_us * (1 / lines.tolerance_us)
    guide, on_time = find_guide(lines, layout)
    fit = fit_patches(guide, on_time, precision, stride, window)
    enough = present(centre(guide, len(fit.best))) & (fit.weight > min(window - 0.5, _LEAST_EVENTS))
    patches = stored(jnp.where(enough, fit.best, MISSING))
    blended = lines.signed(blend_patches(patches, precision, stride, window))
    return Start(layout.padded(stored(blended), MISSING), patches)

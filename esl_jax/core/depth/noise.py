"""The noise of a scan, measured on a sample of its own pixels. Images hold inverse depth or MISSING."""

import jax.numpy as jnp
from jax import Array

from esl_jax.core.depth.stencil import larger, present, smaller, stored

TYPICAL_JITTER_US = 25.0
_SAMPLED_ROWS = 30  # whole ones, since IREE is slow to read every other column
_CLIP = 3.5  # standard deviations
_CLIPPED_MEAN = 0.727  # of |x| under the weight 1 - (x / _CLIP)^2, for a standard normal x
_PRIOR_SAMPLES = 5.0  # the weight of the guess, which settles scans with next to nothing in them


def timestamp_jitter(measured: Array, gain_us: Array) -> Array:
    """The spread of one timestamp in microseconds, from second differences along rows, which cancel slant."""
    rows = _sampled(measured)
    left, right = measured[rows, :-1], measured[rows, 1:]
    earlier = smaller(left, right)  # seldom a second firing; it keeps about 0.87 of the spread
    a, b, c = earlier[:, :-4], earlier[:, 2:-2], earlier[:, 4:]
    differences = (a - 2 * b + c) * gain_us[rows, 2:-3] / (0.87 * 6**0.5)
    return _spread(differences, present(a + b + c), jnp.asarray(TYPICAL_JITTER_US))


def change_jitter(change_us: Array, compared: Array, guess_us: Array) -> Array:
    """The spread of an image of changes in time, from differences between neighbours, which cancel motion."""
    rows = _sampled(change_us)
    change_us, compared = change_us[rows], compared[rows]
    differences = (change_us[:, 1:] - change_us[:, :-1]) / 2**0.5
    return _spread(differences, compared[:, 1:] & compared[:, :-1], guess_us)


def patch_noise(refined: Array, precision: Array, window: int, guess: Array) -> Array:
    """The spread of a patch's fit over that of a pixel, from third differences of patches that share no row.

    Unlike the jitter over the number of events, it includes noise that neighbours share, such as a row's.
    """
    sample = refined[::window]
    a, b, c, d = sample[:-3:2], sample[1:-2:2], sample[2:-1:2], sample[3::2]
    differences = (a - d + 3 * (c - b)) * precision[::window][1:-2:2] / 20**0.5
    return _spread(differences, present(a + b + c + d), guess)


def _sampled(image: Array) -> slice:
    return slice(None, None, max(len(image) // _SAMPLED_ROWS, 1))


def _spread(samples: Array, usable: Array, guess: Array) -> Array:
    """A standard deviation that outliers do not inflate: the mean size, clipped ever closer."""
    size = stored(lambda: jnp.where(usable, jnp.abs(samples), 1e9)).ravel()

    def terms(total: Array, count: Array) -> Array:
        weight = larger(1 - smaller(size * count / (_CLIP * total), 1.0) ** 2, 0.0)
        return jnp.stack([weight * size * (1 / _CLIPPED_MEAN), weight])

    total, count = 2.5 * guess, jnp.ones_like(guess)
    for _ in range(3):
        total, count = terms(total, count).sum(1)
        total, count = total + _PRIOR_SAMPLES * guess, count + _PRIOR_SAMPLES
    return total / count

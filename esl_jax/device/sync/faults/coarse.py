"""Clocks that count in steps much longer than a microsecond."""

import numpy as np

from esl_jax.device.sync.light.pixels import Times, middle

_FINEST_US = 20.0  # a finer step vanishes in any sensor's jitter
_FEWEST_STEPS = 24
_GOLDEN = np.uint32(2654435769)  # 2**32 over the golden ratio: its multiples fill a range most evenly


def find_step(t_us: Times) -> float:
    """The clock's step, or 0 for a fine clock. It need not be a whole number, though the stamps are."""
    probe_us = np.abs(np.diff(t_us[len(t_us) // 2 :][:4096]))
    if np.count_nonzero((probe_us > 0) & (probe_us < _FINEST_US - 1)) > 100:
        return 0.0
    stamps_us, counts = np.unique(t_us, return_counts=True)
    # A coarse clock gives many events one stamp. Leaving out the rest leaves out damaged stamps too.
    gaps_us = np.diff(stamps_us[counts >= 4].astype(float))
    if len(gaps_us) < _FEWEST_STEPS or counts[counts >= 4].sum() < 0.9 * len(t_us):
        return 0.0
    single = np.abs(gaps_us - middle(gaps_us)) <= 1
    if not single.any() or (step_us := float(gaps_us[single].mean())) < _FINEST_US:
        return 0.0
    # The dark gap must be whole steps too, which it is not where an exact sensor sees column after column.
    return step_us if single.mean() > 0.5 and _are_steps(gaps_us, step_us).all() else 0.0


def describe_step(step_us: float, of_pulses: bool) -> str:
    return (
        f"The clock is coarse: timestamps come in steps of {step_us:.4g} us, which adds "
        f"{step_us / 12**0.5:.0f} us of noise to each, and terraces to depth. "
        + "The trigger is as coarse, and is not used. " * of_pulses
        + "Use the camera's own file, or save times in whole microseconds."
    )


def shares_step(t_us: Times, step_us: float) -> bool:
    """Whether other times, such as the trigger's, come from a clock with this step."""
    return bool(step_us and len(t_us) > 1 and _are_steps(np.diff(t_us), step_us).mean() > 0.8)


def _are_steps(gaps_us: Times, step_us: float) -> np.ndarray:
    steps = np.rint(gaps_us / step_us)
    return np.abs(gaps_us - steps * step_us) <= 1.1 + 0.03 * np.abs(steps)  # the step is a mean of 24 or more


def dithered(t_us: Times, step_us: float) -> Times:
    """Spread the events evenly over their steps, whose centres are given, so that the rate has no comb."""
    if not step_us:
        return t_us
    share = (np.arange(len(t_us), dtype=np.uint32) * _GOLDEN).astype(np.float32) * np.float32(2.0**-32)
    return t_us + (share - np.float32(0.5)) * np.float32(step_us)

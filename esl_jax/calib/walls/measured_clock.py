"""The projector's clock, from what sync found in several recordings."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from esl_jax.core.timing import Timing
from esl_jax.device.sync import SyncStatus
from esl_jax.errors import EslError

_SAME_SWEEP = 0.003  # of its length; a shorter one was partly hidden
_SAME_LATENCY_US = 20.0


def measured_timing(
    statuses: Sequence[SyncStatus], old: Timing, given: dict[str, Any]
) -> tuple[Timing, list[str]]:
    """The timing, and sentences about it. What is `given` is kept."""
    whole = [status for status in statuses if not status.offset_doubt]
    if not whole:
        raise EslError(
            f"No recording shows the whole sweep, so its length cannot be measured. "
            f"{statuses[0].offset_doubt}"
        )
    lengths = np.array([status.sweep_us for status in whole], float)
    whole = list(itertools.compress(whole, lengths > (1 - _SAME_SWEEP) * lengths.max()))
    sweep_us, rate_hz = np.median(np.array([(status.sweep_us, status.rate_hz) for status in whole], float), 0)
    latency_us, about_trigger = _latency(whole, old.trigger_latency_us)
    leads_us = [status.lead_us for status in whole if status.lead_us is not None]
    lead_us = round(float(np.median(leads_us)), 1) if leads_us else 0.0
    measured: dict[str, Any] = {
        "lead_us": lead_us or None,
        "rate_hz": round(float(rate_hz), 2),
        "sweep_us": round(float(sweep_us), 1),
        "trigger_latency_us": latency_us,
    }
    timing = dataclasses.replace(old, **measured | given)
    about_sweep = (
        f"Sweep: {timing.sweep_us:.1f} us{', as given,' * ('sweep_us' in given)} at {rate_hz:.3f} Hz."
    )
    if "trigger_latency_us" in given:
        about_trigger = f"latency {timing.trigger_latency_us:g} us, as given"
    about_spot = [f"Spot: pixels fire {lead_us:.0f} us before its centre reaches them."] if lead_us else []
    return timing, [about_sweep, *about_spot, f"Trigger: {about_trigger}."]


def _latency(statuses: Sequence[SyncStatus], old_us: float | None) -> tuple[float | None, str]:
    if all(status.trigger == "none" for status in statuses):
        return old_us, "none in the recordings" + (
            ", so the rig's latency is kept" if old_us is not None else ""
        )
    latencies = [status.trigger_latency_us for status in statuses if status.trigger_latency_us is not None]
    if any(status.trigger == "drifting" for status in statuses) or np.ptp(latencies) > _SAME_LATENCY_US:
        return None, "it drifts against the laser, so no latency is stored"
    latency_us = round(float(np.median(latencies)), 1)
    return latency_us, f"the sweep starts {latency_us:.1f} us after its edge"

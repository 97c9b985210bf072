"""The totals of an event file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from esl_jax.formats.events.recording import Recording


def summarise(recording: Recording, after_chunk: Callable[[], object] = lambda: None) -> dict[str, Any]:
    """Read the whole file. The first and last times are those of the first and last event as stored."""
    events = on_events = triggers = rising = sum_x = sum_y = max_x = max_y = first_us = last_us = 0
    channels: set[int] = set()
    for chunk in recording.chunks():
        if len(part := chunk.events):
            first_us, last_us = first_us if events else int(part.t_us[0]), int(part.t_us[-1])
            events, on_events = events + len(part), on_events + int(np.count_nonzero(part.on))
            sum_x, sum_y = sum_x + int(part.x.sum()), sum_y + int(part.y.sum())
            max_x, max_y = max(max_x, int(part.x.max())), max(max_y, int(part.y.max()))
        triggers, rising = triggers + len(chunk.triggers), rising + int(chunk.triggers.rising.sum())
        channels.update(chunk.triggers.channel.tolist())
        after_chunk()
    duration_s = (last_us - first_us) / 1e6
    return {
        "format": recording.format,
        "width": recording.width,
        "height": recording.height,
        "events": events,
        "on_events": on_events,
        "first_t_us": first_us,
        "last_t_us": last_us,
        "duration_s": duration_s,
        "events_per_s": round(events / duration_s) if duration_s > 0 else None,
        "max_x": max_x,
        "max_y": max_y,
        "sum_x": sum_x,
        "sum_y": sum_y,
        "triggers": triggers,
        "rising_triggers": rising,
        "trigger_channels": sorted(channels),
        **recording.details,
    }

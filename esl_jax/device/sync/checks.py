"""Input that sync refuses."""

from esl_jax.core.timing import Timing
from esl_jax.errors import EslError
from esl_jax.events import Events
from esl_jax.limits import MAX_SENSOR_SIDE


def check_settings(width: int, height: int, timing: Timing, prefix: str) -> None:
    rate_hz, sweep_us, latency_us = timing.rate_hz, timing.sweep_us, timing.trigger_latency_us
    if not (0 < width <= MAX_SENSOR_SIDE and 0 < height <= MAX_SENSOR_SIDE):
        fault = f"A sensor of {width}x{height} is not possible. Give sides of 1 to {MAX_SENSOR_SIDE} pixels."
    elif not 5 <= rate_hz <= 400:
        fault = f"A rate of {rate_hz:g} Hz is out of range. Give --rate in scans a second, from 5 to 400."
    elif sweep_us is not None and not 500 <= sweep_us < 200_000:
        fault = f"A sweep of {sweep_us:g} us is not possible. Give --sweep-us in microseconds, such as 13000."
    elif latency_us is not None and not abs(latency_us) < 1e6 / rate_hz:
        fault = f"A latency of {latency_us:g} us exceeds a period. Give --trigger-latency-us in microseconds."
    elif timing.trigger_edge not in ("rising", "falling"):
        fault = f"There is no trigger edge {timing.trigger_edge!r}. Choose 'rising' or 'falling'."
    else:
        return
    raise EslError(prefix + fault)


def check_events(events: Events, width: int, height: int, prefix: str) -> None:
    if len(events) and any(side.dtype.kind != "u" and side.min() < 0 for side in (events.x, events.y)):
        raise EslError(f"{prefix}Some events have a negative x or y. Count pixels from 0.")
    if len(events) and (events.x.max() >= width or events.y.max() >= height):
        raise EslError(
            f"{prefix}Events reach x = {events.x.max()} and y = {events.y.max()}, outside a sensor of "
            f"{width}x{height}. Use the rig of the camera that recorded them, or correct --camera."
        )

"""The settings of the physical sensor, and of the light that it sees."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self, cast

from esl_jax.errors import EslError

_SIGNED = ("rate_ppm", "trigger_slip_ppm")
_ABOVE_ZERO = ("room_lux", "mains_hz", "time_constant_us", "on_threshold", "off_threshold")


@dataclass(frozen=True, kw_only=True)
class PhysicalSensor:
    """Start from `gen3()` or `evk4()`, whose keywords change any field.

    The presets were set to give the statistics of real recordings that docs/simulator.md lists.
    """

    # The light
    spot_px: float = 1.8  # the spot's sigma in camera pixels, with the lens's blur
    blur_share: float = 0.2  # the lens's blur over `spot_px`; it mixes the two sides of a depth edge
    speckle: float = 0.25  # the relative spread of the laser's light between clusters of pixels
    laser_lux: float = 130.0  # averaged over a period, on white that faces the projector from 1 m
    room_lux: float = 200.0  # on white
    flicker: float = 0.03  # the room's light swings by this share to each side, at twice `mains_hz`
    mains_hz: float = 50.0
    rate_ppm: float = 2500.0  # how much faster the projector runs than the rig says: 60.15 Hz for 60
    trigger_slip_ppm: float = 0.0  # how much slower the trigger runs than the projector

    # The pixels
    time_constant_us: float = 40.0  # of the photoreceptor at 1,000 lux; it is slower in proportion in less
    follower_us: float = 200.0  # the time constant of the buffer behind it
    on_threshold: float = 0.36  # a step in the logarithm of the light
    off_threshold: float = 0.6
    mismatch: float = 0.15  # the thresholds' relative spread from pixel to pixel
    threshold_noise: float = 0.05  # their spread from event to event; it is jitter where light rises slowly
    refractory_us: float = 200.0
    latency_us: float = 80.0
    jitter_us: float = 18.0  # of the latency
    off_events: bool = False  # whether they are sent
    strays: float = 0.001  # the share of all pixels with an ON event at a random time, each scan
    hot_pixels: int = 4
    hot_rate_hz: float = 2000.0

    # The read-out
    row_us: float = 0.02  # to select a row
    event_us: float = 0.04  # to send an event

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not math.isfinite(value) or (value < 0 and name not in _SIGNED):
                raise EslError(f"A sensor cannot have {name}={value}. Give a finite number, 0 or more.")
            if value == 0 and name in _ABOVE_ZERO:
                raise EslError(f"A sensor cannot have {name}=0. Give a positive number.")
        if self.flicker >= 1:
            raise EslError(f"A flicker of {self.flicker} is more than all of the light. Give less than 1.")

    @classmethod
    def gen3(cls, **changes: float) -> Self:
        """A Prophesee Gen3 that sends ON events only, with a projector at 60.15 Hz, as in the paper."""
        return cls(**cast(dict[str, Any], changes))

    @classmethod
    def evk4(cls, **changes: float) -> Self:
        """A Prophesee EVK4 that sends both polarities, with flickering lamps and a projector at 60.29 Hz."""
        preset: dict[str, Any] = {
            "spot_px": 1.3,
            "flicker": 0.135,
            "mains_hz": 60.0,
            "rate_ppm": 4830.0,
            "follower_us": 40.0,
            "off_threshold": 0.9,
            "on_threshold": 0.4,
            "jitter_us": 12.0,
            "off_events": True,
            "row_us": 0.005,
            "event_us": 0.005,
        }
        preset |= changes
        return cls(**preset)


PRESETS = {"gen3": PhysicalSensor.gen3, "evk4": PhysicalSensor.evk4}

"""How a pixel answers a pulse of light.

The photoreceptor's current u follows the light I as `du/dt = k u (I - u)`, so it is slow in the dark. A
buffer smooths `ln u`. An event fires when that has moved by a threshold since the end of the last refractory
time. Each pulse finds its pixel at rest.
"""

from typing import NamedTuple

import numpy as np

from esl_jax.simulate.physical.light import REACH, Beam, Flashes
from esl_jax.simulate.physical.sensor import PhysicalSensor

_PULSE_STEPS = 30
_TAIL_STEPS_US = 20.0 * 1.25 ** np.arange(18)  # 4.4 ms in all
_ON_TAIL_STEPS = 8  # later, only OFF events come
_BLOCK = 1 << 14  # pulses at once: they stay in the cache


class Crossings(NamedTuple):
    """Events before noise and latency. Each is (n,)."""

    pulse: np.ndarray
    t_us: np.ndarray  # since laser-on
    slope: np.ndarray  # of the logarithm of the light, a microsecond; negative for OFF events


def fire(
    sensor: PhysicalSensor,
    pulses: Flashes,
    thresholds: np.ndarray,
    spot: Beam,
    sweep_us: float,
    picture: np.ndarray | None,
) -> Crossings:
    """`thresholds` is (2, all pixels): ON, then OFF. `picture` is from `blurred_picture`; None is white."""
    found = [Crossings(np.empty(0, int), np.empty(0, np.float32), np.empty(0, np.float32))]
    for first in range(0, len(pulses.pixel), _BLOCK):
        block = Flashes(*(part[first : first + _BLOCK] for part in pulses))
        passage_us, peak_lux = block.passage_us.astype(np.float32), block.peak_lux.astype(np.float32)
        # The laser is off outside the sweep, which is what makes the burst.
        from_us, until_us = (np.clip(passage_us + s * REACH * spot.sigma_us, 0, sweep_us) for s in (-1, 1))
        step_us = np.maximum((until_us - from_us) / _PULSE_STEPS, 1e-3)
        pixels = _Pixels(sensor, block.room_lux, thresholds[:, block.pixel], from_us)
        for _ in range(_PULSE_STEPS):
            off_centre_us = pixels.t_us + step_us / 2 - passage_us
            laser_lux = peak_lux * np.exp(off_centre_us**2 * (-0.5 / spot.sigma_us**2))
            if picture is not None:
                laser_lux *= _drawn(picture, spot, block.projector_pixel, off_centre_us)
            pixels.advance(laser_lux, step_us)
        for tail_us in _TAIL_STEPS_US[: None if sensor.off_events else _ON_TAIL_STEPS].tolist():
            pixels.advance(0.0, np.full_like(step_us, tail_us))
        found += [part._replace(pulse=part.pulse + first) for part in pixels.firings]
    pulse, t_us, slope = map(np.concatenate, zip(*found, strict=True))
    # Two pulses at one pixel share its refractory time.
    order = np.argsort(pulses.pixel[pulse] * 1e6 + t_us)
    order = order[
        np.diff(pulses.pixel[pulse[order]] * 1e6 + t_us[order], prepend=-1e6) > sensor.refractory_us - 0.1
    ]
    order = order if sensor.off_events else order[slope[order] > 0]
    return Crossings(pulse[order], t_us[order], slope[order])


def _drawn(picture: np.ndarray, spot: Beam, place: np.ndarray, off_centre_us: np.ndarray) -> np.ndarray:
    """The picture's value where the laser is, on the line through each pulse's projector pixel."""
    u, v = place.T
    moved = off_centre_us * spot.lines_per_us
    u, v = (u + moved, v) if spot.slow == 0 else (u, v + moved)
    height, width = picture.shape
    return picture.take(
        (v + 0.5).astype(int).clip(0, height - 1) * width + (u + 0.5).astype(int).clip(0, width - 1)
    )


class _Pixels:
    """Levels are logarithms, and 0 in the room's light."""

    def __init__(
        self, sensor: PhysicalSensor, room_lux: np.ndarray, thresholds: np.ndarray, t_us: np.ndarray
    ) -> None:
        self.t_us, self.firings = t_us, list[Crossings]()
        self._sensor, self._room_lux = sensor, room_lux.astype(np.float32)
        self._on, self._off = thresholds
        self._current = self._room_lux.copy()
        self._level, self._input, self._reference = np.zeros((3, len(t_us)), np.float32)
        self._wakes_us = np.full(len(t_us), np.inf, np.float32)  # the end of the refractory time, if in one

    def advance(self, laser_lux: np.ndarray | float, step_us: np.ndarray) -> None:
        sensor, light, before = self._sensor, self._room_lux + laser_lux, self._level
        decay = np.exp(np.maximum(light * step_us * (-1e-3 / sensor.time_constant_us), -30))
        self._current = light * self._current / (self._current + (light - self._current) * decay)
        earlier, self._input = self._input, np.log(self._current / self._room_lux)
        # The buffer's exact answer to an input that changes steadily over the step.
        ratio = step_us * (1 / max(sensor.follower_us, 1e-3))
        followed = -np.expm1(-np.minimum(ratio, 30))
        self._level = (
            before + (earlier - before) * followed + (self._input - earlier) * (1 - followed / ratio)
        )
        from_us, self.t_us = self.t_us, self.t_us + step_us
        slope = (self._level - before) / step_us
        while True:
            woken = np.flatnonzero(self._wakes_us <= self.t_us)
            self._reference[woken] = before[woken] + slope[woken] * (self._wakes_us[woken] - from_us[woken])
            self._wakes_us[woken] = np.inf
            change = self._level - self._reference  # NaN during the refractory time
            fired = np.flatnonzero((change > self._on) | (change < -self._off))
            if not len(fired):
                return
            excess = change[fired] - np.where(change[fired] > 0, self._on[fired], -self._off[fired])
            t_us = self.t_us[fired] - excess / slope[fired]
            self.firings.append(Crossings(fired, t_us, slope[fired]))
            self._reference[fired], self._wakes_us[fired] = np.nan, t_us + sensor.refractory_us

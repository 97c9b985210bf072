"""The simple sensor: a spot without width, one latency for all pixels, and noise of a stated size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.events import Events
from esl_jax.simulate.render import render
from esl_jax.simulate.shapes import Shape

_FAINTEST_BRIGHTNESS = 2e-3


@dataclass(frozen=True)
class Sensor:
    """The noise of a Prophesee Gen3 without its physics. `PhysicalSensor` is nearer to a real one."""

    latency_us: float = 120.0
    jitter_us: float = 25.0  # at brightness 1 and light 1
    light: float = 1.0  # the room's light; a brighter one makes the photoreceptor faster
    row_jitter_us: float = 7.0  # read-out stamps the events of one row alike
    second_firing: float = 0.13  # the share of lit pixels that fire again
    second_delay_us: float = 270.0
    second_spread_us: float = 45.0
    second_run_px: float = 1.5  # second firings come in runs of this mean length, along the sensor's columns
    off_events: float = 0.85  # the share of lit pixels that answer the laser's leaving
    off_delay_us: float = 700.0
    dropout: float = 0.02  # the share of lit pixels that stay silent
    strays: float = 0.001  # the share of all pixels with an ON event at a random time, each scan
    hot_pixels: int = 4
    hot_rate_hz: float = 2000.0

    @classmethod
    def ideal(cls) -> "Sensor":
        """One ON event a lit pixel, on time to the microsecond."""
        return cls(
            latency_us=0,
            jitter_us=0,
            row_jitter_us=0,
            second_firing=0,
            off_events=0,
            dropout=0,
            strays=0,
            hot_pixels=0,
        )


class SimpleCamera:
    """It is used as `PhysicalCamera` is."""

    lead_us = 0.0

    def __init__(self, rig: Rig, sensor: Sensor, seed: int) -> None:
        self._rig, self._sensor, self._rng = rig, sensor, np.random.default_rng(seed)
        self._shape, self._sweep_us = (rig.camera.height, rig.camera.width), rig.timing.typical_sweep_us
        self._hot = self._rng.integers(0, rig.camera.height * rig.camera.width, sensor.hot_pixels)
        self._waiting = Events.empty()
        self._from_us: float | None = None

    def look_at(self, scene: Sequence[Shape], start_s: float) -> None:
        self._truth = truth = render(self._rig, scene, start_s, self._sweep_us)
        self.depth = np.where(truth.brightness > 0, truth.depth, np.nan).astype(np.float32)
        self.projector_pixel = truth.projector_pixel

    def period(self, laser_us: float, picture: np.ndarray | None, until_us: float) -> Events:
        truth, from_us = self._truth, self._from_us or max(laser_us - 2000.0, 0.0)
        brightness = truth.brightness * (1 if picture is None else projected(picture, truth.projector_pixel))
        lit = laser_events(self._sensor, laser_us + truth.phase * self._sweep_us, brightness, self._rng)
        noise = noise_events(self._sensor, self._shape, self._hot, (from_us, until_us), self._rng)
        events = Events.concatenate([self._waiting, lit, noise])
        events = events[np.argsort(events.t_us, kind="stable")]
        first, cut = np.searchsorted(events.t_us, [0, until_us])
        self._waiting, self._from_us = events[cut:], until_us
        return events[first:cut]


def projected(picture: np.ndarray, projector_pixel: np.ndarray) -> np.ndarray:
    """The picture's value at each camera pixel's (height, width, 2) projector pixel."""
    u, v = np.moveaxis(np.floor(np.nan_to_num(projector_pixel) + 0.5).astype(int), -1, 0)
    return picture[v.clip(0, picture.shape[0] - 1), u.clip(0, picture.shape[1] - 1)]


def laser_events(
    sensor: Sensor, lit_us: np.ndarray, brightness: np.ndarray, rng: np.random.Generator
) -> Events:
    """The events, unsorted, for a (height, width) image of the times at which the laser passes."""
    y, x = np.nonzero(brightness > _FAINTEST_BRIGHTNESS)
    fires = rng.random(len(x)) >= sensor.dropout
    x, y = x[fires], y[fires]
    jitter_us = sensor.jitter_us * np.clip(brightness[y, x] ** -0.125, 0.8, 2.0) / np.sqrt(sensor.light)
    row_us = rng.normal(0, sensor.row_jitter_us, len(lit_us))
    first_us = lit_us[y, x] + sensor.latency_us + row_us[y] + jitter_us * rng.standard_normal(len(x))

    run = np.cumsum(rng.random(lit_us.shape, np.float32) < 1 / sensor.second_run_px, axis=0)[y, x]
    again = rng.random((len(lit_us) + 1, lit_us.shape[1]), np.float32)[run, x] < sensor.second_firing
    delay_us = np.maximum(rng.normal(sensor.second_delay_us, sensor.second_spread_us, again.sum()), 1)
    off = rng.random(len(x)) < sensor.off_events
    off_delay_us = sensor.off_delay_us * rng.uniform(0.7, 1.3, off.sum())
    return Events.concatenate(
        [
            as_events(first_us, x, y, True),
            as_events(first_us[again] + delay_us, x[again], y[again], True),
            as_events(first_us[off] + off_delay_us, x[off], y[off], False),
        ]
    )


def noise_events(
    sensor: Sensor,
    shape: tuple[int, int],
    hot: np.ndarray,
    span_us: tuple[float, float],
    rng: np.random.Generator,
) -> Events:
    """Strays of both polarities and the ON events of the hot pixels (flat indices), unsorted."""
    size, duration_s = shape[0] * shape[1], (span_us[1] - span_us[0]) * 1e-6
    strays = rng.integers(0, size, rng.poisson(2 * sensor.strays * size))
    from_hot = np.repeat(hot, rng.poisson(sensor.hot_rate_hz * duration_s, len(hot)))
    y, x = np.divmod(np.concatenate([strays, from_hot]), shape[1])
    on = np.concatenate([rng.random(len(strays)) < 0.5, np.ones(len(from_hot), bool)])
    return as_events(rng.uniform(*span_us, len(x)), x, y, on)


def as_events(t_us: np.ndarray, x: np.ndarray, y: np.ndarray, on: np.ndarray | bool) -> Events:
    return Events(
        np.rint(t_us).astype(np.int64), x.astype(np.uint16), y.astype(np.uint16), np.full(len(x), on)
    )

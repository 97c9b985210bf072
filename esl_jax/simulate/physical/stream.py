"""A physical sensor that watches a scene, period after period."""

from collections.abc import Sequence

import cv2
import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.events import Events
from esl_jax.simulate.physical.light import Beam, Flashes, blurred_picture, find_flashes
from esl_jax.simulate.physical.pixels import Crossings, fire
from esl_jax.simulate.physical.readout import Readout
from esl_jax.simulate.physical.sensor import PhysicalSensor
from esl_jax.simulate.sensor import Sensor, as_events, noise_events
from esl_jax.simulate.shapes import Shape

_SPECKLE_PX = 0.8  # the sigma of its grains
_LONGEST_SHIFT_US = 150.0  # of an event by noise; a level that grazes its threshold has next to no slope


class PhysicalCamera:
    """Call `look_at` for each new scene, and `period` for each sweep, in the order of time.

    Pixels keep their thresholds for good. Their answer is worked out again only when the scene or the picture
    changes, and each period adds its own noise.
    """

    def __init__(self, rig: Rig, sensor: PhysicalSensor, seed: int = 0) -> None:
        self.rig, self.sensor, self._rng = rig, sensor, np.random.default_rng(seed)
        self.period_us = 1e6 / (rig.timing.rate_hz * (1 + sensor.rate_ppm * 1e-6))
        self.sweep_us = rig.timing.typical_sweep_us
        self._shape = height, width = rig.camera.height, rig.camera.width
        self._spot = Beam.of(rig, sensor, self.sweep_us)
        spread = np.exp(sensor.mismatch * self._rng.standard_normal((2, height * width), np.float32))
        self._thresholds = spread * np.array([[sensor.on_threshold], [sensor.off_threshold]], np.float32)
        grains = cv2.GaussianBlur(self._rng.standard_normal(self._shape, np.float32), (0, 0), _SPECKLE_PX)
        self._speckle = np.exp(sensor.speckle * grains.ravel() / grains.std())
        self._hot = self._rng.integers(0, height * width, sensor.hot_pixels)
        self._readout = Readout(sensor, height, self._rng)
        self._waiting, self._from_us = Events.empty(), 0.0
        self._started = False

    def look_at(self, scene: Sequence[Shape], start_s: float = 0.0) -> None:
        """`start_s` is the scene's own time, for shapes that move."""
        self._pulses, seen = find_flashes(
            self.rig, scene, self.sensor, self._speckle, start_s, self.period_us
        )
        self._white: Crossings | None = None
        self._shown: tuple[np.ndarray, Crossings] | None = None
        direct = Flashes(*(part[self._pulses.direct] for part in self._pulses))
        self.depth = np.full(self._shape, np.nan, np.float32)  # metres, where the spot's centre lands
        self.depth.flat[direct.pixel] = seen.depth.flat[direct.pixel]
        self.passage_us = seen.phase * self.sweep_us  # from laser-on to the spot's centre
        self.projector_pixel = seen.projector_pixel
        self.lead_us = self._typical_lead_us(direct)

    def period(
        self, laser_us: float, picture: np.ndarray | None = None, until_us: float | None = None
    ) -> Events:
        """The events up to `until_us`, by default the middle of the gap after the sweep at `laser_us`.

        `picture` is (projector height, projector width) in [0, 1]; None is white.
        """
        sensor = self.sensor
        if until_us is None:
            until_us = laser_us + sensor.latency_us + (self.sweep_us + self.period_us) / 2
        if not self._started:
            self._started, self._from_us = True, max(laser_us - 2000.0, 0.0)
        firings, span_us = self._firings(picture), (self._from_us, until_us)
        t_us = laser_us + firings.t_us.astype(float)
        # Brighter lamps leave less of the threshold for the laser to cross.
        lamps = sensor.flicker * np.cos(4e-6 * np.pi * sensor.mains_hz * t_us) * (firings.slope > 0)
        noise = self._rng.standard_normal((2, len(t_us)), np.float32)
        shift_us = (sensor.threshold_noise * noise[0] - lamps) / firings.slope
        t_us += shift_us.clip(-_LONGEST_SHIFT_US, _LONGEST_SHIFT_US) + sensor.jitter_us * noise[1]
        y, x = np.divmod(self._pulses.pixel[firings.pulse], self._shape[1])
        background = Sensor(strays=sensor.strays, hot_rate_hz=sensor.hot_rate_hz)
        events = Events.concatenate(
            [
                self._waiting,
                as_events(np.maximum(t_us + sensor.latency_us, laser_us), x, y, firings.slope > 0),
                noise_events(background, self._shape, self._hot, span_us, self._rng),
                self._flicker(*span_us),
            ]
        )
        events = events if sensor.off_events else events[events.on]
        events = events[np.argsort(events.t_us, kind="stable")]
        cut = np.searchsorted(events.t_us, until_us)
        self._waiting, self._from_us = events[cut:], until_us
        return self._readout.send(events[:cut])

    def _firings(self, picture: np.ndarray | None) -> Crossings:
        if picture is None or picture.min() == 1:
            self._white = self._white or self._fire(self._pulses, None)
            return self._white
        if self._shown is None or not np.array_equal(picture, self._shown[0]):
            self._shown = np.array(picture), self._fire(self._pulses, blurred_picture(picture, self._spot))
        return self._shown[1]

    def _fire(self, pulses: Flashes, picture: np.ndarray | None) -> Crossings:
        return fire(self.sensor, pulses, self._thresholds, self._spot, self.sweep_us, picture)

    def _typical_lead_us(self, direct: Flashes) -> float:
        """The median time from a pixel's first event to the spot's centre, away from the sweep's ends."""
        inner = np.flatnonzero(np.abs(direct.passage_us / self.sweep_us - 0.5) < 0.42)
        sample = Flashes(*(part[inner[:: len(inner) // 3000 + 1]] for part in direct))
        firings = self._fire(sample, None)
        pulse, first = np.unique(firings.pulse, return_index=True)
        return float(np.median(sample.passage_us[pulse] - firings.t_us[first])) if len(pulse) else 0.0

    def _flicker(self, from_us: float, until_us: float) -> Events:
        """Pixels whose threshold lies under the lamps' swing fire once as it rises, and once as it falls."""
        sensor = self.sensor
        swing, cycle_us = np.log((1 + sensor.flicker) / (1 - sensor.flicker)), 5e5 / sensor.mains_hz
        pixel = np.flatnonzero(self._thresholds[0] < swing)
        half_cycles = np.arange(2 * from_us // cycle_us - 1, 2 * until_us // cycle_us + 1)[:, None]
        threshold = self._thresholds[0, pixel] + self._rng.normal(
            0, sensor.threshold_noise, (len(half_cycles), len(pixel))
        )
        turn = np.arccos(np.clip(1 - 2 * threshold / max(swing, 1e-9), -1, 1)) / np.pi
        t_us = (half_cycles + turn) * cycle_us / 2 + sensor.latency_us
        half, which = np.nonzero((turn < 1) & (t_us >= from_us) & (t_us < until_us))
        y, x = np.divmod(pixel[which], self._shape[1])
        return as_events(t_us[half, which], x, y, half_cycles[half, 0] % 2 == 1)

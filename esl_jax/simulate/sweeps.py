"""A seeded stream of simulated scans, each with its events and its truth."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.simulate.render import Rendering, render
from esl_jax.simulate.sensor import Sensor, laser_events, noise_events
from esl_jax.simulate.shapes import Shape

_PHASE_MARGIN = 0.03  # jitter and second firings carry events past the sweep's ends
_DEFAULT_SENSOR = Sensor()


@dataclass(frozen=True)
class SimulatedScan:
    """One period of the projector. The chunks of successive scans form one stream in time order."""

    chunk: Chunk
    depth: np.ndarray  # (height, width) float32 metres, exact, NaN where the laser does not land
    start_us: float  # of the sweep as the camera sees it, latency included
    sweep_us: float

    def time_map(self, keep: str = "first") -> np.ndarray:
        """The (height, width) phase of each pixel's "first" or "last" ON event, in the true sweep."""
        events = self.chunk.events
        phase = ((events.t_us - self.start_us) / self.sweep_us).astype(np.float32)
        used = events.on & (np.abs(phase - 0.5) <= 0.5 + _PHASE_MARGIN)
        time_map = np.full(self.depth.shape, np.nan, np.float32)
        {"first": np.fmin, "last": np.fmax}[keep].at(time_map, (events.y[used], events.x[used]), phase[used])
        return time_map


def simulate_scans(
    rig: Rig,
    scene: Sequence[Shape],
    scans: int | None = 1,
    *,
    sensor: Sensor = _DEFAULT_SENSOR,
    seed: int = 0,
    start_us: float = 2000.0,
    drift_ppm: float = 0.0,
    triggers_per_scan: int = 0,
    pattern: Callable[[int], np.ndarray] | None = None,
) -> Iterator[SimulatedScan]:
    """Scan a scene at the rate and sweep length of `rig.timing`.

    Args:
        scans: how many; None never ends.
        start_us: when the laser begins its first sweep.
        drift_ppm: how much longer the period is than its nominal value.
        triggers_per_scan: evenly spaced pulses; the first rises as the laser starts.
        pattern: the scan's number to the projected image, (projector height, projector width) in [0, 1].
    """
    period_us = 1e6 / rig.timing.rate_hz * (1 + drift_ppm * 1e-6)
    sweep_us = rig.timing.typical_sweep_us
    if sweep_us > period_us:
        raise EslError(
            f"A sweep of {sweep_us:g} us does not fit into a period of {period_us:g} us. "
            "Lower the rate or the sweep."
        )
    rng, shape = np.random.default_rng(seed), (rig.camera.height, rig.camera.width)
    hot = rng.integers(0, shape[0] * shape[1], sensor.hot_pixels)
    moving = any(item.motion for item in scene)
    waiting, waiting_triggers, from_us = Events.empty(), Triggers.empty(), max(start_us - 2000.0, 0.0)
    for number in itertools.count() if scans is None else range(scans):
        laser_us = start_us + number * period_us
        if moving or number == 0:
            truth = render(rig, scene, number * period_us * 1e-6, sweep_us)
        brightness = (
            truth.brightness if pattern is None else truth.brightness * _projected(pattern(number), truth)
        )
        until_us = laser_us + sensor.latency_us + (sweep_us + period_us) / 2
        lit = laser_events(sensor, laser_us + truth.phase * sweep_us, brightness, rng)
        events = Events.concatenate(
            [waiting, lit, noise_events(sensor, shape, hot, (from_us, until_us), rng)]
        )
        events = events[np.argsort(events.t_us, kind="stable")]
        triggers = Triggers.concatenate([waiting_triggers, _pulses(laser_us, period_us, triggers_per_scan)])
        first, cut = np.searchsorted(events.t_us, [0, until_us])
        trigger_cut = np.searchsorted(triggers.t_us, until_us)
        waiting, waiting_triggers, from_us = events[cut:], triggers[trigger_cut:], until_us
        depth = np.where(brightness > 0, truth.depth, np.nan).astype(np.float32)
        chunk = Chunk(events[first:cut], triggers[:trigger_cut])
        yield SimulatedScan(chunk, depth, laser_us + sensor.latency_us, sweep_us)


def _projected(image: np.ndarray, truth: Rendering) -> np.ndarray:
    u, v = np.moveaxis(np.floor(np.nan_to_num(truth.projector_pixel) + 0.5).astype(int), -1, 0)
    return image[v, u]


def _pulses(start_us: float, period_us: float, count: int) -> Triggers:
    edges_us = start_us + np.linspace(0, period_us, 2 * count, endpoint=False)
    return Triggers(
        np.rint(edges_us).astype(np.int64), np.arange(2 * count) % 2 == 0, np.zeros(2 * count, np.uint8)
    )

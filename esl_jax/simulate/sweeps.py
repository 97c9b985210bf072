"""A seeded stream of simulated scans, each with its events and its truth."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.events import PHASE_MARGIN, Chunk, Triggers, fill_time_map
from esl_jax.simulate.physical.sensor import PhysicalSensor
from esl_jax.simulate.physical.stream import PhysicalCamera
from esl_jax.simulate.sensor import Sensor, SimpleCamera, projected
from esl_jax.simulate.shapes import Shape

_DEFAULT_SENSOR = Sensor()


@dataclass(frozen=True)
class SimulatedScan:
    """One period of the projector. The chunks of successive scans form one stream in time order."""

    chunk: Chunk
    depth: np.ndarray  # (height, width) float32 metres, exact, NaN where the laser does not land
    start_us: float  # when a typical pixel on the first line fires, latency included
    sweep_us: float
    burst: np.ndarray | None = (
        None  # (height, width): pixels under the spot at laser-on, whose times tell nothing
    )

    def time_map(self, keep: str = "first") -> np.ndarray:
        """The (height, width) phase of each pixel's "first" or "last" ON event, in the true sweep."""
        events = self.chunk.events
        phase = ((events.t_us - self.start_us) / self.sweep_us).astype(np.float32)
        used = events.on & (np.abs(phase - 0.5) <= 0.5 + PHASE_MARGIN)
        time_map = np.empty(self.depth.shape, np.float32)
        pixel = np.ravel_multi_index((events.y[used], events.x[used]), time_map.shape)
        fill_time_map(pixel, phase[used], time_map.ravel(), keep)
        return time_map if self.burst is None else np.where(self.burst, np.float32(np.nan), time_map)


def simulate_scans(
    rig: Rig,
    scene: Sequence[Shape],
    scans: int | None = 1,
    *,
    sensor: Sensor | PhysicalSensor = _DEFAULT_SENSOR,
    seed: int = 0,
    start_us: float = 2000.0,
    drift_ppm: float = 0.0,
    triggers_per_scan: int = 0,
    pattern: Callable[[int], np.ndarray] | None = None,
) -> Iterator[SimulatedScan]:
    """Scan a scene at the rate and sweep length of `rig.timing`.

    Args:
        scene: shapes in the camera's frame, such as those of `make_scene`.
        scans: how many; None never ends.
        sensor: a `PhysicalSensor`, or the simple `Sensor`, which is the default.
        seed: of the noise. The same seed gives the same events.
        start_us: when the laser begins its first sweep.
        drift_ppm: how much longer the period is than its nominal value.
        triggers_per_scan: evenly spaced pulses; the first rises as the laser starts.
        pattern: the scan's number to the projected image, (projector height, projector width) in [0, 1].
    """
    period_us = true_period_us(rig, sensor) * (1 + drift_ppm * 1e-6)
    sweep_us = rig.timing.typical_sweep_us
    if sweep_us > period_us:
        raise EslError(
            f"A sweep of {sweep_us:g} us does not fit into a period of {period_us:g} us. "
            "Lower the rate or the sweep."
        )
    camera = (
        PhysicalCamera(rig, sensor, seed)
        if isinstance(sensor, PhysicalSensor)
        else SimpleCamera(rig, sensor, seed)
    )
    pulse_period_us = period_us * (1 + getattr(sensor, "trigger_slip_ppm", 0.0) * 1e-6)
    moving, triggers = any(item.motion for item in scene), Triggers.empty()
    for number in itertools.count() if scans is None else range(scans):
        laser_us = start_us + number * period_us
        if moving or number == 0:
            camera.look_at(scene, number * period_us * 1e-6)
        picture = None if pattern is None else np.asarray(pattern(number))
        until_us = laser_us + sensor.latency_us + (sweep_us + period_us) / 2
        events = camera.period(laser_us, picture, until_us)
        pulses = _pulses(start_us + number * pulse_period_us, pulse_period_us, triggers_per_scan)
        triggers = Triggers.concatenate([triggers, pulses])
        cut = np.searchsorted(triggers.t_us, until_us)
        chunk, triggers = Chunk(events, triggers[:cut]), triggers[cut:]
        depth = camera.depth.copy()
        if picture is not None:
            depth[projected(picture, camera.projector_pixel) == 0] = np.nan
        burst = camera.passage_us < camera.lead_us if isinstance(camera, PhysicalCamera) else None
        yield SimulatedScan(chunk, depth, laser_us + sensor.latency_us - camera.lead_us, sweep_us, burst)


def true_period_us(rig: Rig, sensor: Sensor | PhysicalSensor) -> float:
    """The projector of the physical sensor runs a little off the rig's rate, as real ones do."""
    return 1e6 / (rig.timing.rate_hz * (1 + getattr(sensor, "rate_ppm", 0.0) * 1e-6))


def _pulses(start_us: float, period_us: float, count: int) -> Triggers:
    edges_us = start_us + np.linspace(0, period_us, 2 * count, endpoint=False)
    return Triggers(
        np.rint(edges_us).astype(np.int64), np.arange(2 * count) % 2 == 0, np.zeros(2 * count, np.uint8)
    )

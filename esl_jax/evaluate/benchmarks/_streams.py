"""A camera's words for the loop's benchmarks: the physical EVK4, with both polarities, as EVT3."""

import itertools
from pathlib import Path

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.device.sources.replay import cycle
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans
from esl_jax.simulate.sweeps import true_period_us

# Million events a second, by sensor: a Gen3's with OFF events, and a real EVK4's between its mean and peak.
RATES = {(640, 480): 12.0, (1280, 720): 22.0}
_RENDERED_SCANS = 12


def write_stream(path: Path, rig: Rig, million_per_s: float, laps: int) -> float:
    """Returns its length in microseconds. OFF events are thinned to give the rate; no ON event is."""
    sensor, rng = PhysicalSensor.evk4(), np.random.default_rng(0)
    scans = simulate_scans(rig, make_scene("still-life", rig), _RENDERED_SCANS + 1, sensor=sensor)
    whole = [scan.chunk.events for scan in scans][1:]  # only the first is not one period long
    lap_us = _RENDERED_SCANS * true_period_us(rig, sensor)
    on, every = sum(int(events.on.sum()) for events in whole), sum(map(len, whole))
    share = (million_per_s * lap_us - on) / (every - on)
    chunks = [Chunk(events[events.on | (rng.random(len(events)) < share)]) for events in whole]
    with RawWriter(path, rig.camera.width, rig.camera.height, "evt3") as writer:
        for chunk in itertools.islice(cycle(lambda: chunks, lap_us), laps * _RENDERED_SCANS):
            writer.write(chunk)
    return laps * lap_us

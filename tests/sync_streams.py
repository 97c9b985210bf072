"""Simulated streams for the tests of sync, and ways to spoil them."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from sample_rigs import small_rig

from esl_jax.core.timing import Timing
from esl_jax.device.sync import Sync
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.simulate import make_scene, simulate_scans

WIDTH, HEIGHT = 320, 240
NOTHING_KNOWN = Timing()


@dataclass(frozen=True)
class Stream:
    events: Events
    triggers: Triggers
    starts_us: np.ndarray
    sweep_us: float

    def keep(self, mask):
        return dataclasses.replace(self, events=self.events[mask])

    def plus(self, t_us, x, y):
        """With more ON events."""
        extra = Events(t_us.astype(np.int64), x.astype(np.uint16), y.astype(np.uint16), np.ones(len(x), bool))
        events = Events.concatenate([self.events, extra])
        return dataclasses.replace(self, events=events[np.argsort(events.t_us, kind="stable")])

    def retimed(self, warp, triggers_too=True):
        """With every time passed through a function."""
        events = dataclasses.replace(self.events, t_us=np.rint(warp(self.events.t_us)).astype(np.int64))
        pulses_us = np.rint(warp(self.triggers.t_us)).astype(np.int64) if triggers_too else self.triggers.t_us
        triggers = dataclasses.replace(self.triggers, t_us=pulses_us)
        return Stream(events, triggers, warp(self.starts_us), self.sweep_us)

    def chunks(self, size):
        for first in range(0, len(self.events), size):
            t_us = self.events.t_us
            from_us = t_us[first] if first else -np.inf
            until_us = t_us[first + size] if first + size < len(t_us) else np.inf
            pulses = (self.triggers.t_us >= from_us) & (self.triggers.t_us < until_us)
            yield Chunk(self.events[first : first + size], self.triggers[pulses])

    def sync(self, timing=NOTHING_KNOWN, size=50_000):
        sync = Sync(WIDTH, HEIGHT, timing)
        sweeps = [sweep for chunk in self.chunks(size) for sweep in sync.push(chunk)] + sync.finish()
        return sweeps, sync.status

    def scans_of(self, sweeps):
        return [int(np.abs(self.starts_us - sweep.start_us).argmin()) for sweep in sweeps]

    def error_us(self, sweeps):
        """The worst of all limits."""
        true_us = self.starts_us[self.scans_of(sweeps)][:, None] + [0, self.sweep_us]
        return np.abs([(sweep.start_us, sweep.end_us) for sweep in sweeps] - true_us).max()


def stream(scene="still-life", scans=10, rig=None, **options):
    rig = rig or small_rig()
    scene = make_scene(scene, rig) if isinstance(scene, str) else scene
    simulated = list(simulate_scans(rig, scene, scans, **{"drift_ppm": 80, **options}))
    return Stream(
        Events.concatenate([scan.chunk.events for scan in simulated]),
        Triggers.concatenate([scan.chunk.triggers for scan in simulated]),
        np.array([scan.start_us for scan in simulated]),
        simulated[0].sweep_us,
    )


def columns(lit):
    """A projected image from a function of the column."""
    return np.broadcast_to(np.asarray(lit(np.arange(1080)), float), (1920, 1080))


def rig_with_view(shift_px=0.0, zoom=1.0):
    """The small rig with the laser's picture moved across the sensor, or enlarged."""
    camera = small_rig().camera
    changes = {"cx": camera.cx + shift_px, "fx": camera.fx * zoom, "fy": camera.fy * zoom}
    return small_rig(camera=dataclasses.replace(camera, **changes))

"""Streams, scans and stand-ins for the tests of the scanning loop."""

import functools
import time

import numpy as np
from sample_rigs import small_rig

from esl_jax.core.scan import Scan
from esl_jax.device.live.loop import Step
from esl_jax.device.sources.base import Source
from esl_jax.device.sources.replay import cycle
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.formats.results.stream import END, StreamEncoder, TimedScan
from esl_jax.simulate import make_scene, simulate_scans

RIG = small_rig()
PERIOD_US = 1e6 / 60
INTRINSICS = {"width": 320, "height": 240, "fx": 280.0, "fy": 279.0, "cx": 161.0, "cy": 119.0}
INTRINSICS["distortion"] = RIG.camera.distortion.tolist()


@functools.cache
def simulated():
    """Six scans, each one period long."""
    return list(simulate_scans(RIG, make_scene("still-life", RIG), 7, triggers_per_scan=1))[1:]


def periods():
    """An endless stream, a chunk a period."""
    return cycle(lambda: [scan.chunk for scan in simulated()], 6 * PERIOD_US)


def start_error_us(t_us):
    """How far a time is from the nearest true start of a sweep."""
    return abs((t_us - simulated()[0].start_us + PERIOD_US / 2) % PERIOD_US - PERIOD_US / 2)


def write_raw(path, scans):
    with RawWriter(path, 320, 240) as writer:
        for _, chunk in zip(range(scans), periods(), strict=False):
            writer.write(chunk)
    return path


def phase_step(before=lambda: None):
    """A solver that needs no compiling: its depth is the time map."""

    def solve(sweep):
        before()
        time_map = sweep.time_map()
        return Scan(time_map, time_map, np.isfinite(time_map), np.zeros(time_map.shape, bool))

    return Step(solve, INTRINSICS, RIG.timing)


class Scripted(Source):
    """A live source whose lag is what the test says, however busy the machine is."""

    name, width, height, lag_s = "the script", 320, 240, 0.0

    def __init__(self, script):
        self._chunks = script(self)

    def read(self):
        return next(self._chunks, None)

    def host_time(self, t_us):
        return time.monotonic() - self.lag_s

    def close(self):
        pass


def random_scan(number, shape=(5, 7)):
    rng = np.random.default_rng(number)
    valid = rng.random(shape) < 0.6
    depth, sigma = np.where(valid, rng.uniform(0.2, 5, (2, *shape)), np.nan).astype(np.float32)
    intrinsics = INTRINSICS | {"width": shape[1], "height": shape[0]}
    filled = valid & (rng.random(shape) < 0.3)
    t_us = 10**11 + 1 + 16667 * number  # more than a day into a run
    return TimedScan(depth, sigma, valid, filled, number, t_us, 13000.25, 1.7e9 + number, 4.5, intrinsics)


def stream_bytes(scans):
    encoder = StreamEncoder(scans[0].intrinsics, scans[0].setup)
    return encoder.header + b"".join(map(encoder.encode, scans)) + END


def assert_same_scans(found, expected):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_equal(vars(ours), vars(theirs))


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result

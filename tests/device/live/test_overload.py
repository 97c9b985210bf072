"""A host that is slower than its camera. Time passes only as the test says, so the machine plays no part."""

import collections
import itertools
from types import SimpleNamespace

import fake_hal
import numpy as np
import pytest
from camera_words import as_words
from live_streams import PERIOD_US, RIG, periods, simulated, start_error_us

from esl_jax import EslWarning
from esl_jax.device.live import intake
from esl_jax.device.outputs.recorder import Recorder
from esl_jax.device.sources import camera, metavision
from esl_jax.device.sources.base import Source
from esl_jax.device.sources.opening import open_source
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.evt3 import Evt3Decoder

SCANS = 420
EVENTS_PER_S = 60 * np.mean([len(scan.chunk.events) for scan in simulated()])


@pytest.fixture(scope="module")
def stream():
    """Buffers of words, their events, and the time at which the camera has filled each."""
    buffers, decoder = as_words(itertools.islice(periods(), SCANS), sizes=(32768,)), Evt3Decoder()
    chunks = [decoder.decode(buffer) for buffer in buffers]
    return buffers, chunks, np.array([chunk.events.t_us[-1] * 1e-6 for chunk in chunks])


class Host:
    """Its clock runs only while it decodes or sleeps. The camera's queue has no bound, as in the SDK."""

    def __init__(self, monkeypatch, slowness):
        self.now_s, self.decoded, self.longest_queue_s, self._slowness = 0.0, 0, 0.0, slowness
        for module in (intake, camera, metavision):
            monkeypatch.setattr(
                module, "time", SimpleNamespace(monotonic=lambda: self.now_s, sleep=self.sleep)
            )
        monkeypatch.setattr(intake, "_WAITING_SWEEPS", SCANS)

    def sleep(self, seconds):
        self.now_s += seconds

    def charge(self, chunk):
        self.decoded += len(chunk.events)
        self.now_s += self._slowness * len(chunk.events) / EVENTS_PER_S
        return chunk

    def queue(self, buffers, filled_s):
        for buffer, due_s in zip(buffers, filled_s, strict=True):
            while self.now_s < due_s:
                yield None
            self.longest_queue_s = max(self.longest_queue_s, self.now_s - due_s)
            yield buffer


def capture(source, taps=()):
    """The capture thread's work, done on this one, until the camera has no more."""
    taken, read, states = intake.Intake(source, RIG.timing, list(taps)), source.read, []

    def read_until_gone():
        states.append(taken.overloaded)
        return read() if source.connected else None

    source.read = read_until_gone
    with pytest.warns(EslWarning) as caught:
        taken.thread.run()
    assert taken.error is None
    messages = [str(warning.message) for warning in caught if "is gone" not in str(warning.message)]
    return taken, list(iter(taken.sweeps.get, None)), messages, states


def assert_whole_and_counted(taken, captured):
    numbers = [one.number for one in captured]
    assert max(start_error_us(one.sweep.start_us) for one in captured) < 10
    assert min(len(one.sweep.pixel) for one in captured) > 0.97 * simulated()[0].chunk.events.on.sum()
    starts_us = np.array([one.sweep.start_us for one in captured])
    assert numbers == np.rint((starts_us - starts_us[0]) / PERIOD_US).tolist()
    assert numbers[-1] + 1 <= len(captured) + taken.dropped <= SCANS + 60 and taken.faulty_scans == 0


@pytest.mark.parametrize(("slowness", "least_share"), [(1.3, 0.9), (3, 0.8), (8, 0.6)])
def test_a_slow_host_decodes_little_more_than_the_scans_that_it_gives(
    plug, monkeypatch, stream, tmp_path, slowness, least_share
):
    host, decode = Host(monkeypatch, slowness), Evt3Decoder.decode
    monkeypatch.setattr(Evt3Decoder, "decode", lambda self, data: host.charge(decode(self, data)))
    plug.append(fake_hal.Device(host.queue(stream[0], stream[2])))
    with open_source("camera") as source, Recorder(tmp_path / "a.raw", source) as recorder:
        taken, captured, messages, states = capture(source, [recorder.write])
    assert_whole_and_counted(taken, captured)
    assert len(captured) >= least_share * SCANS / slowness
    assert len(captured) >= least_share * host.decoded / (EVENTS_PER_S / 60)
    assert host.longest_queue_s < 1.2 and host.now_s < SCANS / 60 + 0.3
    late = [one.number for one in captured if one.number > SCANS - 120]
    assert max(np.diff([*late, SCANS])) <= 3 * slowness + 8  # so latency has settled too
    assert len(messages) == 1 and "whole scans are dropped. Lower the rate with --roi" in messages[0]
    assert all(states[-len(states) // 3 :])
    assert taken.events * 1e6 / taken.span_us == pytest.approx(EVENTS_PER_S, rel=0.15)
    assert b"".join(stream[0][:-1]) in (tmp_path / "a.raw").read_bytes()


def test_a_host_that_keeps_up_drops_nothing(plug, monkeypatch, stream):
    host, decode = Host(monkeypatch, 0.9), Evt3Decoder.decode
    monkeypatch.setattr(Evt3Decoder, "decode", lambda self, data: host.charge(decode(self, data)))
    plug.append(fake_hal.Device(host.queue(stream[0][:600], stream[2][:600])))
    with open_source("camera") as source:
        taken, captured, messages, states = capture(source)
    assert len(captured) > 60 and (taken.dropped, messages, any(states)) == (0, [], False)


def test_a_driver_that_decodes_for_us_is_spared_too(plug, monkeypatch, stream):
    host = Host(monkeypatch, 2)
    plug.append(device := fake_hal.Device(host.queue(*stream[1:]), encoding="EVT4"))
    device._decoded = host.charge
    with open_source("camera") as source:
        taken, captured, *_ = capture(source)
    assert_whole_and_counted(taken, captured)
    assert len(captured) > 0.8 * SCANS / 2 and host.longest_queue_s < 1.2


def test_overload_without_a_projector_is_named_and_bounded(plug, monkeypatch, stream):
    host, rng = Host(monkeypatch, 2), np.random.default_rng(0)

    def noise(chunk):
        count, t_us = len(chunk.events), chunk.events.t_us
        x, y = rng.integers(0, 240, (2, count), np.uint16)
        return Chunk(type(chunk.events)(np.linspace(t_us[0], t_us[-1], count).astype(np.int64), x, y, x < 20))

    plug.append(device := fake_hal.Device(host.queue(*stream[1:]), encoding="EVT4"))
    device._decoded = lambda chunk: host.charge(noise(chunk))
    with open_source("camera") as source:
        taken, captured, messages, states = capture(source)
    assert not captured and taken.dropped > 100 and states[-1] and host.longest_queue_s < 1.2
    assert "whole scans are dropped" in messages[0]


def test_a_source_that_cannot_skip_still_gives_scans(monkeypatch, stream):
    host, waiting = Host(monkeypatch, 1.5), collections.deque(stream[1])

    class Slow(Source):
        name, width, height = "a camera of the user's", 320, 240

        def read(self):
            return host.charge(waiting.popleft()) if waiting else None

        def host_time(self, t_us):
            return t_us * 1e-6

        def close(self):
            pass

    taken, captured, *_ = capture(Slow())
    assert_whole_and_counted(taken, captured)
    assert max(np.diff([*(one.number for one in captured), SCANS])) < 90

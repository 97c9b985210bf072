"""Every compiled loop against its NumPy twin, which must give the very same result."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from camera_words import events_of
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from live_streams import RIG

from esl_jax import Chunk, EslError, Events, Triggers, _compiled
from esl_jax.device import Sweep, Sync, find_sweeps
from esl_jax.device.sources.link import DECODERS
from esl_jax.device.sync.light.pixels import Grid
from esl_jax.formats import open_events
from esl_jax.simulate import PhysicalSensor, Sensor, make_scene, simulate_scans


@pytest.fixture
def assert_twins(monkeypatch):
    """Run some work both ways. It gives the names of the loops that did the work."""
    pytest.importorskip("numba")
    assert _compiled.enable()
    ran = set()

    def noting(function):
        def noted(*arguments):
            result = function(*arguments)
            ran.add(function.__name__)
            return result

        return noted

    for loop in _compiled.Loop.all:
        monkeypatch.setattr(loop, "_compiled", noting(loop.compile()))

    def compare(work):
        ran.clear()
        monkeypatch.setattr(_compiled._State, "enabled", False)
        plain = work()
        assert not ran
        monkeypatch.setattr(_compiled._State, "enabled", True)
        np.testing.assert_equal(work(), plain)
        return ran

    return compare


def fields(chunks):
    triggers = Triggers.concatenate([chunk.triggers for chunk in chunks])
    return [
        (array.dtype.str, array) for part in (events_of(chunks), triggers) for array in vars(part).values()
    ]


@settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(list(DECODERS)), st.integers(0, 2**32), st.integers(1, 9000))
def test_any_words_decode_alike_however_they_are_cut(assert_twins, encoding, seed, piece):
    rng = np.random.default_rng(seed)
    bits = 12 if encoding == "evt3" else 28
    kinds = rng.choice(16, 3000, p=rng.dirichlet(np.full(16, 0.3)))
    kinds[rng.integers(50)] = 8
    data = (kinds << bits | rng.integers(0, 1 << bits, 3000)).astype(f"<u{(bits + 4) // 8}").tobytes()

    def decode():
        decoder = DECODERS[encoding]()
        chunks = [decoder.decode(data[at : at + piece + 40]) for at in range(0, len(data), piece + 40)]
        return fields(chunks), decoder.skipped_words, decoder.clock_us

    assert assert_twins(decode) == {encoding[:4]}


@pytest.mark.parametrize("name", ["gen3_evt2", "gen4_evt3", "evt3_triggers"])
def test_real_recordings_decode_alike(assert_twins, data, name):
    assert assert_twins(lambda: fields(list(open_events(data / f"events/{name}.raw").chunks())))


@pytest.mark.parametrize("sensor", [Sensor(), PhysicalSensor.evk4()], ids=["simple", "physical"])
def test_sync_gives_the_same_sweeps_and_faults(assert_twins, sensor):
    chunks = [scan.chunk for scan in simulate_scans(RIG, make_scene("still-life", RIG), 14, sensor=sensor)]
    events = chunks[10].events
    chunks[10] = Chunk(events[(events.y < 100) | (events.y > 131)])
    chunks[12].events.t_us[5000] += 50_000

    def sweeps():
        with warnings.catch_warnings(action="ignore"):
            found = list(find_sweeps(chunks, 320, 240))
        assert len(found) == 14 and found[10].faults
        return [(vars(sweep), sweep.time_map()) for sweep in found]

    of_sync = {loop._function.__name__ for loop in _compiled.Loop.all} - {"evt2", "evt3"}
    assert assert_twins(sweeps) == of_sync


@pytest.mark.parametrize("in_order", [True, False])
def test_each_pixel_has_one_first_event_even_if_it_fires_twice_at_once(assert_twins, in_order):
    rng, grid = np.random.default_rng(0), Grid(40, 30)
    t_us, pixel = rng.integers(0, 40, 9000).astype(np.float32), rng.integers(0, 1200, 9000, np.int32)
    t_us = np.sort(t_us) if in_order else t_us
    earliest = {at: t for t, at in sorted(zip(t_us, pixel, strict=True), reverse=True) if 7 <= t < 30}
    expected = sorted((t, at) for at, t in earliest.items() if t >= 10)

    def firsts():
        found = grid.firsts(t_us, pixel, 10, 30, quiet_us=3)
        assert sorted(zip(*found, strict=True)) == expected and np.isinf(grid._earliest).all()
        return found

    assert assert_twins(firsts) == {"firsts_between"}


def test_arrays_that_a_loop_cannot_take_go_to_its_twin(assert_twins):
    pixel, phase = np.array([5, 0, 5, -1]), np.array([0.5, 0.25, 0.125, 1.0])
    assert not assert_twins(Sweep(0, 0, 1, pixel, phase, 3, 3).time_map)
    assert assert_twins(Sweep(0, 0, 1, pixel.astype(np.int32), phase.astype(np.float32), 3, 3).time_map)
    with pytest.raises(IndexError):
        Sweep(0, 0, 1, np.array([9], np.int32), np.zeros(1, np.float32), 3, 3).time_map()
    with pytest.raises(EslError, match="negative"):
        Sync(3, 3).push(Chunk(Events(pixel, pixel % 3, np.minimum(pixel, 2), pixel > 0)))


@pytest.mark.parametrize(("numba", "warning"), [("None", ""), ("object()", "numba does not work")])
def test_the_twins_do_the_work_without_numba(numba, warning):
    program = f"""
import sys
sys.modules["numba"] = {numba}
from esl_jax import _compiled
from esl_jax.formats.events.prophesee.evt3 import Evt3Decoder
assert not _compiled.enable() and Evt3Decoder().decode(b"\\0\\x80\\7\\0\\3\\x28").events.y.tolist() == [7]
"""
    said = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stderr
    assert warning in said if warning else not said

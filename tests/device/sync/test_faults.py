"""Damaged streams: what sync survives, what it reports, and what it must not take for damage."""

import dataclasses
import functools
import itertools
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from sample_rigs import small_rig
from sync_streams import HEIGHT, WIDTH, stream

from esl_jax import EslWarning, Lens
from esl_jax.device.sources import camera, metavision
from esl_jax.device.sources.link import CameraSettings
from esl_jax.device.sources.replay import Replay, cycle
from esl_jax.device.sync import Sync, find_sweeps
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats import open_events
from esl_jax.simulate import Box, Motion, PhysicalSensor, Plane, Sensor

SENSORS = {"simple": Sensor(), "ideal": Sensor.ideal(), "gen3": PhysicalSensor.gen3()}


@functools.cache
def sound(sensor="simple", pulses=0):
    return stream(scans=12, sensor=SENSORS[sensor], triggers_per_scan=pulses)


def listen(simulated, size=50_000):
    """The sweeps, the status and the warnings. All pulses come first, as they may from a file."""
    sync, events = Sync(WIDTH, HEIGHT), simulated.events
    with warnings.catch_warnings(record=True, action="always") as caught:
        sweeps = sync.push(Chunk(Events.empty(), simulated.triggers))
        for first in range(0, len(events), size):
            sweeps += sync.push(Chunk(events[first : first + size]))
        sweeps += sync.finish()
    return sweeps, sync.status, [str(warning.message) for warning in caught]


def faults(sweeps):
    return {sweep.number: " ".join(sweep.faults) for sweep in sweeps if sweep.faults}


def assert_same(found, expected):
    assert len(found) == len(expected) > 0
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_equal(vars(ours), vars(theirs))


def with_strays(simulated, at, by_us):
    """Copies of the events at these indices are put before them, with their times moved."""
    events, at = simulated.events, np.asarray(at)
    values = (events.t_us[at] + by_us, events.x[at], events.y[at], events.on[at])
    columns = (np.insert(old, at, new) for old, new in zip(vars(events).values(), values, strict=True))
    return dataclasses.replace(simulated, events=Events(*columns))


def within(simulated, scan, from_us, until_us):
    since_us = simulated.events.t_us - simulated.starts_us[scan]
    return (since_us >= from_us) & (since_us < until_us)


@pytest.mark.parametrize("run", [1, 7, 600])
@pytest.mark.parametrize("by_us", [10**12, 2 * 10**6, 20_000, 1500, -5000, -(10**9), "any"])
def test_strays_are_dropped_and_counted_and_change_nothing(by_us, run):
    rng = np.random.default_rng(run)
    at = np.repeat(np.arange(9000, len(sound().events) - 9000, 23_456), run)
    if by_us == "any":
        by_us = (rng.choice([-1, 1], len(at)) * 10 ** rng.uniform(4, 12, len(at))).astype(np.int64)
    sweeps, status, said = listen(with_strays(sound(), at, by_us))
    assert_same(sweeps, listen(sound())[0])
    assert status.stray_events == len(at) and status.faulty_scans == 0
    assert len(said) <= 2 and said[-1].startswith(f"{len(at)} events with stray timestamps were dropped")


@pytest.mark.parametrize("run", [1, 5])
@pytest.mark.parametrize("by_us", [10**10, 8000, -(10**10)])
def test_the_very_first_events_may_be_stray(by_us, run):
    sweeps, status, _ = listen(with_strays(sound(), [0] * run, by_us))
    assert_same(sweeps, listen(sound())[0])
    assert status.stray_events == run


@pytest.mark.parametrize("by_us", [10**10, -(10**10)])
def test_a_stray_last_event_does_not_complete_a_sweep(by_us):
    cut = sound().keep(sound().events.t_us < sound().starts_us[9] + 6000)
    cut.events.t_us[-1] += by_us
    sweeps, status, _ = listen(cut)
    assert (len(sweeps), status.stray_events) == (9, 1)


def test_a_restart_and_a_silence_are_no_strays_and_lose_no_pulse():
    first, later = sound(pulses=1), sound(pulses=1).retimed(lambda t_us: t_us + 10**8)
    events = Events.concatenate([first.events, later.events, first.events])
    triggers = Triggers.concatenate([first.triggers, later.triggers, first.triggers])
    sweeps, status, said = listen(dataclasses.replace(first, events=events, triggers=triggers))
    assert (len(sweeps), status.stray_events, status.faulty_scans, status.trigger) == (36, 0, 0, "locked")
    assert len(said) == 1 and "backwards" in said[0]


def test_a_stream_in_constant_disorder_keeps_its_events():
    events = sound().events
    order = np.argsort(events.t_us + np.random.default_rng(0).uniform(0, 900, len(events)))
    sweeps, status, _ = listen(sound().keep(order))
    assert len(sweeps) == 12 and status.stray_events < 0.002 * len(events)


def test_chunking_changes_nothing_in_a_stream_with_every_fault():
    simulated, rng = sound(pulses=10), np.random.default_rng(0)
    band = within(simulated, 3, 0, 14_000) & (simulated.events.y // 16 == 6)
    simulated = simulated.keep(~band & ~within(simulated, 8, 4000, 5000))
    at = np.sort(rng.integers(0, len(simulated.events), 60)).repeat(rng.integers(1, 9, 60))
    by_us = (rng.choice([-1, 1], len(at)) * 10 ** rng.uniform(2, 9, len(at))).astype(np.int64)
    simulated = with_strays(simulated, at, by_us)
    pulses = simulated.triggers
    simulated = dataclasses.replace(simulated, triggers=pulses[np.arange(len(pulses)) != 204])
    expected, *told = listen(simulated, 10**7)
    assert list(faults(expected)) == [3, 8, 10]
    for size in (331, 2049):
        sweeps, *also_told = listen(simulated, size)
        assert_same(sweeps, expected)
        assert also_told == told


@pytest.mark.parametrize("step_us", [100, 122.07, 125, 1000 / 6, 250])
def test_a_coarse_clock_is_named_and_biases_nothing(step_us):
    coarse = sound(pulses=1).retimed(lambda t_us: np.floor(t_us / step_us) * step_us)
    sweeps, status, said = listen(coarse)
    assert len(sweeps) == 12 and not faults(sweeps)
    assert len(said) == 1 and f"steps of {step_us:.4g} us" in said[0] and "trigger" in said[0]
    assert status.clock_step_us == pytest.approx(step_us, abs=0.05)
    assert 1e6 / status.rate_hz == pytest.approx(16_668, abs=1)
    assert sound().error_us(sweeps) < 25
    # The dither that sync needs must not reach the depth.
    noise_us = 13_000 * np.nanstd(sweeps[8].time_map() - listen(sound())[0][8].time_map())
    assert noise_us < 1.1 * step_us / 12**0.5


@pytest.mark.parametrize("sensor", ["simple", "gen3"])
@pytest.mark.parametrize(
    ("scan", "from_us", "until_us"), [(0, 3000, 3200), (8, 6000, 8000), (8, -900, 1500), (11, 11_000, 13_800)]
)
def test_a_hole_in_time_is_reported(sensor, scan, from_us, until_us):
    simulated = sound(sensor)
    sweeps, status, said = listen(simulated.keep(~within(simulated, scan, from_us, until_us)))
    assert len(sweeps) == 12 and list(faults(sweeps)) == [scan] and status.faulty_scans == 1
    assert any(message.startswith(f"Scan {scan} lost packets") for message in said)
    words = sweeps[scan].faults[0].split()
    told_us = [1000 * float(words[words.index(word) + 1]) for word in ("from", "to")]
    np.testing.assert_allclose(told_us, np.clip([from_us, until_us], 0, 13_000), atol=250)


@pytest.mark.parametrize("scan", [2, 8])
def test_a_hole_that_swallows_scans_is_reported(scan):
    sweeps, _, said = listen(sound().keep(~within(sound(), scan, -1500, 31_500)))
    assert faults(sweeps) == {scan + 2: "follows a hole of 2 whole scans"}
    assert f"Scan {scan + 2} ({scan} without dark periods)" in said[0]


def test_a_hole_shows_under_a_coarse_clock():
    holed = sound().keep(~within(sound(), 8, 4000, 9000))
    assert list(faults(listen(holed.retimed(lambda t_us: t_us // 125 * 125))[0])) == [8]


def test_skipped_events_can_be_excused():
    events, sync = sound().events, Sync(WIDTH, HEIGHT)
    first, last = np.flatnonzero(within(sound(), 8, 4000, 22_000))[[0, -1]]
    sync.push(Chunk(events[:first]))
    sync.excuse(events.t_us[last])
    assert len(sync.push(Chunk(events[last:])) + sync.finish()) == 4 and sync.status.faulty_scans == 0


@pytest.mark.parametrize("sensor", ["simple", "gen3"])
@pytest.mark.parametrize(
    ("rows", "scan", "from_us", "until_us", "scans"),
    [
        ((96, 127), 0, -900, 15_000, [0]),
        ((150, 150), 9, -900, 15_000, [9]),
        ((64, 79), 7, 4000, 9000, [7]),
        ((120, 179), 4, 6000, 55_000, [4, 5, 6, 7]),
    ],
)
def test_lost_rows_are_reported(sensor, rows, scan, from_us, until_us, scans):
    simulated = sound(sensor)
    band = (simulated.events.y >= rows[0]) & (simulated.events.y <= rows[1])
    sweeps, status, _ = listen(simulated.keep(~(band & within(simulated, scan, from_us, until_us))))
    assert len(sweeps) == 12 and list(faults(sweeps)) == scans and status.faulty_scans == len(scans)
    assert all(f"rows {rows[0]} to {rows[1]} " in told for told in faults(sweeps).values())


def test_rows_lost_from_a_moving_scene_are_reported():
    simulated = stream("fan", 8, sensor=Sensor())
    lost = within(simulated, 6, -900, 15_000) & (simulated.events.y // 32 == 3)
    assert list(faults(listen(simulated.keep(~lost))[0])) == [6]


@pytest.mark.parametrize("per_scan", [1, 10])
def test_missing_and_extra_pulses_are_reported(per_scan):
    simulated = sound(pulses=per_scan)
    t_us = simulated.triggers.t_us[simulated.triggers.rising]
    extra_us = [t_us[4 * per_scan] + 700, t_us[10 * per_scan] + 20]  # a glitch, and a bounce
    t_us = np.sort(np.append(np.delete(t_us, [2 * per_scan, 8 * per_scan]), extra_us))
    t_us[t_us.searchsorted(simulated.starts_us[7] - 200)] += 10**9  # a stray one is not in its place
    pulses = Triggers(t_us, np.ones(len(t_us), bool), np.zeros(len(t_us), np.uint8))
    sweeps, status, said = listen(dataclasses.replace(simulated, triggers=pulses))
    lacks, has = "lacks 1 trigger pulse", "has 1 extra trigger pulse"
    assert faults(sweeps) == {2: lacks, 4: has, 7: lacks, 8: lacks, 10: has}
    assert status.trigger == "locked" and simulated.error_us(sweeps) < 15
    assert any(message.startswith("Scans 7-8 missed trigger pulses") for message in said)
    assert any(message.startswith("Scans 2, 7-8 missed") for message in status.doubts)


def test_a_trigger_that_slips_is_judged_by_its_own_rhythm():
    t_us = np.rint(np.arange(120) * 1e6 / 599 + 2000).astype(np.int64)
    pulses = Triggers(np.delete(t_us, 93), np.ones(119, bool), np.zeros(119, np.uint8))
    sweeps, status, _ = listen(dataclasses.replace(sound(), triggers=pulses))
    assert status.trigger == "drifting" and faults(sweeps) == {9: "lacks 1 trigger pulse"}


def test_a_long_run_is_not_flooded_and_an_early_end_hides_nothing():
    holed = sound().keep(~within(sound(), 3, 4000, 5000) & ~within(sound(), 9, 4000, 5000))
    lap = holed.events[holed.events.on & (holed.events.t_us < 12 * 16_668)]
    with pytest.warns(EslWarning) as caught:
        sweeps = find_sweeps(cycle(lambda: [Chunk(lap)], 12 * 16_668), WIDTH, HEIGHT)
        assert len(faults(itertools.islice(sweeps, 300))) == 50
        sweeps.close()
    assert len(caught) == 5 and "279, 285 and 2 more lost packets" in str(caught[-1].message)


def changing(number):
    """White between stripes of both directions and black boxes."""
    rng, (v, u) = np.random.default_rng(number), np.ogrid[:1920, :1080]
    rows = (v < (top := rng.integers(200, 1400))) | (v > top + rng.integers(20, 400))
    columns = (u < (left := rng.integers(50, 700))) | (u > left + rng.integers(20, 300))
    images = [v >> 9 & 1, v >> 6 & 1, u >> 8 & 1, u >> 4 & 1, rows, columns, rows | columns, rows | columns]
    return np.ones((1920, 1080)) * (images[number // 2 % 8] if number > 6 and number % 2 else 1)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("level", [False, True], ids=["tilted", "level"])
def test_changing_pictures_are_no_faults(sensor, level):
    rig = small_rig()
    if level:  # the picture's rows fall exactly on the sensor's
        lenses = Lens(320, 240, 280.0, 280.0, 130.0, 119.0), Lens(1080, 1920, 2400.0, 2400.0, 540.0, 960.0)
        rig = small_rig(camera=lenses[0], projector=lenses[1], R=np.eye(3), T=np.array([-0.1, 0, 0]))
    sweeps = listen(stream("wall", 23, rig, sensor=SENSORS[sensor], pattern=changing))[0]
    assert len(sweeps) == 23 and not faults(sweeps)


def test_a_level_bar_that_falls_is_no_fault():
    bar = Box(centre=(0, -0.1, 0.7), size=(2, 0.08, 0.02), albedo=0.0, motion=Motion(velocity=(0, 1.5, 0)))
    sweeps = listen(stream([Plane(centre=(0, 0, 1.2)), bar], 8, sensor=Sensor()))[0]
    assert len(sweeps) == 8 and not faults(sweeps)


@pytest.mark.parametrize("folder", ["steps", "physical", "book_duck"])
def test_the_shared_recordings_are_sound(data, folder):
    paths = sorted((data / folder).glob("*.raw"))
    assert paths
    for path in paths:
        sync = Sync(640, 480)
        with warnings.catch_warnings(action="ignore", category=EslWarning):
            for chunk in open_events(path).chunks():
                sync.push(chunk)
            sync.finish()
        status = sync.status
        assert status.scans >= 8
        assert (status.faulty_scans, status.stray_events, status.clock_step_us) == (0, 0, None)


@pytest.mark.parametrize("by_us", [1_500_000, -1_500_000])
def test_a_replay_is_not_paced_by_strays(by_us):
    events = sound().events[:90_000]
    t_us = events.t_us.copy()
    t_us[[0, 29_999, 60_000]] += by_us  # at the ends of chunks
    t_us[44_000:45_500] += by_us
    chunks = [Chunk(dataclasses.replace(events, t_us=t_us)[i : i + 30_000]) for i in (0, 30_000, 60_000)]
    given, origins_s = [], []
    with Replay(chunks, WIDTH, HEIGHT, "x") as source:
        for chunk in source.chunks():
            given += chunk.events.t_us.tolist()
            if given:
                assert source.host_time(events.t_us[len(given) - 1]) <= time.monotonic() + 0.001
                origins_s.append(source.host_time(0) - source.waited_s)
    assert given == t_us.tolist() and np.ptp(origins_s) < 1e-6


@pytest.mark.parametrize("run", [1, 50])
def test_a_cameras_clock_is_not_set_by_strays(monkeypatch, run):
    link = SimpleNamespace(serial="1", width=WIDTH, height=HEIGHT, overflows=0, encoding=None, drained=True)
    clock = SimpleNamespace(s=0.0)
    monkeypatch.setattr(metavision, "connect", lambda _: link)
    monkeypatch.setattr(camera, "time", SimpleNamespace(monotonic=lambda: clock.s))
    source = camera.Camera(CameraSettings(None, None, None, False), "metavision")
    for number in range(8):
        clock.s, t_us = 100 + 0.01 * number, np.full(100, 10_000 * number)
        t_us[-run:] += 300_000 * (number == 3)
        link.poll = lambda t_us=t_us: Chunk(dataclasses.replace(sound().events[:100], t_us=t_us))
        source.read()
        assert source.host_time(10_000 * number) == pytest.approx(clock.s, abs=1e-4)

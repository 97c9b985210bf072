"""Sync on simulated streams. The small camera sees a new column every 108 us, so its limits hold to 15 us."""

import dataclasses
import functools
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from sample_rigs import full_rig, small_rig
from sync_streams import HEIGHT, WIDTH, Stream, columns, rig_with_view, stream

from esl_jax.core.geometry.rig import Raster
from esl_jax.core.timing import Timing
from esl_jax.device.sync import Sync, find_sweeps
from esl_jax.device.sync.light.edges import END, START
from esl_jax.device.sync.lock.landmark import Landmark
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.recording import open_events
from esl_jax.simulate import Motion, Plane, Sensor, make_scene, simulate_scans

CLOSE_US = 15
LENGTH = Timing(sweep_us=13000.0)
LATENCY = Timing(trigger_latency_us=120.0)
BOTH = Timing(sweep_us=13000.0, trigger_latency_us=120.0)
WHITE = columns(lambda c: c >= 0)


@functools.cache
def plain(scans=10, triggers=0):
    return stream(scans=scans, triggers_per_scan=triggers)


def check(simulated, timing=None, scans=None, within_us=CLOSE_US):
    sweeps, status = simulated.sync(timing or Timing())
    scans = list(range(len(simulated.starts_us)) if scans is None else scans)
    assert simulated.scans_of(sweeps) == scans
    assert [sweep.number for sweep in sweeps] == [scan - scans[0] for scan in scans]
    assert simulated.error_us(sweeps) < within_us
    return status


def test_the_independent_recording_with_nothing_known(data):
    sweeps = list(find_sweeps(open_events(data / "steps/recording.raw").chunks(), 640, 480))
    true_us = 2500 + np.arange(8) * 1e6 / 60 * (1 + 80e-6)
    np.testing.assert_allclose([sweep.start_us for sweep in sweeps], true_us, rtol=0, atol=5)
    np.testing.assert_allclose([sweep.end_us for sweep in sweeps], true_us + 13000, rtol=0, atol=5)


@pytest.mark.parametrize("scene", ["still-life", "floor"])
def test_limits_within_5_us_at_full_size(scene):
    scans = list(simulate_scans(full_rig(), make_scene(scene, full_rig()), 7, drift_ppm=-150))
    sweeps = list(find_sweeps((scan.chunk for scan in scans), 640, 480))
    for sweep, scan in zip(sweeps, scans, strict=True):
        assert sweep.start_us == pytest.approx(scan.start_us, abs=5)
        assert sweep.end_us == pytest.approx(scan.start_us + 13000, abs=5)
        found, true = sweep.time_map(), scan.time_map()
        assert np.mean(np.isnan(found) != np.isnan(true)) < 1e-4
        assert np.nanquantile(np.abs(found - true), 0.999) < 5 / 13000
        assert sweep.phase.min() < 0 and sweep.phase.max() > 1


@pytest.mark.parametrize("scans", [1, 2, 3])
def test_short_recordings(scans):
    check(plain(scans))


@pytest.mark.parametrize(
    ("rate_hz", "duty"), [(20, 0.8), (50, 0.76), (59.94, 0.96), (120, 0.85), (240, 0.75)]
)
def test_other_rates_and_duties_need_no_flag(rate_hz, duty):
    simulated = stream(scans=8, rig=small_rig(timing=Timing(rate_hz, duty * 1e6 / rate_hz)), drift_ppm=0)
    status = check(simulated, within_us=CLOSE_US * simulated.sweep_us / 13000)
    assert status.rate_hz == pytest.approx(rate_hz, rel=1e-4)
    assert status.duty == pytest.approx(duty, abs=2e-3)


@pytest.mark.parametrize(
    "sensor",
    [
        Sensor.ideal(),
        Sensor(jitter_us=100),
        Sensor(row_jitter_us=30),
        Sensor(strays=0.1, hot_pixels=100),
        Sensor(second_firing=0.9, second_delay_us=500, second_spread_us=200),
        Sensor(dropout=0.5),
    ],
    ids=["ideal", "jitter", "rows", "noise", "second firings", "dropout"],
)
def test_sensors(sensor):
    check(stream(scans=8, sensor=sensor))


def test_jitter_is_measured():
    sensor = Sensor(jitter_us=60, row_jitter_us=0)
    assert check(stream("wall", 6, sensor=sensor)).jitter_us == pytest.approx(60, rel=0.1)


def test_lines_along_the_rows():
    check(stream(scans=8, rig=small_rig(raster=Raster(slow_axis="y", slow_reversed=True))))


def test_motion_events():
    rng = np.random.default_rng(0)
    t_us = rng.uniform(0, 165_000, 60_000)
    check(plain().plus(t_us, t_us / 800 + rng.normal(30, 2, len(t_us)), rng.integers(0, HEIGHT, len(t_us))))


def test_a_flickering_lamp():
    rng, count = np.random.default_rng(0), 150_000
    t_us = rng.integers(0, 33, count) * 10_000 + rng.normal(4000, 800, count)
    check(plain(20).plus(t_us, rng.integers(0, 60, count), rng.integers(0, 80, count)))


def test_bloom_on_the_first_line():
    simulated = stream("wall", 8)
    events, (y, x) = simulated.events, np.mgrid[:HEIGHT, :WIDTH]
    first = (np.abs(events.t_us - simulated.starts_us[0] - 50) < 50) & (np.abs(events.y - 120.0) < 9)
    blob = np.hypot(x - np.median(events.x[first]), y - 120) < 12
    for start_us in simulated.starts_us:
        simulated = simulated.plus(np.full(blob.sum(), start_us + 40), x[blob], y[blob])
    check(simulated, within_us=20)


def test_pixels_that_fire_only_late_do_not_lengthen_the_sweep():
    simulated, rng = stream("wall", 8, sensor=Sensor(second_firing=0)), np.random.default_rng(0)
    count = len(simulated.events)
    late_us = (rng.random(count) < 0.13) * rng.normal(270, 45, count).astype(int)
    events = dataclasses.replace(simulated.events, t_us=simulated.events.t_us + late_us)
    check(dataclasses.replace(simulated, events=events[np.argsort(events.t_us)]))


def test_a_scene_that_approaches_is_not_taken_for_drift():
    check(stream([Plane(centre=(0, 0, 1), motion=Motion(velocity=(0, 0, -0.5)))], 12), within_us=20)


def test_a_wandering_clock_is_followed():
    check(plain(50).retimed(lambda t_us: t_us + 50 * np.sin(t_us / 1e5)), within_us=20)


@pytest.mark.parametrize(
    ("from_us", "until_us", "scans"),
    [
        (5000, 150_000, range(1, 9)),
        (2400, 165_000, range(1, 9)),
        (9000, 40_000, [1]),
        (1900, 165_400, range(10)),
    ],
)
def test_only_whole_sweeps_and_all_of_them(from_us, until_us, scans):
    t_us = plain().events.t_us
    check(plain().keep((t_us > from_us) & (t_us < until_us)), scans=scans)


def test_a_projector_that_starts_late_goes_dark_and_returns():
    lit = [*range(17, 26), *range(50, 54)]
    status = check(stream(scans=56, pattern=lambda n: WHITE * (n in lit)), scans=lit)
    assert not status.locked and status.relocks == 0


@pytest.mark.parametrize(("after", "jump_us"), [(9, 60), (9, 3000), (9, 8000), (2, 5000), (0, 1500)])
def test_a_projector_that_restarts_at_another_phase(after, jump_us):
    at_us = plain(20).starts_us[after] + 15_000
    check(plain(20).retimed(lambda t_us: t_us + jump_us * (t_us > at_us)))


@pytest.mark.parametrize(("white", "hold"), [(6, 3), (1, 1), (0, 2)])
@pytest.mark.parametrize("timing", [Timing(), LENGTH], ids=["measured", "given"])
def test_gray_codes_do_not_move_the_limits(white, hold, timing):
    codes = [WHITE * 0] + [
        columns(lambda c, bit=bit, flip=flip: (c ^ c >> 1) >> bit & 1 ^ flip)
        for bit in range(10, -1, -1)
        for flip in (0, 1)
    ]
    images = [WHITE] * white + [code for code in codes for _ in range(hold)] + [WHITE]
    lit = [number for number, image in enumerate(images) if image.any()]
    check(stream("wall", len(images), pattern=images.__getitem__), timing, lit)


def test_sparse_content_after_white():
    dots = np.kron(np.random.default_rng(0).random((96, 54)) < 0.05, np.ones((20, 20)))
    check(stream(scans=30, pattern=lambda n: dots if n > 7 else WHITE))


def test_a_dark_middle_is_not_taken_for_the_gap():
    check(stream(scans=8, pattern=lambda _: columns(lambda c: (c < 100) | (c > 900))))


def test_a_steady_sweeps_end_is_timed_in_one_scan_of_four(monkeypatch):
    sides, sight = [], Landmark.sight
    monkeypatch.setattr(
        Landmark, "sight", lambda self, *given: sides.append(given[0].side) or sight(self, *given)
    )
    assert check(plain(40)).source == "edges"
    assert sides.count(START) == 40 and 16 <= sides.count(END) <= 20  # 8 until it is steady, and 8 after


@pytest.mark.parametrize("scan", [16, 17, 18, 19])
@pytest.mark.parametrize("longer_us", [-80, 80])
def test_a_change_of_the_end_is_seen_in_that_very_scan(scan, longer_us):
    simulated = plain(40)
    start_us = simulated.starts_us[scan]
    ends_us = [start_us, start_us + 13_000, start_us + 15_000]
    simulated = simulated.keep(simulated.events.t_us < ends_us[-1])
    assert simulated.sync()[1].source == "edges"
    changed = simulated.retimed(lambda t_us: t_us + np.interp(t_us, ends_us, [0, longer_us, 0]))
    assert changed.sync()[1].source == "start"


def test_content_that_widens_late_is_reported():
    simulated = stream(scans=24, pattern=lambda n: columns(lambda c: (c < 1050) | (n >= 9)))
    with pytest.warns(EslWarning, match="earlier scans is shifted"):
        sweeps, _ = simulated.sync()
    assert len(sweeps) == 24 and simulated.error_us(sweeps[14:]) < CLOSE_US


@pytest.mark.parametrize(("shift_px", "which"), [(-130, "first"), (110, "last")])
def test_lines_out_of_view(shift_px, which):
    triggered = stream("wall", 8, rig=rig_with_view(shift_px), triggers_per_scan=1)
    alone = dataclasses.replace(triggered, triggers=Triggers.empty())
    with pytest.warns(EslWarning, match=f"{which} lines leave the camera's view.*depth may be shifted"):
        assert len(alone.sync()[0]) == 8
    with pytest.warns(EslWarning, match="line alone"):
        check(alone, LENGTH)
    check(triggered, BOTH)
    if which == "first":
        check(triggered, LATENCY)


def test_first_lines_on_nothing():
    image = np.arange(1080) > np.linspace(40, 80, 1920)[:, None]
    simulated = stream("wall", 8, pattern=lambda _: image)
    with pytest.warns(EslWarning, match="first lines fade"):
        simulated.sync()
    with pytest.warns(EslWarning, match="placed by its last line"):
        check(simulated, LENGTH)


@pytest.mark.parametrize("which", ["first", "last"])
def test_a_slight_slant_gives_a_hidden_side_away(which):
    image = np.arange(1080) > np.linspace(20, 40, 1920)[:, None]
    image = image if which == "first" else image[:, ::-1]
    scans = simulate_scans(full_rig(), make_scene("wall", full_rig()), 3, pattern=lambda _: image)
    with pytest.warns(EslWarning, match=f"{which} lines fade"):
        list(find_sweeps((scan.chunk for scan in scans), 640, 480))


def test_a_straight_dark_side_is_never_silent_once_the_length_is_known():
    simulated = stream(scans=8, triggers_per_scan=10, pattern=lambda _: columns(lambda c: c > 120))
    with pytest.warns(EslWarning, match="do not tell which part"):
        simulated.sync(LENGTH)
    with pytest.warns(EslWarning, match="only 69% of each period"):
        simulated.sync()
    check(simulated, BOTH)


def test_a_wrong_length_or_latency_yields_to_the_laser():
    with pytest.warns(EslWarning, match="longer than the sweep of 12500"):
        check(plain(), Timing(sweep_us=12500))
    with pytest.warns(EslWarning, match="not the 400 us"):
        check(plain(10, 1), Timing(sweep_us=13000, trigger_latency_us=400))
    with pytest.raises(EslError, match=r"--sweep-us 1[23]\d\d\d"):
        plain().sync(Timing(sweep_us=17000))


@pytest.mark.parametrize(
    ("pulses", "edge", "latency_us"), [(1, "rising", 120), (10, "rising", 120), (1, "falling", 8454)]
)
def test_triggers_are_measured(pulses, edge, latency_us):
    status = check(plain(10, pulses), Timing(trigger_edge=edge))
    assert (status.trigger, status.triggers_per_scan) == ("locked", pulses)
    assert status.trigger_latency_us == pytest.approx(latency_us, abs=CLOSE_US)


@functools.cache
def overfilled():
    """The picture is wider than the view, so only the trigger knows the start."""
    return stream("wall", 30, rig=rig_with_view(-50, 4), triggers_per_scan=1)


def test_missing_and_extra_pulses_and_another_input():
    rng, pulses = np.random.default_rng(1), overfilled().triggers
    extra = Triggers(rng.integers(0, 500_000, 40), np.ones(40, bool), np.arange(40, dtype=np.uint8) % 2)
    pulses = Triggers.concatenate([pulses[np.arange(len(pulses)) // 2 % 4 != 0], extra])
    spoilt = dataclasses.replace(overfilled(), triggers=pulses[np.argsort(pulses.t_us)])
    with pytest.warns(EslWarning, match="pulse"):
        status = check(spoilt, BOTH, within_us=3)
    assert (status.trigger, status.triggers_per_scan) == ("locked", 1)


@pytest.mark.parametrize(("pulses", "ppm"), [(1, 80), (10, -80), (10, 500)])
def test_a_drifting_trigger_is_dropped(pulses, ppm):
    with pytest.warns(EslWarning, match="trigger drifts"):
        status = check(
            plain(30, pulses).retimed(lambda t_us: t_us * (1 + ppm * 1e-6), triggers_too=False), BOTH
        )
    assert status.trigger == "drifting"


def test_a_drifting_trigger_is_noticed_with_no_edge_in_view():
    with pytest.warns(EslWarning, match="laser is followed"):
        check(overfilled().retimed(lambda t_us: t_us * (1 + 80e-6), triggers_too=False), BOTH, within_us=20)


def test_the_trigger_holds_a_moving_scene_with_no_edge_in_view():
    wall = Plane(centre=(0, 0, 1), motion=Motion(velocity=(0, 0, -0.3)))
    with pytest.warns(EslWarning, match="whole scene moves"):
        check(stream([wall], 12, rig=rig_with_view(-50, 4), triggers_per_scan=1), BOTH, within_us=3)


def same(first, second, later_us=0):
    assert len(first) == len(second) > 0
    for a, b in zip(first, second, strict=True):
        assert (a.number, a.sweep_us) == (b.number, b.sweep_us)
        assert b.start_us - later_us == pytest.approx(a.start_us, abs=0.25 * bool(later_us), rel=0)
        assert np.array_equal(a.pixel, b.pixel) and np.array_equal(a.phase, b.phase)


@pytest.mark.parametrize("size", [211, 7001, 10**7])
def test_chunking_changes_nothing(size):
    simulated = plain(20, 10).retimed(lambda t_us: t_us + 4000 * (t_us > 184_000))
    disorder_us = np.random.default_rng(0).integers(0, 12, len(simulated.events))
    events = dataclasses.replace(simulated.events, t_us=simulated.events.t_us + disorder_us)
    simulated = dataclasses.replace(simulated, events=events)
    same(simulated.sync()[0], simulated.sync(size=size)[0])


@pytest.mark.parametrize("later_us", [10 * 3600 * 10**6, 1_633_953_690_975_950])
def test_late_timestamps_lose_nothing(later_us):
    same(plain().sync()[0], plain().retimed(lambda t_us: t_us + later_us).sync()[0], later_us)


@pytest.mark.parametrize("silence_us", [2e6 + 5000, 3600e6, 1e13])
def test_a_long_silence(silence_us):
    at_us = plain(20).starts_us[9] + 15_000
    simulated = plain(20).retimed(lambda t_us: t_us + silence_us * (t_us > at_us))
    sweeps, _ = simulated.sync()
    assert simulated.scans_of(sweeps) == list(range(20)) and simulated.error_us(sweeps) < CLOSE_US


def test_a_clock_that_starts_again():
    with pytest.warns(EslWarning, match="backwards"):
        sweeps = list(find_sweeps([Chunk(plain().events)] * 2, WIDTH, HEIGHT))
    assert [sweep.number for sweep in sweeps] == list(range(20))
    assert plain().error_us(sweeps) < CLOSE_US


def test_once_locked_a_sweep_is_given_within_a_millisecond():
    sync, delays_us = Sync(WIDTH, HEIGHT), []
    for chunk in plain(20).chunks(100):
        delays_us += [chunk.events.t_us[0] - sweep.end_us for sweep in sync.push(chunk)]
    assert len(delays_us) == 20 and max(delays_us[7:]) < 1000


@pytest.mark.parametrize("projector", [True, False])
def test_memory_is_bounded(projector):
    rng, sync, peaks = np.random.default_rng(0), Sync(WIDTH, HEIGHT), []
    events = (
        plain().events
        if projector
        else dataclasses.replace(plain().events, x=rng.permutation(plain().events.x))
    )
    tracemalloc.start()
    for turn in range(16):
        sync.push(Chunk(dataclasses.replace(events, t_us=events.t_us + round(turn * 166_680.0))))
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert sync.status.locked == projector and peaks[-1] < 1.2 * peaks[5]


def without_projector(kind):
    rng, count = np.random.default_rng(0), 200_000
    t_us, x, y = rng.uniform(0, 300_000, count), rng.integers(0, WIDTH, count), rng.integers(0, HEIGHT, count)
    if kind == "flicker":
        t_us = t_us // 16_667 * 16_667 + (x * 7919 + y * 104_729) % 6000
    if kind == "moving edge":
        x = t_us // 1000
    if kind == "hot pixels":
        t_us, x, y = t_us // 5000 * 5000 + x % 30 * 100, x % 30 * 10, x % 30
    return Stream(Events.empty(), Triggers.empty(), np.empty(0), 0).plus(t_us, x, y)


@pytest.mark.parametrize("kind", ["noise", "flicker", "moving edge", "hot pixels"])
def test_no_projector_is_refused(kind):
    with pytest.raises(EslError, match=r"a\.raw: no projector"):
        list(find_sweeps(without_projector(kind).chunks(50_000), WIDTH, HEIGHT, name="a.raw"))


def test_no_events_and_no_whole_sweep_are_refused():
    for events, cause in (
        (Events.empty(), "no events"),
        (plain().events[~plain().events.on], "no ON events"),
        (plain().events[10_000:30_000], "no whole sweep"),
    ):
        with pytest.raises(EslError, match=cause):
            list(find_sweeps([Chunk(events)], WIDTH, HEIGHT))


@pytest.mark.parametrize(
    "timing",
    [
        Timing(rate_hz=0),
        Timing(rate_hz=float("nan")),
        Timing(sweep_us=13),
        Timing(trigger_latency_us=float("inf")),
        Timing(trigger_edge="up"),
    ],
)
def test_impossible_timing_is_refused(timing):
    with pytest.raises(EslError):
        Sync(WIDTH, HEIGHT, timing)


def test_events_outside_the_sensor_are_refused():
    with pytest.raises(EslError, match="outside a sensor of 100x240"):
        Sync(100, HEIGHT).push(Chunk(plain().events))


@pytest.mark.parametrize("seed", range(12))
def test_damaged_streams_give_sound_sweeps_or_our_error(seed):
    rng, simulated = np.random.default_rng(seed), plain(20, 10)
    events = simulated.events[rng.random(len(simulated.events)) < rng.choice([1, 0.3, 0.01])]
    t_us = events.t_us.copy()
    for at in rng.integers(0, len(t_us), 4):
        t_us[at : at + int(10 ** rng.uniform(0, 5.5))] += int(rng.choice([-1, 1]) * 10 ** rng.uniform(1, 13))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EslWarning)
        try:
            sweeps = list(
                find_sweeps(
                    [Chunk(dataclasses.replace(events, t_us=t_us), simulated.triggers)], WIDTH, HEIGHT
                )
            )
        except EslError:
            return
    assert np.all(np.diff([sweep.number for sweep in sweeps]) > 0)
    assert all(sweep.sweep_us > 0 and np.all(np.abs(sweep.phase - 0.5) < 1) for sweep in sweeps)


def test_padding_keeps_first_events_before_it_thins():
    sweep = Sweep(0, 0.0, 1.0, np.int32([3, 1, 3, 0]), np.float32([0.5, 0.2, 0.1, 0.9]), 2, 2)
    np.testing.assert_array_equal(sweep.time_map(), np.float32([[0.9, 0.2], [np.nan, 0.1]]))
    assert sweep.padded(5)[0].tolist() == [3, 1, 3, 0, -1]
    np.testing.assert_array_equal(sweep.padded(3), [[0, 1, 3], np.float32([0.9, 0.2, 0.1])])
    assert len(set(sweep.padded(2)[0])) == 2


def test_sync_needs_only_numpy():
    code = "import sys, esl_jax.device.sync; assert {'jax', 'cv2', 'click', 'tqdm'}.isdisjoint(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

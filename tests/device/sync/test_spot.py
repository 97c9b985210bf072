"""Sync on sensors that answer to light: our physical one, another's pixel model, and real events."""

import dataclasses
import functools
import warnings

import jax
import numpy as np
import pytest
from sample_rigs import full_rig, small_rig
from sync_streams import columns, rig_with_view, stream

import esl_jax
from esl_jax import Chunk, EslWarning, Events, Raster, Timing
from esl_jax.device import Sync, find_sweeps
from esl_jax.formats import open_events
from esl_jax.simulate import PhysicalSensor, Plane, Sensor, make_scene, simulate_scans

# The small camera's pixels are twice as large, so this is the preset's spot.
SENSOR = PhysicalSensor.gen3(spot_px=0.9)
CLOSE_US = 25  # a quarter of the small camera's time from column to column
WHITE = columns(lambda c: c >= 0)


def check(simulated, timing=None, within_us=CLOSE_US):
    sweeps, status = simulated.sync(timing or Timing())
    assert simulated.scans_of(sweeps) == list(range(len(simulated.starts_us)))
    assert simulated.error_us(sweeps) < min(within_us, 3 * status.uncertainty_us)
    return status


def synced(chunks):
    sync = Sync(640, 480)
    return [sweep for chunk in chunks for sweep in sync.push(chunk)] + sync.finish(), sync.status


def test_a_sweep_that_seems_short_in_a_dim_room_is_blamed_on_the_light():
    rig = dataclasses.replace(esl_jax.demo_rig(), timing=Timing(sweep_us=13000))
    scans = simulate_scans(rig, make_scene("room", rig), 6, sensor=PhysicalSensor.gen3(), seed=100)
    with pytest.warns(EslWarning, match="far or dark"):
        assert len(list(find_sweeps((scan.chunk for scan in scans), 640, 480, rig.timing))) == 6


@pytest.mark.parametrize("preset", [PhysicalSensor.gen3, PhysicalSensor.evk4])
@pytest.mark.parametrize("spot_px", [0, 0.12, 0.3, 1, 3])
def test_limits_for_any_spot(preset, spot_px):
    rig = full_rig()
    scans = list(simulate_scans(rig, make_scene("wall", rig, 0.9), 3, sensor=preset(spot_px=spot_px)))
    sweeps, status = synced(scan.chunk for scan in scans)
    misses_us = [
        (a.start_us - b.start_us, a.end_us - b.start_us - 13000) for a, b in zip(sweeps, scans, strict=True)
    ]
    # The widest spot saturates the Gen3's read-out, whose delay the true limits leave out.
    most_us = 40 if (preset, spot_px) == (PhysicalSensor.gen3, 3) else 20
    assert np.abs(misses_us).max() < min(most_us, 2.5 * status.uncertainty_us)
    assert status.uncertainty_us < 10 + 25 * spot_px
    assert spot_px == 0.12 or (status.lead_us > 70 * spot_px if spot_px else status.lead_us == 0)

    # Whatever pixels the sweep holds are on time: none is from the burst or from beyond the last line.
    found = sweeps[1].time_map()
    ends = np.isfinite(scans[1].depth) & (np.abs(found - 0.5) > 0.4)
    true = jax.jit(esl_jax.core.expected_phase)(rig, np.argwhere(ends)[:, ::-1].astype(float), 0.9)
    flicker_us = preset().flicker * status.lead_us / 2  # lamps move the threshold along the spot's flank
    assert np.nanquantile(np.abs(found[ends] - true) * 13000, 0.99) < 3.5 * status.jitter_us + 15 + flicker_us
    assert np.isfinite(found[np.isfinite(scans[1].depth)]).mean() > 0.98 - 0.02 * spot_px


@pytest.mark.parametrize(
    "raster", [Raster(slow_reversed=True), Raster(slow_axis="y")], ids=["leftward", "down"]
)
def test_other_directions(raster):
    check(stream("wall", 7, rig=small_rig(raster=raster), sensor=SENSOR), within_us=30)


@pytest.mark.parametrize(
    "picture",
    [
        columns(lambda c: (c < 25) | (c % 2 == 0)),
        np.maximum(columns(lambda c: c < 30), np.arange(1920)[:, None] < 700),
    ],
    ids=["bar, then stripes", "bar, then a third"],
)
def test_a_bright_bar_at_the_start_is_no_burst(picture):
    with warnings.catch_warnings(action="ignore", category=EslWarning):
        assert not stream("wall", 7, sensor=Sensor(), pattern=lambda _: picture).sync()[1].lead_us


def test_a_dark_stripe_behind_the_first_lines_leaves_a_rough_lead():
    picture = columns(lambda c: (c < 50) | (c > 130))
    check(stream("wall", 7, sensor=SENSOR, pattern=lambda _: picture), within_us=60)


def test_gray_codes_do_not_move_the_limits():
    codes = [
        columns(lambda c, b=bit, f=flip: (c ^ c >> 1) >> b & 1 ^ f) for bit in (9, 7, 5, 3) for flip in (0, 1)
    ]
    images = [WHITE] * 7 + [code for code in codes for _ in range(2)] + [WHITE]
    check(stream("wall", len(images), sensor=SENSOR, pattern=images.__getitem__))


def test_the_lead_follows_the_scene():
    near, far = (stream([Plane(centre=(0, 0, z))], 30, sensor=SENSOR) for z in (0.6, 1.6))
    at_us = near.starts_us[7] + 15_000
    events = Events.concatenate([near.events[near.events.t_us < at_us], far.events[far.events.t_us >= at_us]])
    sweeps, _ = dataclasses.replace(near, events=events).sync()
    assert far.starts_us[0] - near.starts_us[0] > 2 * CLOSE_US
    assert len(sweeps) == 30 and near.error_us(sweeps[:8]) < CLOSE_US > far.error_us(sweeps[24:])


@functools.cache
def without_first_lines():
    simulated = stream("wall", 7, rig=rig_with_view(-130), sensor=SENSOR, triggers_per_scan=1)
    return simulated, simulated.starts_us[0] - 2000


def test_hidden_first_lines_take_the_lead_from_the_rig_or_the_trigger():
    triggered, latency_us = without_first_lines()
    alone = dataclasses.replace(triggered, triggers=triggered.triggers[:0])
    lead_us = stream("wall", 7, sensor=SENSOR).sync()[1].lead_us
    with pytest.warns(EslWarning, match="dark on that side too.$"):
        check(alone, Timing(sweep_us=13000, lead_us=lead_us))
    status = check(triggered, Timing(sweep_us=13000, trigger_latency_us=latency_us))
    assert status.lead_us == pytest.approx(lead_us, abs=CLOSE_US)


def test_an_unknown_lead_is_named_and_is_in_the_uncertainty():
    triggered, _ = without_first_lines()
    alone = dataclasses.replace(triggered, triggers=triggered.triggers[:0])
    with pytest.warns(EslWarning, match="spot's width.*calibrate timing"):
        assert check(alone, Timing(sweep_us=13000), within_us=300).lead_us is None
    with pytest.warns(EslWarning, match="first lines leave"):
        check(alone, within_us=np.inf)


def test_a_trigger_at_60_hz_beside_a_faster_laser_is_dropped():
    sensor = dataclasses.replace(SENSOR, trigger_slip_ppm=2500)
    with pytest.warns(EslWarning, match="trigger drifts"):
        status = check(stream("wall", 8, sensor=sensor, triggers_per_scan=1, drift_ppm=0))
    assert status.rate_hz == pytest.approx(60.15, abs=0.005)


def test_chunking_changes_nothing():
    simulated = stream("wall", 14, sensor=SENSOR)
    for a, b in zip(simulated.sync(size=977)[0], simulated.sync(size=10**7)[0], strict=True):
        assert (a.start_us, a.sweep_us) == (b.start_us, b.sweep_us) and np.array_equal(a.pixel, b.pixel)


@pytest.fixture(scope="module")
def paper_solver(data):
    return esl_jax.make_solver(esl_jax.load_rig(data / "rigs/esl_calib.yaml"))


@pytest.mark.parametrize("name", ["white_wall", "grey_chart", "motorcycle"])
def test_depth_under_the_outside_pixel_model(data, paper_solver, name):
    truth = np.load(data / f"physical/{name}_truth.npz")
    sweeps, status = synced(open_events(data / f"physical/{name}.raw").chunks())
    assert len(sweeps) == 8 and not status.doubts
    for sweep in sweeps:
        depth = np.asarray(paper_solver(sweep.time_map()).depth)
        assert abs(np.nanmedian(depth / truth["depth_m"] - 1)) < 0.003
        assert np.isfinite(depth[np.isfinite(truth["depth_m"])]).mean() > 0.94
        late_us = np.nanmedian(sweep.time_map() * sweep.sweep_us - truth["passage_us"])
        assert abs(late_us) < 2 * status.uncertainty_us < 40
        if name == "white_wall":  # also where the truth has no depth
            assert np.mean(np.abs(depth[np.isfinite(depth)] / 0.8 - 1) < 0.01) > 0.995


def rebuilt(slices, seed, scans=12):
    """Each scan draws one of the real takes for each cell of 125 us, and a time within the cell."""
    rng, cell, takes = np.random.default_rng(seed), slices["cell"].astype(int), np.zeros(133, int)
    np.maximum.at(takes, cell, slices["take"] + 1)
    for scan in range(scans):
        drawn = slices["take"] == (rng.random(133) * takes).astype(int)[cell]
        t_us = (2000 + 16625 * scan + 125 * (cell[drawn] + rng.random(drawn.sum()))).astype(np.int64)
        x, y = (slices[axis][drawn].astype(np.uint16) for axis in "xy")
        yield Chunk(Events(t_us, x, y, np.ones(len(x), bool))[np.argsort(t_us)])


def test_ten_rebuilds_of_real_events_agree(data):
    slices, starts_us = dict(np.load(data / "book_duck/slices.npz")), []
    for seed in range(100, 110):
        sweeps, status = synced(rebuilt(slices, seed))
        assert len(sweeps) == 12 and not status.doubts
        assert all(abs(sweep.sweep_us - 13080) < 125 for sweep in sweeps)  # the length in the paper's plot
        starts_us += [sweep.start_us - 16625 * sweep.number for sweep in sweeps]
    assert np.ptp(starts_us) <= 40


def test_two_rebuilds_put_the_real_wall_at_one_depth(data, paper_solver):
    walls = []
    for name in "ab":
        sweeps = find_sweeps(open_events(data / f"book_duck/rebuilt_{name}.raw").chunks(), 640, 480)
        walls.append(
            np.nanmedian([paper_solver(sweep.time_map()).depth[100:170, 490:525] for sweep in sweeps])
        )
    assert abs(walls[0] - walls[1]) < 0.01

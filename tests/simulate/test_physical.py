"""The physical sensor against the statistics of real recordings, which docs/simulator.md lists."""

import dataclasses
import functools

import numpy as np
import pytest
from sample_rigs import full_rig, small_rig

from esl_jax import EslError, Events, Lens, load_rig
from esl_jax.simulate import Box, PhysicalSensor, Plane, make_scene, simulate_scans

GEN3 = PhysicalSensor.gen3()
QUIET = dataclasses.replace(GEN3, strays=0, hot_pixels=0, spot_px=0.9)


@pytest.fixture(scope="module")
def scans_of(data):
    """The Gen3's statistics were measured on the paper's rig."""
    rig = load_rig(data / "rigs/esl_calib.yaml")

    @functools.cache
    def scans(scene, distance_m=None):
        return list(simulate_scans(rig, make_scene(scene, rig, distance_m), 3, sensor=GEN3))

    return scans


def small_scan(scene, sensor=QUIET):
    return next(simulate_scans(small_rig(), scene, sensor=sensor))


def firsts(events):
    on = events[events.on]
    return on[np.sort(np.unique(on.y.astype(int) << 16 | on.x, return_index=True)[1])]


def test_a_gen3_gives_146_000_events_on_84_000_pixels_at_60_15_hz(scans_of):
    _, scan, later = scans_of("still-life")
    events = scan.chunk.events
    assert events.on.all() and (np.diff(events.t_us) >= 0).all()
    assert len(events) / len(firsts(events)) == pytest.approx(146 / 84, rel=0.1)
    assert len(firsts(events)) == pytest.approx(84_000, rel=0.1)
    assert 1e6 / (later.start_us - scan.start_us) == pytest.approx(60.15, abs=0.002)


def test_jitter_is_about_25_us_and_a_far_wall_repeats_13_percent_in_clusters(scans_of):
    _, scan, later = scans_of("wall", 1.4)
    change_us = (later.time_map() - scan.time_map()) * scan.sweep_us
    assert 18 < 1.4826 * np.nanmedian(np.abs(change_us)) / 2**0.5 < 30
    delay_us = (scan.time_map("last") - scan.time_map()) * scan.sweep_us
    again, lit = delay_us > 0, np.isfinite(delay_us)
    assert again[lit].mean() == pytest.approx(0.13, abs=0.05)
    assert np.median(delay_us[again]) == pytest.approx(270, abs=30)
    assert again[1:][again[:-1]].mean() > 1.3 * again[lit].mean()


def test_a_sweep_begins_with_a_burst_and_ends_with_a_clean_step(scans_of):
    scan = scans_of("wall", 1.4)[1]
    events = scan.chunk.events
    t_us = events.t_us - np.sort(events.t_us[events.t_us > scan.start_us])[20]
    rate = np.bincount((t_us[t_us >= 0] // 125).astype(int), minlength=112)
    steady = np.median(rate[8:30])
    assert 1.7 < rate[:2].mean() / steady < 2.7 and np.abs(rate[4:8] / steady - 1).max() < 0.2
    band = firsts(events[(t_us >= 0) & (t_us < 250)])
    widths = np.bincount(band.y)
    assert 6 <= np.quantile(widths[widths > 1], 0.1) <= np.quantile(widths, 0.9) <= 16
    assert rate[96:103].max() < 1.15 * np.median(rate[90:100]) and rate[105:].max() < 0.03 * steady


def test_the_burst_is_read_in_blocks_of_16_rows(scans_of):
    scan = scans_of("wall", 1.4)[1]
    events = scan.chunk.events
    onset_us = np.sort(events.t_us[events.t_us > scan.start_us])[20]
    y = events.y[(events.t_us > onset_us + 50) & (events.t_us < onset_us + 170)].astype(int)
    later = events.y[(events.t_us > onset_us + 3000) & (events.t_us < onset_us + 3120)].astype(int)
    assert np.mean(np.diff(y // 16) == 0) > 0.8 > 0.3 > np.mean(np.diff(later // 16) == 0)


def test_an_evk4_gives_19_million_events_a_second_and_flickers_in_the_gap():
    # The real rig's lens is unknown; with this one the picture covers a sixth of the sensor.
    rig = dataclasses.replace(full_rig(), camera=Lens(1280, 720, 660.0, 660.0, 640.0, 360.0))
    scans = list(simulate_scans(rig, make_scene("still-life", rig), 4, sensor=PhysicalSensor.evk4()))[1:]
    events = Events.concatenate([scan.chunk.events for scan in scans])
    assert 1e6 / (scans[1].start_us - scans[0].start_us) == pytest.approx(60.29, abs=0.002)
    rate = np.bincount((events.t_us - events.t_us[0]) // 500)[:-1] / 500
    assert rate.mean() == pytest.approx(19, rel=0.15) and rate.max() == pytest.approx(28, rel=0.15)
    assert 0.3 < events.on.mean() < 0.7
    phase_us = (events.t_us - scans[0].start_us) % (1e6 / 60.29)
    in_gap = np.count_nonzero((phase_us > 13_200) & (phase_us < 16_400)) / 3 / 3200
    assert in_gap / rate.max() == pytest.approx(0.06, abs=0.02)
    unlit = events[events.on & (events.x < 200)]
    assert abs(np.exp(2j * np.pi * 120e-6 * unlit.t_us).mean()) > 0.5


def test_the_trigger_can_run_at_60_hz_beside_the_laser():
    sensor = dataclasses.replace(QUIET, trigger_slip_ppm=2500)
    scans = list(
        simulate_scans(small_rig(), [Plane(centre=(0, 0, 1))], 3, sensor=sensor, triggers_per_scan=1)
    )
    rises_us = np.concatenate([scan.chunk.triggers.t_us for scan in scans])[::2]
    assert np.diff(rises_us) == pytest.approx(1e6 / 60, abs=1)


def test_black_fires_as_white_does_but_later():
    white, black = (small_scan([Plane(centre=(0, 0, 0.7), albedo=albedo)]) for albedo in (0.8, 0.05))
    assert len(firsts(black.chunk.events)) == pytest.approx(len(firsts(white.chunk.events)), rel=0.03)
    later_us = black.start_us - white.start_us + np.nanmedian(black.time_map() - white.time_map()) * 13000
    assert 15 < later_us < 150


def test_a_glossy_floor_mirrors_the_laser_beside_the_wall():
    sensor = dataclasses.replace(QUIET, jitter_us=0, threshold_noise=0, row_us=0, event_us=0)
    floors = (Plane(centre=(0, 0.2, 1), rotation=(np.pi / 2, 0, 0), gloss=gloss) for gloss in (0, 0.3))
    matt, glossy = (
        next(simulate_scans(full_rig(), [Plane(centre=(0, 0, 1)), floor], sensor=sensor)) for floor in floors
    )
    np.testing.assert_array_equal(matt.depth, glossy.depth)
    early_us = matt.start_us - glossy.start_us + (matt.time_map() - glossy.time_map()) * 13000
    misled_m = glossy.depth[early_us > 5]
    assert len(misled_m) > 30 and ((misled_m > 0.9) & (misled_m < 0.9999)).mean() > 0.9


def test_the_lens_blurs_light_across_a_depth_edge():
    scene = [Plane(centre=(0, 0, 1.2)), Box(centre=(0, 0, 0.7), size=(0.1, 0.1, 0.002))]

    def in_shadow(blur_share):
        scan = small_scan(scene, dataclasses.replace(QUIET, blur_share=blur_share))
        return np.count_nonzero(np.isfinite(scan.time_map()) & np.isnan(scan.depth))

    assert in_shadow(0.6) > in_shadow(0) + 50


@pytest.mark.parametrize("change", [{"spot_px": -1}, {"room_lux": 0}, {"flicker": 1}, {"jitter_us": np.nan}])
def test_impossible_settings_are_refused(change):
    with pytest.raises(EslError, match="Give"):
        PhysicalSensor.evk4(**change)

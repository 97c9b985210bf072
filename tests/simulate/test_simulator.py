import numpy as np
import opencv_reference as reference
import pytest
from sample_rigs import full_rig, small_rig

from esl_jax import EslError, Timing
from esl_jax.events import Events
from esl_jax.simulate import SCENES, Box, Motion, Plane, Sensor, Sphere, make_scene, render, simulate_scans

RIG = small_rig()
WALL = Plane(centre=(0, 0, 1))


def points(truth):
    y, x = np.nonzero(np.isfinite(truth.depth))
    return reference.rays(RIG.camera, np.column_stack([x, y])) * truth.depth[y, x][:, None]


def test_depth_lies_on_the_shapes_and_shadows_hold_none():
    ball = Sphere(centre=(0.02, 0, 0.6), radius=0.05)
    truth = render(RIG, [WALL, ball])
    seen = points(truth)
    on_ball = seen[:, 2] < 0.9
    np.testing.assert_allclose(np.linalg.norm(seen[on_ball] - ball.centre, axis=1), 0.05, atol=1e-9)
    np.testing.assert_allclose(seen[~on_ball, 2], 1, atol=1e-9)

    def beam_clearance(points):
        projector = -RIG.R.T @ RIG.T
        beams = (points - projector) / np.linalg.norm(points - projector, axis=1, keepdims=True)
        return np.linalg.norm(np.cross(beams, ball.centre - projector), axis=1)

    assert beam_clearance(seen[~on_ball]).min() > 0.05 > beam_clearance(points(render(RIG, [WALL]))).min()
    projector_side = ((seen[on_ball] - ball.centre) * (-RIG.R.T @ RIG.T - seen[on_ball])).sum(1)
    assert projector_side.min() > 0


def test_phase_agrees_with_opencv_within_half_a_line():
    truth = render(RIG, make_scene("still-life", RIG))
    y, x = np.nonzero(np.isfinite(truth.depth))
    expected = reference.phase(RIG, np.column_stack([x, y]), truth.depth[y, x])
    assert np.abs(truth.phase[y, x] - expected).max() <= 0.5001 / 1080


def test_moving_shapes_are_met_when_the_laser_passes():
    truth = render(RIG, [Plane(centre=(0, 0, 1), motion=Motion(velocity=(0, 0, 2.0)))], start_s=0.1)
    np.testing.assert_allclose(truth.depth, 1 + 2 * (0.1 + 0.013 * truth.phase), atol=5e-5)
    assert np.nanmax(truth.depth) - np.nanmin(truth.depth) > 0.025

    quarter_turn = Motion(spin=(0, 0, np.pi / 200), pivot=(0, 0, 1))
    bar = points(
        render(RIG, [Box(centre=(0.1, 0, 1), size=(0.1, 0.02, 0.001), motion=quarter_turn)], start_s=100)
    )
    np.testing.assert_allclose(bar.mean(0), [0, 0.1, 1], atol=3e-3)


def test_sensor_noise_has_the_stated_size():
    rig = full_rig()
    truth = render(rig, [WALL])
    scan = next(simulate_scans(rig, [WALL]))
    lit = np.isfinite(truth.depth)
    first, last = ((scan.time_map(keep) - truth.phase) * 13_000 for keep in ("first", "last"))
    assert np.isnan(first[lit]).mean() == pytest.approx(0.02, abs=0.003)
    assert np.subtract(*np.nanpercentile(first, [84.13, 15.87])) / 2 == pytest.approx(26, abs=2)
    assert np.std(np.nanmedian(first[60:420], axis=1)) == pytest.approx(7, abs=1.2)
    assert (last[lit] > 135).mean() == pytest.approx(0.13, abs=0.01)
    assert np.median(last[last > 135]) == pytest.approx(270, abs=5)
    assert np.isfinite(scan.time_map()[~lit]).mean() == pytest.approx(0.001, rel=0.4)
    assert len(scan.chunk.events) / lit.sum() == pytest.approx(2, abs=0.1)
    events = scan.chunk.events
    assert (np.bincount(events.y.astype(int) * 640 + events.x) > 15).sum() == 4  # hot pixels

    dim = next(simulate_scans(rig, [WALL], sensor=Sensor(light=0.25)))
    assert np.nanmedian(np.abs(dim.time_map() - truth.phase)) * 13_000 > 1.8 * np.nanmedian(np.abs(first))


def test_streams_are_seeded_and_in_time_order():
    def stream(seed):
        scans = list(simulate_scans(RIG, [WALL], 3, seed=seed, triggers_per_scan=2, drift_ppm=600))
        np.testing.assert_allclose(np.diff([scan.start_us for scan in scans]), 1e6 / 60 + 10)
        assert scans[0].chunk.triggers.t_us[0] == 2000 == scans[0].start_us - Sensor().latency_us
        return Events.concatenate([scan.chunk.events for scan in scans]).t_us

    assert (np.diff(stream(1)) >= 0).all()
    assert np.array_equal(stream(1), stream(1)) and not np.array_equal(stream(1), stream(2))


def test_a_pattern_lights_only_its_own_pixels():
    left_half = np.tile(np.arange(1080) < 540, (1920, 1))
    time_map = next(
        simulate_scans(RIG, [WALL], sensor=Sensor.ideal(), pattern=lambda _: left_half)
    ).time_map()
    assert np.nanmax(time_map) == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize("name", SCENES)
def test_named_scenes_stand_in_view_at_their_distance(name):
    depth = render(RIG, make_scene(name, RIG, 2.0)).depth
    assert np.isfinite(depth).sum() > 20_000 and np.nanmin(depth) <= 2.01 and np.nanmax(depth) >= 1.99


def test_impossible_requests_are_named():
    with pytest.raises(EslError, match="no scene"):
        make_scene("moon", RIG)
    with pytest.raises(EslError, match="does not fit"):
        next(simulate_scans(small_rig(timing=Timing(120.0, 13_000.0)), [WALL]))

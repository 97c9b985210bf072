import functools

import cv2
import jax
import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, Lens, Raster, load_rig, make_solver
from esl_jax.baselines.epipolar import StereoPair
from esl_jax.baselines.lookup import make_lookup
from esl_jax.baselines.methods import BASELINES
from esl_jax.baselines.search import search
from esl_jax.evaluate import metrics
from esl_jax.simulate import Plane, make_scene, render, simulate_scans

RANGE = (0.45, 2.0)


@functools.cache
def solver(method):
    return make_solver(small_rig(), method, depth_range=RANGE)


@functools.cache
def scanned(name):
    return next(simulate_scans(small_rig(), make_scene(name, small_rig())))


def test_search_is_the_brute_force_minimum_of_the_patch_cost():
    rng, (rows, columns, disparities, least) = np.random.default_rng(0), (9, 14, 16, 3)
    projector = np.cumsum(rng.uniform(0.01, 0.03, (rows, columns + disparities - 1)), 1).astype(np.float32)
    camera = projector[:, 7 : 7 + columns] + rng.normal(0, 0.03, (rows, columns)).astype(np.float32)
    camera[4, 5] = camera[2, 9] = np.nan
    found = np.asarray(search(StereoPair(None, projector, least, disparities, 0), camera, 5))
    for y, x in np.ndindex(rows - 4, columns - 4):
        costs = [
            np.nansum((camera[y : y + 5, x : x + 5] - projector[y : y + 5, x + shift : x + shift + 5]) ** 2)
            for shift in range(disparities - 1, -1, -1)
        ]
        best = np.argmin(costs)
        a, b, _ = np.polyfit([-1, 0, 1], costs[best - 1 : best + 2], 2)
        assert found[y + 2, x + 2] == pytest.approx(least + best - b / (2 * a), abs=1e-3)


def turned(rotation, T, **changes):
    """A rig with a 160x120 camera, in another arrangement."""
    camera = Lens(160, 120, 200.0, 201.0, 80.0, 59.0, np.array([-0.1, 0.05, 0, 0, 0]))
    return small_rig(camera=camera, R=cv2.Rodrigues(np.array(rotation))[0], T=np.array(T), **changes)


ARRANGEMENTS = {
    "projector on the right, laser backward, uneven mirror": turned(
        [0.0, 0.16, 0.02], [-0.12, 0.01, 0.0], raster=Raster("x", True, True, np.array([0, 0, 0.01, 0.01]))
    ),
    "projector above": turned([0.14, 0.0, 0.0], [0.005, 0.12, 0.01], raster=Raster("y")),
}


@pytest.mark.parametrize("method", [*BASELINES, "lookup"])
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_a_slanted_wall_without_noise_is_recovered_on_any_rig(method, arrangement):
    rig = ARRANGEMENTS[arrangement]
    truth = render(rig, [Plane(centre=(0, 0, 0.8), rotation=(0.2, -0.3, 0))])
    phase = truth.phase.astype(np.float32)
    depth = (
        make_lookup(rig)(phase)
        if method == "lookup"
        else make_solver(rig, method, depth_range=RANGE)(phase)[0]
    )
    score = metrics.score(depth, truth.depth)
    # One pixel of disparity is 27 mm here, and one line of the laser 2 mm.
    assert score.median_error_m < (0.004 if method == "sgm" else 0.0015)
    assert abs(np.nanmedian(depth - truth.depth)) < 0.001
    assert score.coverage > 0.98 and score.spurious == 0


@pytest.mark.parametrize("method", ["search", "sgm"])
def test_patches_beat_single_events_on_a_noisy_wall(method):
    scan = scanned("wall")
    patchwise, pointwise = (solver(name)(scan.time_map()).depth for name in (method, "mc3d"))
    assert metrics.median_error(patchwise, scan.depth) < 0.7 * metrics.median_error(pointwise, scan.depth)


@pytest.mark.parametrize("method", BASELINES)
def test_a_scan_is_well_formed_and_batches(method):
    time_map = scanned("still-life").time_map()
    one = solver(method)(time_map)
    np.testing.assert_array_equal(one.valid, np.isfinite(one.depth))
    np.testing.assert_array_equal(one.valid, one.sigma > 0)
    assert one.depth.dtype == one.sigma.dtype == np.float32
    assert not one.filled.any() and not one.valid[np.isnan(time_map)].any()
    assert metrics.fill_rate(one.depth, scanned("still-life").depth) > 0.7
    batch = jax.vmap(solver(method))(np.stack([np.nan_to_num(time_map), np.zeros_like(time_map)]))
    assert np.mean(np.isclose(batch.depth[0], one.depth, rtol=1e-3, equal_nan=True)) > 0.999
    assert not batch.valid[1].any()


def test_mc3d_knows_its_noise_and_takes_a_stated_one():
    scan = scanned("wall")
    result = solver("mc3d")(scan.time_map())
    assert 0.92 < metrics.within_two_sigma(result.depth, scan.depth, result.sigma) < 0.98
    stated = make_solver(small_rig(), "mc3d", jitter_us=52.0)(scan.time_map())  # twice the sensor's
    assert np.nanmedian(stated.sigma / result.sigma) == pytest.approx(2, rel=0.15)


def test_a_depth_range_that_the_projector_cannot_light_is_refused():
    with pytest.raises(EslError, match="Widen the depth range"):
        make_solver(small_rig(), "search", depth_range=(0.01, 0.02))


def test_lookup_keeps_to_its_range_and_its_camera():
    scan, lookup = scanned("still-life"), make_lookup(small_rig(), (0.6, 0.8))
    depth = lookup(scan.time_map())
    assert np.nanmin(depth) >= 0.6 and np.nanmax(depth) <= 0.8
    np.testing.assert_array_equal(depth, lookup(np.nan_to_num(scan.time_map(), nan=np.inf)))
    with pytest.raises(EslError, match="the rig that recorded it"):
        lookup(scan.time_map().T)


def test_lookup_and_mc3d_give_the_known_pointwise_figures(data):
    rig = load_rig(data / "rigs" / "esl_calib.yaml")
    steps, city = (np.load(data / name / "time_map.npy") for name in ("steps", "city_of_lights"))
    mc3d = make_solver(rig, "mc3d")
    for solve in (make_lookup(rig), lambda time_map: mc3d(time_map).depth):
        score = metrics.score(solve(steps), np.load(data / "steps" / "true_depth_m.npy"))
        assert (score.fill_rate, score.rmse_m) == pytest.approx((0.69, 0.049), rel=0.03)
        assert metrics.roughness(solve(city)[100:255, 340:530]) == pytest.approx(0.048, rel=0.03)  # X-maps's

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, Options, Raster, core, make_event_solver, make_fusion, make_solver
from esl_jax.core.depth.solver import solve
from esl_jax.simulate import Plane, Sensor, make_scene, simulate_scans

RIG = small_rig()


@pytest.fixture(scope="module")
def solver():
    return make_solver(RIG)


@pytest.fixture(scope="module")
def scan():
    return next(simulate_scans(RIG, make_scene("wall", RIG)))


def median_error(result, scan):
    return np.nanmedian(np.abs(result.depth - scan.depth))


def test_result_is_consistent(solver, scan):
    result = solver(scan.time_map())
    assert result.depth.dtype == result.sigma.dtype == np.float32
    assert result.depth.shape == (240, 320)
    np.testing.assert_array_equal(result.valid, np.isfinite(result.depth))
    np.testing.assert_array_equal(result.valid, result.sigma > 0)
    assert not result.filled.any()
    assert not result.valid[np.isnan(scan.time_map())].any()


def test_smoothing_beats_single_pixels(solver, scan):
    time_map = scan.time_map("last")
    assert (
        median_error(solver(time_map), scan) < median_error(make_solver(RIG, "pointwise")(time_map), scan) / 5
    )


@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [
        (optax.adam(5e-4), 30),
        (optax.sgd(0.015), 8),
        (optax.lbfgs(), 4),
        (optax.chain(core.curvature_descent(0.6), optax.clip(0.01)), 5),
    ],
)
def test_optimisers_with_the_first_releases_settings_still_work(solver, scan, optimizer, steps):
    with jax.numpy_dtype_promotion("standard"):  # optax's Adam raises a float to an integer count
        result = make_solver(RIG, optimizer=optimizer, steps=steps)(scan.time_map())
    assert np.nanmedian(np.abs(result.depth - solver(scan.time_map()).depth)) < 2e-4
    assert int(result.valid.sum()) > 0.97 * np.isfinite(scan.depth).sum()


def test_larger_windows_are_smoother(solver, scan):
    solvers = (make_solver(RIG, window=3), solver, make_solver(RIG, window=15))
    small, medium, large = (median_error(solve(scan.time_map()), scan) for solve in solvers)
    assert small > 1.25 * medium > 1.5 * large


@pytest.mark.parametrize("value", [np.nan, 0.0, np.inf, -5.0, 9000.0])
def test_an_empty_map_gives_nothing(solver, value):
    result = solver(np.full((240, 320), value, np.float32))
    assert np.isnan(result.depth).all() and np.isnan(result.sigma).all() and not result.valid.any()


@pytest.mark.parametrize("method", ["esl", "pointwise"])
def test_strays_and_points_out_of_range_get_no_depth(method):
    floor = next(simulate_scans(RIG, make_scene("floor", RIG), sensor=Sensor(strays=0.01)))
    result = make_solver(RIG, method, depth_range=(0.6, 1.2))(floor.time_map())
    assert 0.6 <= np.nanmin(result.depth) < 0.61 and 1.18 < np.nanmax(result.depth) <= 1.2
    assert (result.valid & np.isnan(floor.depth)).sum() <= 3  # of about 500 strays in the dark
    assert result.valid[(floor.depth > 0.65) & (floor.depth < 1.1)].mean() > 0.95


def test_points_outside_the_raster_get_no_depth(solver, scan):
    lowered = np.roll(scan.time_map(), -12, axis=0)[:60]  # the top of the wall, moved above the raster
    result = solver(np.vstack([lowered, np.full((180, 320), np.nan, np.float32)]))
    assert np.isfinite(lowered[:8]).sum() > 300
    assert not result.valid[:8].any() and result.valid[25:55].sum() > 3000


@pytest.mark.parametrize(
    "changes",
    [
        {"T": np.array([-0.12, 0.01, 0.0]), "R": RIG.R.T},
        {"raster": Raster("x", True, True, np.array([0.0, -0.004, 0.002, 0.004]))},
        {"raster": Raster("y"), "T": np.array([0.1, 0.2, 0.0])},
    ],
)
def test_second_firings_are_late_whichever_way_the_rig_is_built(changes):
    rig = small_rig(**changes)
    scan = next(simulate_scans(rig, make_scene("wall", rig)))
    error = make_solver(rig)(scan.time_map("last")).depth - scan.depth
    assert np.sqrt(np.nanmean(error**2)) < 2e-3
    assert np.isfinite(error).sum() > 0.97 * np.isfinite(scan.depth).sum()


def test_cropping_to_the_lit_area_loses_nothing():
    options = {"depth_range": (0.45, 3.0), "jitter_us": 25.0}
    cropped, whole = make_solver(RIG, **options), jax.jit(lambda m: solve(RIG, m, Options(**options)))
    for distance in (0.46, 2.9):
        time_map = next(simulate_scans(RIG, [Plane(centre=(0, 0, distance))])).time_map()
        assert (
            np.isclose(cropped(time_map).depth, whole(time_map).depth, atol=1e-4, equal_nan=True).mean()
            > 0.9995
        )


def test_vmap_and_events_agree_with_single_maps(solver, scan):
    maps = np.stack([scan.time_map(), scan.time_map("last")])
    for batched, time_map in zip(jax.vmap(solver)(maps).depth, maps, strict=True):
        assert np.isclose(batched, solver(time_map).depth, atol=1e-5, equal_nan=True).mean() > 0.9995
    events = scan.chunk.events[scan.chunk.events.on]
    phase = (events.t_us - scan.start_us) / scan.sweep_us
    pixel = np.where(np.abs(phase - 0.5) <= 0.53, events.y.astype(np.int32) * 320 + events.x, -1)
    depth = make_event_solver(RIG)(pixel, phase.astype(np.float32)).depth
    assert np.isclose(depth, solver(maps[0]).depth, atol=1e-5, equal_nan=True).mean() > 0.9995


def test_a_new_scan_never_recompiles(scan, caplog):
    solver = make_solver(RIG, "pointwise")
    with jax.log_compiles():
        solver(scan.time_map())
        assert "Compiling" in caplog.text
        caplog.clear()
        for time_map in (scan.time_map("last"), np.zeros((240, 320), np.float32)):
            solver(time_map)
        assert "Compiling" not in caplog.text


def test_gradients_are_finite_and_match_finite_differences(scan):
    rig = small_rig(raster=Raster(time_curve=np.zeros(3)))
    time_map = scan.time_map("last")

    @jax.jit
    def mean_depth(rig, time_map):
        result = make_solver(rig)(time_map)
        return jnp.nanmean((result.depth + result.sigma)[80:160, 150:200])

    gradient = jax.jit(jax.grad(mean_depth, (0, 1)))
    for tried in (np.zeros_like(time_map), time_map):
        by_rig, by_map = gradient(rig, tried)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((by_rig, by_map)))

    def difference(change, step):
        return float(mean_depth(*change(step)) - mean_depth(*change(-step))) / (2 * step)

    replace = dataclasses.replace
    assert float(by_rig.T[0]) == pytest.approx(
        difference(lambda h: (replace(rig, T=rig.T + np.array([h, 0, 0])), time_map), 2e-4), rel=0.01
    )
    assert float(by_rig.projector.cx) == pytest.approx(
        difference(lambda h: (replace(rig, projector=replace(rig.projector, cx=530 + h)), time_map), 0.5),
        rel=0.01,
    )
    assert float(by_map.sum()) == pytest.approx(difference(lambda h: (rig, time_map + h), 5e-4), rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "no method 'best'"),
        ({"window": 8}, "odd number"),
        ({"depth_range": (2, 1)}, "near < far"),
        ({"jitter_us": 0}, "positive"),
        ({"steps": 0}, "1 or more"),
        ({"fuse": 0}, "2 or more"),
        ({"fuse": 4}, "make_fusion"),
        ({"postprocess": ["blur"]}, "no filter 'blur'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(EslError, match=message):
        make_solver(RIG, **options)


def test_bad_time_maps_are_named(solver):
    with pytest.raises(EslError, match=r"\(240, 320\)"):
        solver(np.zeros((320, 240)))
    with pytest.raises(EslError, match="not phases"):
        solver(np.zeros((240, 320), np.int32))


@pytest.mark.parametrize("window", [3, 7, 15])
def test_a_tiny_camera_has_enough_spare_rows(window):
    rig = small_rig(camera=dataclasses.replace(small_rig().camera, width=8, height=6))
    step, state = make_fusion(rig, 2, window=window, steps=2)
    assert jax.eval_shape(step, state, np.zeros((6, 8), np.float32))[1].depth.shape == (6, 8)

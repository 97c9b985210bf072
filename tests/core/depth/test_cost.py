import jax
import numpy as np
import opencv_reference as reference
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, core
from esl_jax.core.depth.start.patch_fit import count_events, fit_rows, join_rows
from esl_jax.core.depth.stencil import MISSING, Layout
from esl_jax.core.geometry.triangulation import triangulate
from esl_jax.simulate import Plane, Sensor, simulate_scans

RIG = small_rig()
PIXELS = np.random.default_rng(0).integers([140, 60], [210, 180], (24, 2))


@pytest.fixture(scope="module")
def scan():
    wall = Plane(centre=(0, 0, 1), rotation=(0.2, 0.1, 0))
    return next(simulate_scans(RIG, [wall], sensor=Sensor(strays=0, hot_pixels=0, dropout=0.1)))


def literal_costs(time_map, depths, window):
    """(pixels, depths)."""
    over_depths = jax.vmap(
        lambda pixel, depth: core.patch_cost(RIG, time_map, pixel, depth, window), (None, 0)
    )
    return np.asarray(jax.jit(jax.vmap(over_depths))(PIXELS, depths))


def fit_patches(guide, measured, precision, stride):
    rows = fit_rows(guide, measured, precision, 7)
    return join_rows(rows, count_events(rows, measured, precision, 7), precision, stride, 7)


def test_literal_cost_is_the_sum_over_corresponding_patches(scan):
    time_map, (x, y), slant = scan.time_map(), PIXELS[0], (0.001, -0.002)
    expected = sum(
        (
            time_map[y + j, x + i]
            - reference.phase(RIG, [x + i, y + j], 1 / (1 / 0.9 + i * slant[0] + j * slant[1]))[0]
        )
        ** 2
        for i in range(-2, 3)
        for j in range(-2, 3)
        if np.isfinite(time_map[y + j, x + i])
    )
    assert core.patch_cost(RIG, time_map, (x, y), 0.9, 5, slant) == pytest.approx(expected, rel=1e-3)
    assert core.patch_cost(RIG, np.zeros_like(time_map), (x, y), 0.9) == 0


def test_cost_vanishes_at_the_true_plane():
    ideal = next(simulate_scans(RIG, [Plane(centre=(0, 0, 1))], sensor=Sensor.ideal()))
    costs = literal_costs(ideal.time_map(), np.tile([1.0, 1.02], (len(PIXELS), 1)), 7)
    assert (costs[:, 0] < 49 * (0.5 / 1080) ** 2).all()  # less than half a line at each pixel
    assert (costs[:, 1] > 50 * costs[:, 0]).all()


@pytest.mark.parametrize("window", [3, 7, 15])
def test_fast_cost_agrees_with_the_literal_one(scan, window):
    time_map, depth = scan.time_map("last"), scan.depth * 1.01
    fast = np.asarray(jax.jit(core.patch_cost_map, static_argnums=3)(RIG, time_map, depth, window))
    x, y = PIXELS.T
    np.testing.assert_allclose(
        fast[y, x], literal_costs(time_map, depth[y, x][:, None], window)[:, 0], rtol=0.02
    )
    assert np.isnan(fast[np.isnan(depth)]).all()


def test_the_start_finds_the_minimum_that_brute_force_finds(scan):
    """Given weights that are all one, as a huge tolerance makes them, the patch fit must reach eq. 5."""
    time_map = scan.time_map()
    layout = Layout.of(time_map.shape, gutter=4, spare_rows=4)
    pointwise = 1 / jax.jit(triangulate)(RIG, core.pixel_grid(RIG.camera), time_map)
    measured = layout.to_line(np.nan_to_num(pointwise, nan=MISSING), MISSING)
    guide = np.full(measured.shape, 1.2, np.float32)
    fit = jax.jit(fit_patches, static_argnums=3)
    refined, events = fit(guide, measured, np.full_like(guide, 1e-2), layout.stride)

    x, y = PIXELS.T
    depths = scan.depth[y, x][:, None] + np.linspace(-0.01, 0.01, 401)
    best = depths[np.arange(len(x)), literal_costs(time_map, depths, 7).argmin(1)]
    np.testing.assert_allclose(1 / layout.to_image(refined)[y, x], best, atol=1e-4)
    counts = [np.isfinite(time_map[j - 3 : j + 4, i - 3 : i + 4]).sum() for i, j in PIXELS]
    np.testing.assert_allclose(layout.to_image(events)[y, x], counts, atol=0.02)


def test_robust_fit_follows_a_slant_and_stops_at_an_edge():
    y, x = np.mgrid[:24, :32]
    surface = (1 + 0.02 * y + 0.015 * x + 0.5 * (x >= 16)).astype(np.float32)
    layout = Layout.of(surface.shape, gutter=4, spare_rows=4)
    line = layout.to_line(surface, MISSING)
    best, events = fit_patches(line, line, np.full(line.shape, 100.0), layout.stride)
    np.testing.assert_allclose(layout.to_image(best), surface, atol=1e-5)
    np.testing.assert_allclose(layout.to_image(events)[12, [8, 15, 16, 0]], [49, 28, 28, 28], atol=0.02)


@pytest.mark.parametrize("window", [1, 4, 17, 7.0])
def test_other_windows_are_refused(scan, window):
    with pytest.raises(EslError, match="odd number from 3 to 15"):
        core.patch_cost(RIG, scan.time_map(), PIXELS[0], 1.0, window)

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, Scan
from esl_jax.core.depth.filters import postprocess
from esl_jax.core.options import FILTERS
from esl_jax.simulate import make_scene, render

Y, X = np.mgrid[:48, :64]
PLANE = 1 / (1 + 0.004 * X - 0.003 * Y)


def scan_of(depth, sigma=0.002):
    depth = np.float32(depth)
    return Scan(depth, np.float32(sigma * depth**2), np.isfinite(depth), np.zeros(depth.shape, bool))


def noisy(depth, sigma, seed=0):
    return 1 / (1 / depth + np.random.default_rng(seed).normal(0, sigma, depth.shape))


def rms(error):
    return np.sqrt(np.nanmean(np.square(error)))


def test_median_is_opencvs_on_a_whole_surface():
    depth = np.float32(noisy(PLANE, 0.002))
    ours = postprocess(scan_of(depth), "median").depth
    np.testing.assert_allclose(ours[1:-1, 1:-1], cv2.medianBlur(depth, 3)[1:-1, 1:-1], rtol=1e-6)


def test_median_mends_outliers_drops_strays_and_keeps_slopes_beside_shadows():
    truth = np.where((X > 30) & (X < 40), np.nan, PLANE)
    depth = truth.copy()
    depth[10, 10], depth[20, 35] = 0.4, 2.0
    result = postprocess(scan_of(depth), "median")
    np.testing.assert_allclose(result.depth[15:], truth[15:], rtol=1e-6)
    assert result.depth[10, 10] == pytest.approx(truth[10, 10], rel=0.005)


def test_holes_on_a_plane_are_filled_exactly_and_marked():
    holes = np.zeros(PLANE.shape, bool)
    holes[5, 5] = holes[10:12, 20:22] = holes[20:24, 30:34] = holes[0, 40] = True
    large = (abs(X - 50) <= 2) & (abs(Y - 35) <= 2)
    result = postprocess(scan_of(np.where(holes | large, np.nan, PLANE)), "fill")
    np.testing.assert_array_equal(result.filled, holes)
    np.testing.assert_array_equal(result.valid, ~large)
    np.testing.assert_array_equal(np.isfinite(result.sigma), ~large)
    np.testing.assert_allclose(result.depth, np.where(large, np.nan, PLANE), rtol=1e-5)
    np.testing.assert_array_equal(postprocess(result, "median").filled, holes)


@pytest.mark.parametrize("degrees", [0, 20, 45, 70, 90])
def test_the_shadow_of_a_wire_stays_empty(degrees):
    across = (X - 32) * np.cos(np.radians(degrees)) + (Y - 24) * np.sin(np.radians(degrees))
    assert not postprocess(scan_of(np.where(abs(across) < 0.6, np.nan, PLANE)), "fill").filled.any()


def test_a_hole_at_an_edge_gets_no_depth_between_the_surfaces():
    truth = np.where(X < 32, 0.5, 1.0)
    depth = truth.copy()
    depth[10, 31] = depth[20, 32] = np.nan
    np.testing.assert_allclose(postprocess(scan_of(depth), "fill").depth, truth, rtol=1e-5)


@pytest.mark.parametrize("name", ["slats", "still-life"])
def test_dropouts_are_filled_but_not_the_shadows_of_a_scene(name):
    truth = render(small_rig(), make_scene(name, small_rig())).depth
    lit = np.isfinite(truth)
    dropped = lit & (np.random.default_rng(0).random(truth.shape) < 0.03)
    result = postprocess(scan_of(np.where(dropped, np.nan, noisy(truth, 0.002))), "fill")
    assert result.filled[dropped].mean() > 0.75
    assert int(result.filled[~lit].sum()) <= 0.001 * lit.sum()
    assert np.nanquantile(abs(result.depth - truth)[dropped], 0.98) < 0.01


def test_denoising_lowers_the_noise_on_a_slope():
    depth = noisy(PLANE, 0.01)
    result = postprocess(scan_of(depth, 0.01), "tv")
    assert rms(result.depth - PLANE) < 0.5 * rms(depth - PLANE)
    assert np.mean(1 / result.depth) == pytest.approx(np.mean(1 / depth), rel=1e-5)


def test_denoising_shrinks_a_low_bump_as_the_closed_form_says():
    bump = (abs(X - 30.5) < 1) & (abs(Y - 20.5) < 1)
    result = postprocess(scan_of(1 / (1 + 0.02 * bump)), "tv")
    perimeter, area = 8, 4
    np.testing.assert_allclose(1 / result.depth[bump], 1.02 - 0.002 * perimeter / area, atol=1e-5)


@pytest.mark.parametrize("filters", [*FILTERS, FILTERS])
def test_thin_slats_and_their_corners_survive(filters):
    slats = (X >= 10) & (X < 12) & (Y > 5) & (Y < 40) | (Y >= 20) & (Y < 22) & (X > 20) & (X < 60)
    truth = np.where(slats, 0.8, 1.0)
    assert abs(postprocess(scan_of(noisy(truth, 0.002)), filters).depth - truth).max() < 0.01


def test_gradients_are_finite_and_right():
    depth = np.where(np.random.default_rng(0).random(PLANE.shape) < 0.1, np.nan, noisy(PLANE, 0.002))
    scan = scan_of(depth)

    def total(depth, sigma):
        result = postprocess(scan._replace(depth=depth, sigma=sigma))
        return jnp.nansum(result.depth), result

    (by_depth, by_sigma), result = jax.jit(jax.grad(total, (0, 1), has_aux=True))(scan.depth, scan.sigma)
    assert np.isfinite([by_depth, by_sigma]).all()
    # Scaling depth and sigma scales the result, so Euler's theorem on homogeneous functions holds.
    scaled = np.nansum(by_depth * scan.depth + by_sigma * scan.sigma)
    assert scaled == pytest.approx(np.nansum(result.depth), rel=1e-3)


def test_an_empty_scan_stays_empty_in_a_batch():
    scans = jax.tree.map(lambda *parts: np.stack(parts), scan_of(PLANE * np.nan), scan_of(PLANE))
    result = jax.vmap(postprocess)(scans)
    assert np.isnan(result.depth[0]).all() and not result.filled.any() and result.valid[1].all()


def test_no_sort_or_gather_reaches_the_compiler():
    program = jax.jit(postprocess).lower(scan_of(PLANE)).as_text()
    assert not any(f"stablehlo.{name}" in program for name in ("sort", "gather", "scatter"))


def test_an_unknown_filter_is_named():
    with pytest.raises(EslError, match="no filter 'blur'"):
        postprocess(scan_of(PLANE), ["blur"])

import dataclasses
import itertools

import cv2
import jax
import numpy as np
import opencv_reference as reference
import pytest
from sample_rigs import full_rig, small_rig

from esl_jax import EslError, Lens, Raster, core
from esl_jax.core.geometry.projection import expected_phase, transfer
from esl_jax.core.geometry.triangulation import triangulate
from esl_jax.simulate import make_scene, render

LENSES = [
    full_rig().camera,
    full_rig().projector,
    Lens(1280, 720, 1037.0, 1040.0, 622.0, 363.0, np.array([-0.42, 0.2, -0.0005, -0.0007, 0.0])),
    Lens(640, 480, 570.0, 573.0, 314.0, 205.0, np.array([0.1, -0.05, 0.02, -0.03, 0.12])),
]
CURVE = np.array([0.002, -0.004, 0.003, 0.004])
RASTERS = [Raster(*flags) for flags in itertools.product("xy", (False, True), (False, True))]


def random_pixels(lens, count=500):
    return np.random.default_rng(0).uniform(0, [lens.width - 1, lens.height - 1], (count, 2))


@pytest.mark.parametrize("lens", LENSES)
def test_lenses_agree_with_opencv(lens):
    pixels = random_pixels(lens)
    points = reference.rays(lens, pixels) * np.linspace(0.3, 5, len(pixels))[:, None]
    np.testing.assert_allclose(core.unproject(lens, pixels, points[:, 2]), points, atol=2e-5)
    expected = cv2.projectPoints(points, np.zeros(3), np.zeros(3), lens.matrix, lens.distortion)[0][:, 0]
    np.testing.assert_allclose(jax.vmap(core.project, (None, 0))(lens, points), expected, atol=1e-3)


def test_points_behind_a_device_and_pixels_without_a_ray_are_nan():
    assert np.isnan(core.project(LENSES[0], [[0.1, 0.1, -1.0], [0.1, 0.1, 0.0]])).all()
    assert np.isnan(transfer(full_rig(), [300.0, 200.0], -1.0)).all()
    folded = dataclasses.replace(LENSES[0], distortion=np.array([-1.5, 0, 0, 0, 0]))
    assert np.isnan(core.unproject(folded, [0.0, 0.0])).all()


def test_transfer_agrees_with_opencv():
    rig = full_rig()
    pixels, depth = random_pixels(rig.camera) / 3 + 200, np.linspace(0.4, 6, 500)
    np.testing.assert_allclose(
        transfer(rig, pixels, depth), reference.transfer(rig, pixels, depth), atol=3e-3
    )


@pytest.mark.parametrize("raster", RASTERS)
def test_projector_time_map_counts_pixels_in_the_lasers_order(raster):
    rig = full_rig(projector=Lens(5, 3, 1.0, 1.0, 2.0, 1.0), raster=raster)
    slow, fast = (range(5), range(3)) if raster.slow_axis == "x" else (range(3), range(5))
    visits = itertools.product(
        slow[:: -1 if raster.slow_reversed else 1], fast[:: -1 if raster.fast_reversed else 1]
    )
    expected = np.zeros((3, 5))
    for count, (line, along) in enumerate(visits):
        expected[(along, line) if raster.slow_axis == "x" else (line, along)] = (count + 0.5) / 15
    np.testing.assert_allclose(core.projector_time_map(rig), expected, atol=1e-6)


def test_time_curve_is_the_documented_chebyshev_series():
    pixels = random_pixels(full_rig().projector)
    phase = np.asarray(core.projector_phase(full_rig(raster=Raster(time_curve=CURVE)), pixels))
    fraction = phase + np.polynomial.chebyshev.chebval(np.clip(2 * phase - 1, -1, 1), CURVE)
    np.testing.assert_allclose(fraction, core.projector_phase(full_rig(), pixels), atol=1e-6)


@pytest.mark.parametrize("raster", [*RASTERS[::3], Raster(time_curve=CURVE)])
def test_triangulation_recovers_ray_cast_depth(raster):
    rig = small_rig(raster=raster, **({"T": np.array([0.1, 0.12, 0.02])} if raster.slow_axis == "y" else {}))
    truth = render(rig, make_scene("still-life", rig))
    lit, pixels = np.isfinite(truth.depth), core.pixel_grid(rig.camera)
    depth = np.asarray(triangulate(rig, pixels, truth.phase))
    assert np.array_equal(np.isfinite(depth), lit)
    # The laser draws whole lines: half of one is 0.002 per metre of inverse depth.
    assert np.abs(1 / depth - 1 / truth.depth)[lit].max() < 0.0025
    assert np.nanmax(np.abs(expected_phase(rig, pixels, depth) - truth.phase)) < 2e-6


@pytest.mark.parametrize("T", [(0.12, -0.04, -0.05), (-0.1, 0.01, 0.02), (0.02, 0.1, 0.0)])
def test_rectification_agrees_with_opencv(T):
    rig = full_rig(T=np.array(T))
    camera, projector = rig.camera, rig.projector
    R1, R2 = cv2.stereoRectify(
        camera.matrix,
        camera.distortion,
        projector.matrix,
        projector.distortion,
        (640, 480),
        rig.R,
        rig.T[:, None],
    )[:2]
    rectified = core.rectification(rig)
    roll = np.eye(3) if abs(T[0]) > abs(T[1]) else np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(rectified.R_camera, roll @ R1, atol=1e-5)
    np.testing.assert_allclose(rectified.R_projector, roll @ R2, atol=1e-5)

    pixels = np.array([[300, 200], [400, 300]])
    depth = np.asarray(core.rectified_depth(rig, np.full((480, 640), 2.0)))[pixels[:, 1], pixels[:, 0]]
    np.testing.assert_allclose(depth, 2 * reference.rays(camera, pixels) @ R1[2], rtol=1e-5)


def test_rectified_maps_agree_with_opencv_and_differ_by_the_disparity():
    rig = small_rig()
    truth, rectified = render(rig, make_scene("wall", rig)), core.rectification(rig)
    camera_map = np.asarray(core.rectify_camera_map(rig, rectified, truth.phase))
    matrix = np.array(
        [[rectified.focal, 0, rectified.cx_camera], [0, rectified.focal, rectified.cy], [0, 0, 1]]
    )
    size = (rectified.width, rectified.height)
    maps = cv2.initUndistortRectifyMap(
        rig.camera.matrix, rig.camera.distortion, rectified.R_camera, matrix, size, 5
    )
    remapped = cv2.remap(truth.phase.astype(np.float32), *maps, cv2.INTER_LINEAR, borderValue=np.nan)
    both = np.isfinite(remapped + camera_map)
    assert both.sum() > 20_000
    np.testing.assert_allclose(camera_map[both], remapped[both], atol=3e-4)

    y, x = np.nonzero(both)
    z = cv2.remap(np.asarray(core.rectified_depth(rig, truth.depth)), *maps, cv2.INTER_LINEAR)[both]
    x_projector = x - rectified.cx_camera + rectified.cx_projector + rectified.focal * rectified.baseline / z
    seen = core.sample_time_map(core.rectify_projector_map(rig, rectified), np.column_stack([x_projector, y]))
    assert np.nanpercentile(np.abs(seen - camera_map[both]), 99) < 6e-4


def test_sampling_leaves_missing_neighbours_out():
    time_map = np.array([[0.2, 0.4], [np.nan, 0.8]])
    positions = [[0.25, 0], [0, 0.25], [0, 0.75], [1, 0.5], [-0.75, 0], [np.nan, 0]]
    np.testing.assert_allclose(
        core.sample_time_map(time_map, positions), [0.25, 0.2, np.nan, 0.6, np.nan, np.nan], rtol=1e-6
    )


@pytest.mark.parametrize(("keep", "choose"), [("first", min), ("last", max)])
def test_events_to_time_map_agrees_with_a_loop(keep, choose):
    rng = np.random.default_rng(1)
    pixel, phase = rng.integers(-3, 52, 100), rng.random(100).astype(np.float32)
    phase[::9] = np.nan
    times = [[p for i, p in zip(pixel, phase, strict=True) if i == index and p == p] for index in range(48)]
    expected = np.reshape([choose(t, default=np.nan) for t in times], (6, 8))
    np.testing.assert_array_equal(
        jax.jit(core.events_to_time_map, static_argnums=(2, 3))(pixel, phase, (6, 8), keep), expected
    )
    with pytest.raises(EslError, match="'first' or 'last'"):
        core.events_to_time_map(pixel, phase, (6, 8), "middle")


def test_zero_is_no_event_when_a_time_map_is_sampled():
    time_map = np.array([[0.4, 0.0, 0.0], [0.6, 0.0, 0.0]], np.float32)
    found = core.sample_time_map(time_map, np.array([[0.25, 0.5], [1.5, 0.5]]))
    np.testing.assert_allclose(found, [0.5, np.nan], rtol=1e-6)

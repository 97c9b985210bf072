"""The default options, held to their figures on real, independent and simulated scans."""

import cv2
import jax
import numpy as np
import opencv_reference as reference
import pytest
from sample_rigs import full_rig

from esl_jax import load_rig, make_solver
from esl_jax.core import expected_phase
from esl_jax.simulate import Box, Plane, Sensor, make_scene, simulate_scans

RIG = full_rig()


@pytest.fixture(scope="module")
def paper(data):
    rig = load_rig(data / "rigs/esl_calib.yaml")
    return rig, make_solver(rig)


@pytest.fixture(scope="module")
def solver():
    return make_solver(RIG)


def test_the_papers_real_scan(data, paper):
    rig, solve = paper
    time_map = np.load(data / "city_of_lights/time_map.npy")
    depth = np.asarray(solve(time_map).depth)
    assert np.isfinite(depth[time_map > 0]).mean() >= 0.98

    published = np.load(data / "city_of_lights/published_depth_rectified_cm.npy") / 100
    y, x = np.nonzero((published > 0) & np.isfinite(depth))
    storage = cv2.FileStorage(str(data / "rigs/esl_calib.yaml"), cv2.FILE_STORAGE_READ)
    rectified = depth[y, x] * (
        reference.rays(rig.camera, np.column_stack([x, y])) @ storage.getNode("R1").mat()[2]
    )
    assert np.median(np.abs(rectified - published[y, x])) <= 0.004

    wall = depth[100:255, 340:530]
    v, u = (axis[np.isfinite(wall)] for axis in np.mgrid[-1:1:155j, -1:1:190j])
    terms = np.column_stack([u**i * v**j for i in range(6) for j in range(6 - i)])
    wall = wall[np.isfinite(wall)]
    assert np.std(wall - terms @ np.linalg.lstsq(terms, wall)[0]) <= 0.003


@pytest.mark.parametrize(("steps", "limits_mm"), [(1, (0.40, 0.52)), (100, (0.32, 0.48))])
def test_scanned_shapes(data, paper, steps, limits_mm):
    solve = paper[1] if steps == 1 else make_solver(paper[0], steps=steps)
    for name, limit_mm in zip(("bunny", "motorcycle"), limits_mm, strict=True):
        shape = np.load(data / f"shapes/{name}.npz")
        result = solve(shape["time_map"])
        error = np.abs(np.asarray(result.depth) - shape["depth_m"])
        assert np.isfinite(error).sum() >= 0.96 * np.isfinite(shape["depth_m"]).sum()
        assert 1000 * np.nanmean(error) <= limit_mm
        assert 0.92 <= (error < 2 * result.sigma).sum() / np.isfinite(error).sum() <= 0.98


def test_the_independent_renderers_scan(data, paper):
    truth = np.load(data / "steps/true_depth_m.npy")
    result = paper[1](np.load(data / "steps/time_map.npy"))
    error = np.abs(np.asarray(result.depth) - truth)
    assert (error < 0.01 * np.nanmean(truth)).sum() / np.isfinite(truth).sum() >= 0.97
    assert np.sqrt(np.nanmean(error**2)) <= 0.0013
    assert np.nanmedian(error) <= 0.00056
    assert 0.90 <= (error < 2 * result.sigma).sum() / np.isfinite(error).sum() <= 0.98


@pytest.mark.parametrize(
    ("scene", "light", "rmse_mm"),
    [
        ("still-life", 1, 2),
        ("slats", 1, 2),
        ("floor", 1, 4),
        ("room", 1, 25),
        ("wall", 0.3, 3),
        ("wall", 4, 1.2),
    ],
)
def test_simulated_scenes_are_accurate_and_sigma_is_honest(solver, scene, light, rmse_mm):
    scan = next(simulate_scans(RIG, make_scene(scene, RIG), sensor=Sensor(light=light), seed=11))
    result = solver(scan.time_map("last"))
    error = np.abs(np.asarray(result.depth) - scan.depth)
    assert np.isfinite(error).sum() / np.isfinite(scan.depth).sum() > 0.975  # 2% of the pixels drop out
    assert np.sqrt(np.nanmean(error**2)) < rmse_mm / 1000
    assert 0.90 <= (error < 2 * result.sigma).sum() / np.isfinite(error).sum() <= 0.98


# Before a wall at 0.86 m, the slats are exactly as late as a second firing: the hardest case.
@pytest.mark.parametrize(("wall_m", "share"), [(0.86, 0.85), (1.2, 0.95)])
@pytest.mark.parametrize("tilt", [0, np.pi / 2])
def test_slats_two_pixels_wide_survive(solver, wall_m, share, tilt):
    places = [(0.01 + 0.03 * i * np.cos(tilt), 0.03 * i * np.sin(tilt), 0.8) for i in range(-2, 3)]
    slats = [Box(centre=at, size=(2 * 0.8 / 560, 0.2, 1e-4), rotation=(0, 0, tilt)) for at in places]
    scan = next(simulate_scans(RIG, [Plane(centre=(0, 0, wall_m)), *slats]))
    on_slat = (scan.depth < 0.81) & np.isfinite(scan.time_map())
    assert on_slat.sum() > 1000
    assert (np.abs(np.asarray(solver(scan.time_map("last")).depth)[on_slat] - 0.8) < 0.008).mean() > share


@pytest.mark.parametrize("angle", [0, 0.6, np.pi / 2])
@pytest.mark.parametrize(
    ("depth_m", "height_m", "pitch", "share"), [(0.7, 0.004, 40, 0.8), (0.6, 0.002, 12, 0.5)]
)
def test_a_ripple_of_a_few_millimetres_is_not_smoothed_away(solver, angle, depth_m, height_m, pitch, share):
    (y, x), rng = np.mgrid[:480, :640], np.random.default_rng(0)
    ripple = height_m * np.sin(2 * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / pitch)
    phase = np.asarray(jax.jit(expected_phase)(RIG, np.stack([x, y], -1).astype(float), depth_m + ripple))
    noisy = phase + (rng.normal(0, 25, phase.shape) + rng.normal(0, 7, (480, 1))) / 13000
    found = np.asarray(solver(noisy.astype(np.float32)).depth) - depth_m
    lit = np.isfinite(found)
    assert lit.sum() > 90_000 and found[lit] @ ripple[lit] / (ripple[lit] @ ripple[lit]) > share


def test_scenes_too_deep_to_fold_lose_nothing(solver):
    """A small thing far to one side of the rest must send the scan to the wide crop."""
    near = Box(centre=(-0.11, 0, 0.27), size=(0.008, 0.008, 0.001))
    scan = next(simulate_scans(RIG, [Plane(centre=(0, 0, 5)), near]))
    depth = np.asarray(solver(scan.time_map()).depth)
    assert np.ptp(np.flatnonzero(np.isfinite(scan.depth).any(0))) > 400
    assert all(np.isfinite(depth[part]).mean() > 0.95 for part in (scan.depth < 1, scan.depth > 1))

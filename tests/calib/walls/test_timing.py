import dataclasses
import re

import numpy as np
import pytest
from sample_rigs import full_rig, small_rig
from wall_scenes import BENT, POSES, errors_mm, knocked, off_plane_mm, rms, view, wall

from esl_jax.calib.walls.finding import find_slow_scan, find_wall, make_view
from esl_jax.calib.walls.refine import refine_rig
from esl_jax.calib.walls.time_curve import calibrate_timing
from esl_jax.core.geometry.rig import Raster
from esl_jax.errors import EslError
from esl_jax.rigs.files import load_rig
from esl_jax.simulate import Box, Sphere, render, simulate_scans
from esl_jax.solvers import make_solver

UNSEEN = wall(0.5, -0.15, 0.2)


def test_a_bend_of_3_cm_is_corrected_on_another_wall():
    true = small_rig(raster=BENT)
    rig, report = calibrate_timing(small_rig(), [view(true, wall(0.65))])
    scan = next(simulate_scans(true, UNSEEN, seed=9))
    before, after = (np.asarray(make_solver(each)(scan.time_map()).depth) for each in (small_rig(), rig))
    assert np.ptp(np.percentile(off_plane_mm(before, rig.camera), [1, 99])) > 30
    assert np.sqrt(np.nanmean((after - scan.depth) ** 2)) < 0.002
    assert rms(errors_mm(rig, true, UNSEEN)) < 0.5
    assert report.verdict == "good"


def test_clutter_and_second_firings_do_not_bend_the_curve():
    true = small_rig(raster=BENT)
    clutter = [
        Box(centre=(0.06, 0.2, 0.66), size=(0.12, 0.2, 0.08)),
        Sphere(centre=(-0.02, -0.1, 0.6), radius=0.06),
    ]
    rig, report = calibrate_timing(small_rig(), [view(true, wall(0.7) + clutter, scans=1, keep="last")])
    assert rms(errors_mm(rig, true, UNSEEN)) < 0.7
    assert "is not on the wall" in report.text()


def test_a_steady_mirror_gets_no_curve_and_loses_a_wrong_one():
    rig, _ = calibrate_timing(small_rig(raster=BENT), [view(small_rig(), wall(0.6))])
    assert len(rig.raster.time_curve) == 0


@pytest.mark.parametrize("axis", ["x", "y"])
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("upside_down", [False, True])
def test_the_slow_scan_is_found_whatever_the_rig_says(axis, backward, upside_down):
    roll = np.diag([-1.0, -1, 1]) if upside_down else np.eye(3)
    true = small_rig(raster=Raster(axis, backward), R=roll @ small_rig().R, T=roll @ small_rig().T)
    wrong = dataclasses.replace(true, raster=Raster("y", not backward))
    found = find_slow_scan(wrong, [make_view("wall", [render(true, wall(0.6, 0.2, 0.3)).phase])])
    assert (found.slow_axis, found.slow_reversed) == (axis, backward)


def test_both_directions_are_mended():
    true = full_rig(raster=Raster("x", True, True, BENT.time_curve))
    views = [
        view(true, wall(*pose), seed, scans=2)
        for seed, pose in enumerate([(0.6, 0.2, 0.1), (0.8, -0.2, -0.3)])
    ]
    rig, report = calibrate_timing(full_rig(), views)
    assert (rig.raster.slow_reversed, rig.raster.fast_reversed) == (True, True)
    assert "right-to-left; the rig said left-to-right" in report.text()
    assert rms(errors_mm(rig, true, UNSEEN)) < 0.5


@pytest.mark.parametrize("witness", ["outline", "board", None])
def test_a_linear_error_is_fitted_only_where_something_shows_it(witness):
    true = small_rig(raster=Raster(time_curve=np.array([0.008, 0.006])))
    seen = view(true, wall(0.6))
    if witness != "outline":
        seen = dataclasses.replace(seen, outline=np.empty((0, 2)), outward=np.empty((0, 2)))
    if witness == "board":
        seen = dataclasses.replace(seen, known_plane=np.array([0, 0, 1 / 0.6]))
    rig, report = calibrate_timing(small_rig(), [seen])
    if witness:
        assert rms(errors_mm(small_rig(), true, UNSEEN)) > 7
        assert rms(errors_mm(rig, true, UNSEEN)) < (2 if witness == "outline" else 0.5)
    else:
        assert np.polynomial.chebyshev.chebval([-1, 1], [*rig.raster.time_curve, 0]) == pytest.approx([0, 0])
        assert report.verdict != "good"
        assert "Nothing confirms the sweep's ends" in report.text()


@pytest.mark.parametrize(
    ("true_raster", "given_raster", "device", "degrees"),
    [(Raster(), Raster(), "camera", 1), (BENT, BENT, "projector", -0.5), (BENT, Raster(), "camera", 1.5)],
    ids=["steady", "calibrated", "bent too"],
)
def test_a_knock_stays_out_of_the_curve(true_raster, given_raster, device, degrees):
    true, given = (
        small_rig(raster=true_raster),
        knocked(small_rig(raster=given_raster), (0, 1, 0), device, degrees),
    )
    rig, report = calibrate_timing(given, [view(true, wall(0.7), scans=3)])
    true_mm = rms(errors_mm(rig, true, wall(0.7)))
    assert true_mm > 30 and report.depth_error_m * 1e3 == pytest.approx(true_mm, rel=0.3)
    assert report.verdict == "poor" and "calibrate refine" in report.text().splitlines()[-1]
    assert rms(errors_mm(dataclasses.replace(true, raster=rig.raster), true, UNSEEN)) < 1


def test_refine_still_finds_a_knock_after_timing():
    true = small_rig()
    views = [view(true, wall(*pose), seed, scans=3) for seed, pose in enumerate(POSES)]
    timed, _ = calibrate_timing(knocked(true, (0, 1, 0), degrees=1), views[:1])
    assert rms(errors_mm(refine_rig(timed, views, hold=["lens"])[0], true, UNSEEN)) < 2


def test_a_bare_wall_vouches_for_shape_alone():
    seen = view(small_rig(), wall(0.85))
    text = calibrate_timing(small_rig(), [seen])[1].text()
    assert "Verdict: good, for shape only" in text
    stated_mm = float(re.search(r"0.3 degrees.* by (\d+) mm", text)[1])
    true_mm = errors_mm(knocked(small_rig(), (0, 1, 0), degrees=0.3), small_rig(), wall(0.85))
    assert stated_mm == pytest.approx(rms(true_mm), rel=0.1)
    board = dataclasses.replace(seen, known_plane=np.array([0, 0, 1 / 0.85]))
    assert "shape only" not in calibrate_timing(small_rig(), [board])[1].text()


def test_a_wall_that_is_not_flat_is_named():
    corner = wall(0.7, 0, 0.15) + wall(0.7, 0, -0.15)
    views = [view(small_rig(), scene, seed) for seed, scene in enumerate([wall(0.6), wall(0.8, 0.2), corner])]
    rig, report = calibrate_timing(small_rig(), views)
    assert rms(errors_mm(rig, small_rig(), UNSEEN)) < 0.7
    assert "wall 2" in "".join(report.doubts + report.findings)


def test_what_is_no_wall_is_refused():
    rig = small_rig()
    phase = render(rig, wall(0.6)).phase
    with pytest.raises(EslError, match="shows too little"):
        make_view("dark", [np.full_like(phase, np.nan)])
    with pytest.raises(EslError, match=r"only 3\d% of the sweep"):
        calibrate_timing(rig, [make_view("strip", [np.where(phase < 0.35, phase, np.nan)])])
    with pytest.raises(EslError, match="no steady sweep"):
        calibrate_timing(rig, [make_view("noise", [np.random.default_rng(0).random(phase.shape)])])
    with pytest.raises(EslError, match="one way in a and another in b"):
        calibrate_timing(rig, [make_view("a", [phase]), make_view("b", [1 - phase])])
    with pytest.raises(EslError, match="no flat wall"):
        find_wall(rig, view(rig, [Sphere(centre=(0, 0, 0.7), radius=0.25)]))


def test_a_real_wall_is_found_behind_its_clutter(data):
    seen = make_view("city", [np.load(data / "city_of_lights" / "time_map.npy")])
    x, y = find_wall(load_rig(data / "rigs" / "esl_calib.yaml"), seen).view.patches.pixels.T
    assert np.mean(y < 290) > 0.97  # the models and the table begin below
    assert np.ptp(x) > 200


def test_the_upper_half_of_a_real_wall_flattens_the_lower(data):
    old = load_rig(data / "rigs" / "esl_calib.yaml")
    time_map = np.load(data / "city_of_lights" / "time_map.npy")
    upper, lower = np.zeros((2, *time_map.shape), bool)
    upper[100:177, 340:530] = lower[177:255, 340:530] = True
    new, _ = calibrate_timing(old, [make_view("upper", [time_map], upper)])
    depths = (np.where(lower, make_solver(rig)(time_map).depth, np.nan) for rig in (old, new))
    before, after = (rms(off_plane_mm(depth, old.camera)) for depth in depths)
    print(f"The lower half: {before:.1f} mm RMS about a plane before, {after:.1f} mm after.")
    assert after < 0.85 * before

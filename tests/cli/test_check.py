"""`esl check`. A pointwise solver keeps the compiles short where its noise does not matter."""

import re

import cv2
import numpy as np
import pytest
from chart_scenes import chart, write
from sample_rigs import small_rig
from wall_scenes import BENT, knocked, off_plane_mm, record, rms, wall

from esl_jax import make_solver, save_rig
from esl_jax.device import find_sweeps
from esl_jax.formats import open_events
from esl_jax.rigs.document import with_inverted_pose
from esl_jax.simulate import Sensor, Sphere, simulate_scans

RIG = small_rig()
QUICK = ("--method", "pointwise")
TILT = 0.2


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return record(tmp_path_factory.mktemp("check") / "a wäll.raw", RIG, wall(0.6, 0, TILT), scans=6)


@pytest.fixture
def check(esl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(rig, *arguments, status=0):
        save_rig(rig, "rig.yaml", overwrite=True)
        return esl("check", *arguments, "--calib", "rig.yaml", status=status).output

    return run


def figure(output, label):
    return float(re.search(rf"{label}: +([-+.\d]+)", output)[1])


def test_the_figures_agree_with_the_depth_itself(check, recording):
    output = check(RIG, recording, "--distance", 0.6 * np.cos(TILT))
    assert "Verdict: good." in output and "No step" in output and abs(figure(output, "Absolute error")) < 1.5
    assert float(re.search(r"tilted by (\S+)", output)[1]) == pytest.approx(np.degrees(TILT), abs=0.3)
    solve, sweeps = make_solver(RIG), find_sweeps(open_events(recording).chunks(), 320, 240, RIG.timing)
    depth = np.array([solve(sweep.time_map()).depth for sweep in sweeps])[:, 40:200, 130:200]
    always = np.isfinite(depth).all(0)
    assert figure(output, "Noise") == pytest.approx(1e3 * depth[:, always].std(0, ddof=1).mean(), abs=0.1)
    assert figure(output, "Fill") == pytest.approx(100 * np.isfinite(depth).mean(), abs=0.5)
    assert cv2.imdecode(np.fromfile("a wäll_check.png", np.uint8), 1).std() > 30


def test_a_small_knock_shows_in_the_distance(check, recording):
    rig = knocked(RIG, (0, 1, 0), degrees=0.1)
    output = check(rig, recording, *QUICK, "--distance", 0.6 * np.cos(TILT))
    assert figure(output, "Absolute error") == pytest.approx(1e3 * 0.6**2 / 0.12 * np.radians(0.1), rel=0.3)
    assert "Verdict: good" not in output and "Next: Run `esl calibrate refine`" in output
    output = check(RIG, recording, *QUICK)
    assert "for shape only" in output and "Absolute error: not measured" in output


def test_a_large_knock_shows_without_a_tape(check, recording):
    output = check(knocked(RIG, (0, 1, 0), degrees=1), recording, *QUICK)
    assert "Verdict: poor" in output and re.search(r"a turn of about (0\.9|1\.[01]) degrees", output)


def test_a_wrong_time_curve_is_sent_to_timing(check):
    rig, phase = (
        small_rig(raster=BENT),
        next(simulate_scans(RIG, wall(0.6), sensor=Sensor.ideal())).time_map(),
    )
    np.save("scan.npy", phase)
    output = check(rig, "scan.npy", *QUICK)
    assert "Verdict: poor" in output and "run `esl calibrate timing`" in output
    bent_mm = off_plane_mm(np.asarray(make_solver(rig, "pointwise")(phase).depth), rig.camera)
    assert figure(output, "Flatness") == pytest.approx(rms(bent_mm), rel=0.15)


def test_paint_is_sent_to_response(check, tmp_path):
    output = check(RIG, write(tmp_path / "chart.raw", chart(0.7)), *QUICK)
    assert "of relief." in output and "run `esl calibrate response`" in output and "left out" not in output


def test_clutter_is_left_out_and_holes_are_counted(check):
    ball = Sphere(centre=(0, 0.02, 0.45), radius=0.06)
    phase = next(simulate_scans(RIG, [*wall(0.6), ball], sensor=Sensor.ideal())).time_map()
    np.save("scan.npy", np.where(np.random.default_rng(0).random(phase.shape) < 0.2, np.nan, phase))
    output = check(RIG, "scan.npy", *QUICK, "--distance", 0.6)
    assert figure(output, "Flatness") < 1 and abs(figure(output, "Absolute error")) < 1
    assert 70 < figure(output, "Fill") < 80 and "of the wall has no depth" in output


def test_a_mistake_in_the_file_is_the_only_finding(check, recording):
    output = check(with_inverted_pose(RIG), recording, *QUICK)
    assert "Verdict: poor" in output and output.count("\n  - ") == 1 and "--invert-pose" in output


def test_live(check, tmp_path):
    output = check(RIG, "--source", "sim", *QUICK, "--distance", 0.7, "--out", "live.png")
    assert abs(figure(output, "Absolute error")) < 7
    assert sorted(path.name for path in tmp_path.iterdir()) == ["live.png", "rig.yaml"]
    assert "already exists" in check(RIG, "--source", "sim", "--out", "live.png", status=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "No wall was given"),
        (["missing.raw"], "missing.raw does not exist"),
        (["a.raw", "--distance", 850], "in metres"),
        (["a.raw", "--distance", "nan"], "in metres"),
        (["a.raw", "--out", "rig.yaml"], "ends in .png"),
        (["a.raw", "--display", 1], "Add --live"),
    ],
)
def test_mistakes_are_named(check, arguments, message):
    assert message in check(RIG, *arguments, status=2)

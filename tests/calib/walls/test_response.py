"""`esl calibrate response`, and every way in which its result reaches depth."""

import dataclasses

import cv2
import numpy as np
import pytest
import trimesh
from chart_scenes import BOTH, ON_ONLY, RIG, by_grey, chart, write

from esl_jax import Timing, load_rig, make_solver, save_rig
from esl_jax.calib.walls.inputs import WallInputs
from esl_jax.core.timing import DelayCurve
from esl_jax.device import find_sweeps, open_source, scan
from esl_jax.formats import open_events, read_scans
from esl_jax.simulate import Plane, Sensor, simulate_scans


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("réponse")
    save_rig(RIG, folder / "plain.yaml")
    write(folder / "near.raw", chart(0.7))
    write(folder / "far.raw", chart(1.1))
    return folder


@pytest.fixture(scope="module")
def calibrate(esl, folder):
    def run(recording, out, *flags, calib=folder / "plain.yaml", status=0):
        return esl("calibrate", "response", recording, "--calib", calib, "--out", out, *flags, status=status)

    return run


@pytest.fixture(scope="module")
def report(calibrate, folder):
    return calibrate(folder / "near.raw", folder / "rig.yaml").stdout


@pytest.fixture(scope="module")
def errors_mm():
    solve = make_solver(RIG)

    def measure(scans, timing):
        sweeps = list(find_sweeps((each.chunk for each in scans), 320, 240, timing))[2:6]
        return 1e3 * (np.array([solve(sweep.time_map()).depth for sweep in sweeps]) - scans[0].depth)

    return measure


def test_a_near_chart_flattens_a_far_one_without_moving_it(report, folder, errors_mm):
    assert "Cue: the time to the first OFF event" in report
    assert cv2.imdecode(np.fromfile(folder / "rig_report.png", np.uint8), 1).shape[1] > 1000
    before, after = (errors_mm(chart(1.1), rig.timing) for rig in (RIG, load_rig(folder / "rig.yaml")))
    assert np.ptp(by_grey(before)) > 25 and np.ptp(by_grey(after)) < np.ptp(by_grey(before)) / 3
    assert abs(np.nanmedian(after) - np.nanmedian(before)) < 5.5  # 0.5% of the distance
    assert np.isfinite(after).sum() > 0.99 * np.isfinite(before).sum()


def test_repeats_serve_a_camera_without_off_events(calibrate, errors_mm, tmp_path):
    scans = chart(0.7, ON_ONLY)
    report = calibrate(write(tmp_path / "on.raw", scans), tmp_path / "rig.yaml").stdout
    assert "Cue: the time to the second ON event" in report and "send OFF events" in report
    before, after = (errors_mm(scans, rig.timing) for rig in (RIG, load_rig(tmp_path / "rig.yaml")))
    assert np.ptp(by_grey(after)) < 0.6 * np.ptp(by_grey(before))


def test_files_the_loop_and_solver_files_all_apply_it(esl, report, folder, tmp_path):
    rig, far = load_rig(folder / "rig.yaml"), folder / "far.raw"
    quick, solver = ("--method", "pointwise"), tmp_path / "solver.esl"
    flags = ("--scans", 3, "--save", "reflectance")
    esl("depth", far, "--calib", folder / "rig.yaml", "--out", tmp_path / "files", *quick, *flags)
    expected = np.load(tmp_path / "files/depth_00003.npy")
    assert np.ptp(by_grey(expected)) < 0.015  # 0.033 without the response

    esl("export", "--calib", folder / "rig.yaml", "--out", solver, *quick)
    esl("depth", far, "--solver", solver, "--out", tmp_path / "solver", "--scans", 3)
    esl("scan", "--source", far, "--speed", 0, "--solver", solver, "--out", tmp_path / "scans")
    with open_source(far, speed=0) as source:
        live = list(scan(source, rig, method="pointwise"))[3].depth
    streamed = list(read_scans(tmp_path / "scans"))[3].depth
    for depth in (np.load(tmp_path / "solver/depth_00003.npy"), live, streamed):
        assert np.nanmax(np.abs(by_grey(depth - expected))) < 2e-4

    grey = cv2.imread(str(tmp_path / "files/reflectance_00003.png"), cv2.IMREAD_UNCHANGED)
    darkest, dark, *paler = by_grey(np.where(grey > 0, grey, np.nan))
    assert 2 * darkest < dark < 0.8 * min(paler)
    for run in ("files", "solver"):
        colours = trimesh.load(tmp_path / run / "points_00003.ply", process=False).colors[:, :3]
        np.testing.assert_array_equal(colours, np.tile(grey[np.isfinite(expected), None], 3))

    np.save(tmp_path / "map.npy", chart(1.1)[0].time_map())
    said = esl(
        "depth", tmp_path / "map.npy", "--solver", solver, "--out", tmp_path / "map", *flags[2:]
    ).stderr
    assert "response is not applied" in said and "gives no reflectance" in said
    said = esl("depth", far, "--solver", solver, "--calib", folder / "plain.yaml", "--out", tmp_path / "both")
    assert "holds a response and" in said.stderr


@pytest.mark.parametrize(
    ("scene", "sensor", "cause"),
    [
        ([Plane(centre=(0, 0, 0.7), albedo=0.8)], BOTH, "holds no cue, since the surface is plain"),
        ([Plane(centre=(0, 0, 0.7))], Sensor.ideal(), "holds no cue, since hardly a pixel fires again"),
        # Real relief, which the simple sensor's repeats know nothing of.
        (
            [Plane(centre=(0, 0, 0.7)), Plane(centre=(0.15, 0, 0.688), size=(0.1, 0.3))],
            Sensor(),
            "further events hold no cue",
        ),
    ],
    ids=["plain", "silent", "relief"],
)
def test_without_a_cue_the_rig_stays_as_it_was(calibrate, tmp_path, scene, sensor, cause):
    old = dataclasses.replace(RIG.timing, response=(DelayCurve("off_us", (200.0, 900.0), (0.0, 9.0)),))
    save_rig(dataclasses.replace(RIG, timing=old), tmp_path / "old.yaml")
    recording = write(tmp_path / "wall.raw", simulate_scans(RIG, scene, 4, sensor=sensor))
    report = calibrate(recording, tmp_path / "new.yaml", calib=tmp_path / "old.yaml").stdout
    assert cause in report and "keeps its earlier response" in report and "Verdict: good" not in report
    assert load_rig(tmp_path / "new.yaml").timing == old


def test_a_stored_latency_moves_to_the_responses_reference(calibrate, folder, tmp_path):
    true_us = chart(0.7)[0].start_us - chart(0.7)[0].chunk.triggers.t_us[0]
    timing = dataclasses.replace(RIG.timing, trigger_latency_us=true_us - 35)  # as on a white wall
    save_rig(dataclasses.replace(RIG, timing=timing), tmp_path / "old.yaml")
    report = calibrate(folder / "near.raw", tmp_path / "new.yaml", calib=tmp_path / "old.yaml").stdout
    assert "The trigger's latency goes from" in report
    assert load_rig(tmp_path / "new.yaml").timing.trigger_latency_us == pytest.approx(true_us, abs=20)


def test_measuring_the_clock_again_keeps_it(report, folder):
    rig = load_rig(folder / "rig.yaml")
    clock, _ = WallInputs(rig, [folder / "near.raw"], (), None, {}).measure_timing({})
    assert clock.rate_hz != rig.timing.rate_hz and clock.response == rig.timing.response != ()


def test_what_is_no_chart_is_refused(calibrate, folder, tmp_path):
    out = tmp_path / "rig.yaml"
    np.save(tmp_path / "map.npy", chart(0.7)[0].time_map())
    assert "Give the recording" in calibrate(tmp_path / "map.npy", out, status=2).stderr
    assert (
        "shows too little"
        in calibrate(folder / "near.raw", out, "--region", 150, 100, 20, 20, status=2).stderr
    )
    assert "no knowledge" in calibrate(folder / "near.raw", out, "--board", "9x6", status=2).stderr
    steps = [
        Plane(centre=(0.1, y, 0.6 + 0.15 * (n % 3)), size=(2, 0.09))
        for n, y in enumerate(np.arange(-0.4, 0.4, 0.09))
    ]
    rough = write(tmp_path / "rough.raw", simulate_scans(RIG, [*steps, Plane(centre=(0, 0, 1.3))], 3))
    assert "shows no flat surface" in calibrate(rough, out, status=2).stderr
    assert not out.exists()


@pytest.mark.filterwarnings("ignore::esl_jax.errors.EslWarning")
def test_another_pixel_models_chart_mends_itself_and_the_motorcycle(calibrate, data, tmp_path):
    calibrate(data / "physical/grey_chart.raw", tmp_path / "rig.yaml", calib=data / "rigs/esl_calib.yaml")
    rig = load_rig(tmp_path / "rig.yaml")
    solve = make_solver(rig)

    def before_and_after_mm(name):
        truth = np.load(data / f"physical/{name}_truth.npz")
        for timing in (Timing(), rig.timing):
            sweep = list(find_sweeps(open_events(data / f"physical/{name}.raw").chunks(), 640, 480, timing))[
                4
            ]
            yield 1e3 * (np.asarray(solve(sweep.time_map()).depth) - truth["depth_m"]), truth["albedo"]

    before, after = (
        np.ptp([np.nanmedian(error[albedo == grey]) for grey in np.unique(albedo[np.isfinite(error)])])
        for error, albedo in before_and_after_mm("grey_chart")
    )
    assert before > 6 and after < 1.2
    before, after = (np.nanmedian(np.abs(e - np.nanmedian(e))) for e, _ in before_and_after_mm("motorcycle"))
    assert after < 0.7 * before

"""`esl calibrate graycode` from saved captures: real corners, simulated events and simulated images."""

import dataclasses
import json
import re
import shutil

import cv2
import numpy as np
import pytest
from board_scenes import BoardCamera, board_poses, board_shape, write_captures
from sample_rigs import full_rig, small_rig

from esl_jax import Lens, make_solver
from esl_jax.calib.board.captures import CaptureSettings, find_captures
from esl_jax.calib.board.checkerboard import find_board
from esl_jax.calib.board.frames import read_pictures
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.board.planes import board_planes
from esl_jax.calib.board.steps import rig_from_views
from esl_jax.calib.board.views import BoardView, UnusablePoseError, carry_view
from esl_jax.device.sync import find_sweeps
from esl_jax.errors import EslError
from esl_jax.rigs.files import load_rig
from esl_jax.rigs.lens_files import save_lens
from esl_jax.simulate import make_scene, simulate_scans

POSES = 8
IMAGE_FLAGS = ("--board", "9x6", "--square", "2,5cm", "--projector", "1080x1920", "--step", 4)


@pytest.fixture(scope="module")
def real_views(data):
    poses = json.loads((data / "procam" / "corners.json").read_text())
    arrays = [[np.array(pose[key]) for key in ("object_mm", "camera_px", "projector_px")] for pose in poses]
    return [
        BoardView(f"pose {n}", (1280, 1024), mm / 1e3, seen, lit) for n, (mm, seen, lit) in enumerate(arrays)
    ]


def fit(views):
    return rig_from_views(views, (1024, 768), "corners", None, ())


def test_real_corners_give_the_known_rig(real_views):
    rig, report = fit(real_views)
    assert (rig.camera.fx, rig.projector.fx, rig.baseline) == pytest.approx((3452, 1894, 0.678), rel=0.02)
    assert np.abs(rig.T - [0.0945, -0.6267, -0.2405]).max() < 0.015
    # OpenCV scores our rig: it may move the boards and nothing else.
    lists = (
        [np.float32(getattr(view, key)) for view in real_views]
        for key in ("points", "camera_px", "projector_px")
    )
    lenses = rig.camera.matrix, rig.camera.distortion, rig.projector.matrix, rig.projector.distortion
    rms, *_, shift = cv2.stereoCalibrate(*lists, *lenses, (1280, 1024), flags=cv2.CALIB_FIX_INTRINSIC)[:7]
    assert rms <= 0.4 and shift.ravel() == pytest.approx(rig.T, abs=0.002)
    assert float(re.search(r"Stereo RMS: (\S+) px", report.text())[1]) == pytest.approx(rms, abs=0.015)
    assert len(report.poses) == 5 and all(pose.fitted < pose.held_out + 0.01 < 0.6 for pose in report.poses)
    assert report.held_out_error > np.sqrt(np.mean([pose.fitted**2 for pose in report.poses]))
    assert report.verdict == "usable" and "5 poses are few" in report.text()


def test_too_few_or_repeated_poses_are_refused(real_views):
    with pytest.raises(EslError, match="too few usable poses of the board: 2"):
        fit(real_views[:2])
    for repeated in (real_views[:1] * 5, real_views[1:3] * 3):
        with pytest.raises(EslError, match="too similar"):
            fit(repeated)


def test_a_pose_taken_after_a_knock_is_left_out(real_views):
    knocked = dataclasses.replace(real_views[3], name="knocked", projector_px=real_views[3].projector_px + 8)
    rig, report = fit([*real_views, knocked])
    assert "Left out knocked" in report.text() and rig.baseline == pytest.approx(fit(real_views)[0].baseline)


def test_bad_corners_give_a_poor_verdict_and_another_next_step(real_views):
    rng = np.random.default_rng(0)
    blurred = [dataclasses.replace(view, camera_px=rng.normal(view.camera_px, 2.5)) for view in real_views]
    report = fit(blurred)[1]
    assert (
        report.verdict == "poor"
        and "The error reaches" in report.text()
        and "Next: add poses" in report.text()
    )


@pytest.fixture(scope="module")
def from_events(esl, tmp_path_factory):
    """The captures' folder, which also holds the rig, and the report."""
    folder, truth = tmp_path_factory.mktemp("events") / "mes captures é", full_rig()
    write_captures(folder, truth, board_poses(truth, POSES), GrayCode(1080, 1920, 2))
    return folder, esl("calibrate", "graycode", folder, "--out", folder / "rig.yaml").output


def test_a_rig_from_noisy_events_alone_measures_an_unseen_scene(from_events):
    truth, rig = full_rig(), load_rig(from_events[0] / "rig.yaml")
    scans = list(simulate_scans(truth, make_scene("still-life", truth, 0.72), 8, seed=1))
    sweep = list(find_sweeps((scan.chunk for scan in scans), 640, 480, rig.timing))[-1]
    depth, true_depth = np.asarray(make_solver(rig)(sweep.time_map()).depth), scans[0].depth
    error = np.abs(depth - true_depth)[(true_depth >= 0.5) & (true_depth <= 1)]
    print(f"median error {np.nanmedian(error) * 1e3:.2f} mm over {np.isfinite(error).sum()} pixels")
    assert error.size > 50_000 and np.median(np.nan_to_num(error, nan=np.inf)) <= 0.002


def test_the_report_has_every_part_and_a_picture(from_events):
    folder, output = from_events
    assert len(re.findall(r"capture_\d +0\.\d\d px +0\.\d\d px", output)) == POSES
    for words in (
        "held-out poses: 0.",
        "of the projector's image",
        "mm at 0.",
        "Verdict: ",
        "calibrate timing",
    ):
        assert words in output
    assert cv2.imread(str(folder / "rig_report.png")).std() > 10


def test_a_rig_is_not_replaced_unasked(esl, from_events):
    rig_file = from_events[0] / "rig.yaml"
    before = rig_file.stat().st_mtime_ns
    assert "--overwrite" in esl("calibrate", "graycode", from_events[0], "--out", rig_file, status=2).output
    assert rig_file.stat().st_mtime_ns == before


def test_board_planes_are_where_the_boards_stood(from_events):
    planes = board_planes(from_events[0], load_rig(from_events[0] / "rig.yaml"))
    for plane, shape in zip(planes, board_poses(full_rig(), POSES), strict=True):
        normal = cv2.Rodrigues(np.array(shape.rotation))[0][:, 2]
        assert np.degrees(np.arccos(plane.normal @ normal)) < 0.3
        assert plane.normal @ shape.centre == pytest.approx(plane.distance_m, abs=0.0015)
        assert plane.recording.name == "graycode_40.raw" and 5000 < plane.mask.sum() < 60_000
    with pytest.raises(EslError, match="rig's camera is 320x240"):
        board_planes(from_events[0], small_rig())


def write_images(folder, shapes, mirrored=False, rig=None, step=4):
    rig, rng = rig or small_rig(), np.random.default_rng(0)
    code = GrayCode(rig.projector.width, rig.projector.height, step)
    patterns = [code.pattern(index)[:, :: -1 if mirrored else 1].copy() for index in range(len(code))]
    for number, shape in enumerate(shapes):
        camera = BoardCamera(rig, shape)
        (folder / f"capture_{number}").mkdir(parents=True)
        for index, pattern in enumerate(patterns):
            image = 20 + rng.normal(0, 1.5, (240, 320))
            image[camera.region] += 170 * camera.gathered(pattern)
            cv2.imwrite(
                str(folder / f"capture_{number}" / f"graycode_{index:02}.png"),
                image.clip(0, 255).astype("u1"),
            )
    return folder


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_images(tmp_path_factory.mktemp("images"), board_poses(small_rig(), 4, seed=3))


def test_images_with_a_given_lens_and_a_pose_without_a_board(esl, images, tmp_path):
    folder, truth = shutil.copytree(images, tmp_path / "images"), small_rig()
    shutil.copy(folder / "capture_1" / "graycode_37.png", folder / "capture_1" / "graycode_36.png")
    save_lens(truth.camera, tmp_path / "lens.yaml")
    flags = "--lens", tmp_path / "lens.yaml", "--out", tmp_path / "rig.yaml"
    assert re.search(
        "Left out .*capture_1.*no board", esl("calibrate", "graycode", folder, *IMAGE_FLAGS, *flags).output
    )
    rig = load_rig(tmp_path / "rig.yaml")
    assert (rig.camera.matrix == truth.camera.matrix).all()
    assert (rig.projector.fx, rig.baseline) == pytest.approx((truth.projector.fx, truth.baseline), rel=0.01)


@pytest.mark.parametrize(
    ("lost", "instead", "named"),
    [(4, 37, "graycode_04.png is black"), (22, 21, "graycode_22.png repeats graycode_21.png")],
)
def test_a_faulty_frame_is_named_and_costs_only_its_pose(esl, images, tmp_path, lost, instead, named):
    pose = shutil.copytree(images, tmp_path / "images") / "capture_2"
    shutil.copy(pose / f"graycode_{instead:02}.png", pose / f"graycode_{lost:02}.png")
    output = esl("calibrate", "graycode", pose.parent, *IMAGE_FLAGS, "--out", tmp_path / "rig.yaml").output
    assert f"capture_2: {named}" in output and "in 3 poses" in output
    assert float(re.search(r"Baseline: (\S+) m", output)[1]) == pytest.approx(small_rig().baseline, rel=0.02)


def test_faulty_frames_of_events_are_named(from_events):
    capture = find_captures(from_events[0], CaptureSettings())[0]
    seen = find_board(read_pictures(capture.white), capture.board)
    for lost, instead, named in (
        (5, 41, "41.raw is black"),
        (27, 26, "26.raw repeats"),
        (41, 40, "not darker"),
    ):
        files = tuple(capture.files[instead if n == lost else n] for n in range(42))
        with pytest.raises(UnusablePoseError, match=named):
            carry_view(dataclasses.replace(capture, files=files), seen)


def test_a_size_given_height_first_is_caught_where_the_sides_differ_in_bits(esl, tmp_path):
    rig = small_rig(projector=Lens(180, 320, 400.0, 401.0, 88.0, 158.0))
    write_images(tmp_path, board_poses(rig, 1, seed=3), rig=rig, step=1)
    flags = *IMAGE_FLAGS[:4], "--projector", "320x180", "--out", tmp_path / "rig.yaml"
    assert "of a 180x320 projector" in esl("calibrate", "graycode", tmp_path, *flags, status=2).output


def test_boards_that_suit_both_sizes_leave_it_to_the_principal_point(real_views):
    assert "suit a projector" not in fit(real_views)[1].text()
    assert "suit a projector of 1024x768" in rig_from_views(real_views, (768, 1024), "", None, ())[1].text()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (("--board", "10x7"), "seems to have 9x6 inner corners"),
        (("--projector", "1920x1080"), "width x height"),
        (("--square", "25"), "not a length with its unit"),
        (("--square", "25m"), "cannot be 25 m wide"),
        (("--lens", "demo"), "--lens is for 640x480"),
        (("--poses", "3"), "Add --live"),
        (("--source", "walk.raw"), "cannot see what this step shows"),
        (("--source", "sim:fan"), "needs the board"),
    ],
)
def test_wrong_flags_are_named(esl, images, tmp_path, flags, named):
    result = esl(
        "calibrate", "graycode", images, *IMAGE_FLAGS, *flags, "--out", tmp_path / "rig.yaml", status=2
    )
    assert named in result.output and not list(tmp_path.iterdir())


def test_faulty_folders_are_named(esl, images, tmp_path):
    def refusal(folder, *flags):
        return esl("calibrate", "graycode", folder, *flags, "--out", tmp_path / "rig.yaml", status=2).output

    assert "no capture_* folders" in refusal(images / "capture_0")
    assert "no value for --projector or --square" in refusal(images, "--board", "9x6")
    pose = shutil.copytree(images / "capture_0", tmp_path / "one" / "capture_0")
    (pose / "graycode_05.png").write_bytes(b"")
    assert "graycode_05.png is damaged" in refusal(pose.parent, *IMAGE_FLAGS)
    cv2.imwrite(str(pose / "graycode_05.png"), np.zeros((48, 64), np.uint8))
    assert "graycode_05.png is 64x48" in refusal(pose.parent, *IMAGE_FLAGS)


@pytest.mark.parametrize("tilt", [0.0, 0.5])
def test_a_board_that_only_slides_is_refused(esl, tmp_path, tilt):
    places = [(-0.01, -0.04, 0.6), (0.0, 0.05, 0.65), (-0.03, 0.0, 0.7)]
    write_images(tmp_path, [board_shape(place, (tilt, tilt, 1.5)) for place in places])
    result = esl("calibrate", "graycode", tmp_path, *IMAGE_FLAGS, "--out", tmp_path / "rig.yaml", status=2)
    assert "too similar" in result.output and "Tilt the board" in result.output


def test_a_mirrored_projector_is_named(esl, tmp_path):
    write_images(tmp_path, board_poses(small_rig(), 1, seed=3), mirrored=True)
    result = esl("calibrate", "graycode", tmp_path, *IMAGE_FLAGS, "--out", tmp_path / "rig.yaml", status=2)
    assert "appear mirrored" in result.output

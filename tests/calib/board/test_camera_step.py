"""`esl calibrate camera` from saved input, the board's detection, and the printable target."""

import shutil
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from board_scenes import BOARD, BoardCamera, board_poses
from sample_rigs import small_rig

from esl_jax.calib.board.checkerboard import Board, find_corners
from esl_jax.calib.report import PoseError, Report, coverage_grid
from esl_jax.errors import EslWarning
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.rigs.files import load_lens

WHITE = np.full((1920, 1080), 255, np.uint8)


@pytest.fixture(scope="module")
def cameras():
    return [BoardCamera(small_rig(), shape) for shape in board_poses(small_rig(), 5, seed=3)]


def test_one_recording_of_a_lit_board_gives_each_resting_pose_once(esl, cameras, tmp_path):
    # The second pose is only passed through, and the first comes back at the end.
    stays = [(0, 45), (1, 8), (2, 50), (3, 47), (4, 45), (0, 45)]
    with RawWriter(tmp_path / "board.raw", 320, 240) as writer:
        lights = [camera.gathered(WHITE) for camera in cameras]
        for number, pose in enumerate(np.repeat(*zip(*stays, strict=True))):
            writer.write(cameras[pose].scan(lights[pose], number))
    output = esl("calibrate", "camera", tmp_path / "board.raw", "--out", tmp_path / "lens.yaml").output
    assert "over 4 poses" in output and "board.raw #4" in output and "Verdict" in output
    assert load_lens(tmp_path / "lens.yaml").fx == pytest.approx(280, rel=0.02)


def test_a_folder_of_images_and_short_recordings(esl, cameras, tmp_path):
    for number, camera in enumerate(cameras[:3]):
        image = np.full((240, 320, 3), 3000, np.uint16)
        image[camera.region] += (30_000 * camera.gathered(WHITE)[..., None]).astype(np.uint16)
        (tmp_path / f"pose ${number}$ é.PNG").write_bytes(cv2.imencode(".png", image)[1])
    for number, camera in enumerate(cameras[3:]):
        camera.record(tmp_path / f"{number}.raw", WHITE, 6)
    (tmp_path / "notes.txt").write_text("Tuesday, the wide lens")
    for flags in ((), ("--overwrite",)):  # the second run must not take the first's picture for a pose
        output = esl(
            "calibrate", "camera", tmp_path, "--square", "25mm", "--out", tmp_path / "lens.yaml", *flags
        ).output
        assert "over 5 poses" in output and "Left out" not in output and "mm at 0." in output
    lens = load_lens(tmp_path / "lens.yaml")
    assert (lens.fx, lens.fy, lens.cx, lens.cy) == pytest.approx((280, 279, 161, 119), rel=0.02)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("kalibr_camchain.yaml", (640, 380.9229090195708, 224.6741321466431, 0.006896928127777268)),
        ("ros_camera_info.yaml", (640, 1168.68, 252.247, -1.04482)),
        ("metavision_pinhole.json", (1280, 1037.5434, 363.45214, -0.41898834)),
    ],
)
@pytest.mark.filterwarnings("ignore::esl_jax.errors.EslWarning")
def test_a_lens_is_imported(esl, data, tmp_path, name, expected):
    esl("calibrate", "camera", data / "rigs" / name, "--out", tmp_path / "lens.yaml")
    lens = load_lens(tmp_path / "lens.yaml")
    assert (lens.width, lens.fx, lens.cy, lens.distortion[0]) == pytest.approx(expected)


def test_missing_input_is_named(esl, tmp_path):
    for path, named in (
        (tmp_path, "holds no images"),
        (tmp_path / "absent.raw", "absent.raw cannot be read"),
    ):
        assert named in esl("calibrate", "camera", path, "--out", tmp_path / "lens.yaml", status=2).output


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("bloom", [1, 9])
def test_corners_hold_under_bloom_hot_pixels_and_either_polarity(inverted, bloom):
    fine = cv2.dilate(BOARD.picture(1200, 900), np.ones((bloom, bloom), np.uint8))
    warp = np.array([[0.85, 0.12, 10], [-0.1, 0.85, 130], [0, 0, 1]])
    fine = cv2.warpPerspective(255 - fine if inverted else fine, warp, (1200, 1000))
    frame = cv2.resize(fine, (300, 250), interpolation=cv2.INTER_AREA).astype(np.float32)
    frame[[5, 100, 140], [7, 120, 200]] = 1e5
    drawn = BOARD.points[:, :2] / BOARD.square_m * 100 + 199.5
    truth = (cv2.perspectiveTransform(drawn[None], warp)[0] + 0.5) / 4 - 0.5
    misses = np.linalg.norm(find_corners(frame, BOARD)[:, None] - truth, axis=-1).min(0)
    assert np.median(misses) < 0.05 and misses.max() < 0.3
    assert find_corners(np.zeros((48, 64)), BOARD) is None


@pytest.mark.skipif(not shutil.which("pdftoppm"), reason="needs pdftoppm, of poppler-utils")
@pytest.mark.parametrize(
    ("paper", "page_mm"), [("a4", (210, 297)), ("letter", (215.9, 279.4)), ("a3", (420, 297))]
)
def test_targets_print_at_true_scale(esl, tmp_path, paper, page_mm):
    pdf, board = Path(__file__).parents[3] / "calib" / f"board_9x6_24mm_{paper}.pdf", Board(9, 6, 0.024)
    if paper == "a3":
        pdf, board = tmp_path / "board.pdf", Board(7, 10, 0.0254)
        flags = ("calibrate", "target", "--board", "7x10", "--square", "1in", "--out", pdf)
        assert "--square 21mm or less" in esl(*flags, status=2).output
        esl(*flags, "--paper", "A3")
    subprocess.run(["pdftoppm", "-r", "127", "-gray", "-singlefile", pdf, tmp_path / "page"], check=True)
    page = cv2.imread(str(tmp_path / "page.pgm"), 0)
    assert np.array(page.shape) / 5 == pytest.approx(page_mm, abs=0.3)
    corners_mm = find_corners(page, board) / 5
    assert sorted(np.ptp(corners_mm, axis=0)) == pytest.approx(
        sorted(np.ptp(board.points[:, :2], axis=0) * 1e3), abs=0.2
    )
    assert (page[-45:] < 128).sum(1).max() / 5 == pytest.approx(100, abs=0.5)


def test_a_report_without_matplotlib_warns_and_keeps_its_words(tmp_path, monkeypatch):
    grid = coverage_grid(np.array([[0, 0], [639, 479], [630, 470]]), 640, 480)
    assert grid.shape == (12, 16) and np.argwhere(grid).tolist() == [[0, 0], [11, 15]]
    poses = (PoseError("a", 0.1, 0.3), PoseError("b", 0.1, 0.4), PoseError("c", 0.1))
    report = Report("Camera", (), poses, "px", {"camera": grid}, 0.001, 1.0, "scan.")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(EslWarning, match=r"esl-jax\[plots\]"):
        assert report.save_picture(tmp_path / "lens.yaml") is None
    assert "held-out poses: 0.35 px" in report.text() and report.verdict == "good"

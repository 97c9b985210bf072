import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, EslWarning, Scan
from esl_jax.formats.results.output_folder import KINDS, OutputFolder
from esl_jax.formats.results.pictures import colour_depth, depth_picture, depth_to_millimetres
from esl_jax.formats.results.writer import ResultWriter, Stamp

RIG = small_rig()
DEPTH = np.tile(np.linspace(0.5, 1.5, 320, dtype=np.float32), (240, 1))
DEPTH[:40] = np.nan
HOURS_US = 30 * 3600e6


def write(folder, depths, kinds=("npy",), overwrite=False, grey=None):
    with ResultWriter(OutputFolder(folder, overwrite), RIG, kinds) as writer:
        for number, depth in enumerate(depths):
            scan = Scan(depth, depth / 100, np.isfinite(depth), np.zeros(depth.shape, bool))
            writer.write(Stamp(number, HOURS_US + number * 16666.75, 13000.0, grey), scan)


def names(folder):
    """But for the folder's description."""
    return sorted({path.name for path in folder.iterdir()} - {"camera_info.yaml", "esl_results.json"})


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("résultats 100%d")
    write(folder, [DEPTH, DEPTH + 0.25, DEPTH], set(KINDS) - {"reflectance", "bag"})
    return folder


def test_arrays(out):
    np.testing.assert_array_equal(np.load(out / "depth_00001.npy"), DEPTH + 0.25, strict=True)
    np.testing.assert_array_equal(np.load(out / "sigma_00000.npy"), DEPTH / 100)
    assert np.load(out / "projector_00002.npy").shape == (1920, 1080)
    millimetres = cv2.imdecode(np.fromfile(out / "millimetres_00000.png", np.uint8), cv2.IMREAD_UNCHANGED)
    assert millimetres.dtype == np.uint16
    np.testing.assert_allclose(millimetres, np.nan_to_num(DEPTH) * 1000, atol=0.501)
    assert not list(out.glob(".*"))


def test_points_project_back_to_their_pixels_and_give_rectified_depth(out):
    header, body = (out / "points_00000.ply").read_bytes().split(b"end_header\n")
    assert b"binary_little_endian" in header
    assert b"element vertex 64000\n" in header
    vertices = np.frombuffer(body, [("xyz", "<f4", 3), ("rgb", "u1", 3), ("n", "<f4", 3), ("sigma", "<f4")])
    points, lenses = (
        vertices["xyz"].astype(float),
        [(d.matrix, d.distortion) for d in (RIG.camera, RIG.projector)],
    )
    pixels = cv2.projectPoints(points, np.zeros(3), np.zeros(3), *lenses[0])[0][:, 0]
    np.testing.assert_allclose(pixels, np.argwhere(np.isfinite(DEPTH))[:, ::-1], atol=0.01)
    np.testing.assert_array_equal(points[:, 2], DEPTH[40:].ravel())
    assert vertices["rgb"][0].argmax() == 0  # near is red

    rotation = cv2.stereoRectify(*lenses[0], *lenses[1], (320, 240), RIG.R, RIG.T[:, None])[0]
    rectified = np.load(out / "rectified_cm_00000.npy")
    np.testing.assert_allclose(rectified[40:].ravel(), 100 * points @ rotation[2], atol=1e-3)
    assert not rectified[:40].any()


def test_video_keeps_one_scale(out):
    capture = cv2.VideoCapture(str(out / "video.mp4"))
    assert (capture.get(cv2.CAP_PROP_FRAME_COUNT), capture.get(cv2.CAP_PROP_FPS)) == (3, 60)
    first, second = (capture.read()[1].astype(int) for _ in range(2))
    assert np.abs(first[100:, 120:300] - second[100:, 40:220]).mean() < 6  # 80 columns are 0.25 m
    assert np.abs(first[100:, 40:220] - second[100:, 40:220]).mean() > 30


def test_video_survives_an_interrupt_just_after_a_frame(tmp_path, monkeypatch):
    real = cv2.VideoWriter

    class Interrupted:
        fourcc = real.fourcc

        def __init__(self, *arguments):
            self.real = real(*arguments)
            self.isOpened, self.release = self.real.isOpened, self.real.release

        def write(self, frame):
            self.real.write(frame)
            raise KeyboardInterrupt

    monkeypatch.setattr(cv2, "VideoWriter", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, [DEPTH], ["video"])
    assert cv2.VideoCapture(str(tmp_path / "video.mp4")).read()[0]


def test_timestamps_hours_into_a_run(out):
    table = np.genfromtxt(out / "timestamps.csv", delimiter=",", names=True)
    assert (table["start_us"] - HOURS_US).tolist() == [0, 16666.75, 33333.5]
    assert table["pixels_with_depth"].tolist() == [64000] * 3


def test_millimetres_never_wrap(tmp_path):
    depth = [np.nan, -1, 0.0004, 1.2346, 65.535, 65.536, 70, np.inf]
    assert depth_to_millimetres(depth).tolist() == [0, 0, 0, 1235, 65535, 0, 0, 0]
    with pytest.warns(EslWarning, match="written as 0"):
        write(tmp_path, [DEPTH * 50], ["png"])


def test_the_scale_matches_the_colours():
    picture = depth_picture(DEPTH, (0.5, 1.5))
    np.testing.assert_array_equal(picture[:, :320], colour_depth(DEPTH, 0.5, 1.5))
    np.testing.assert_array_equal(picture[[16, -17], 330], picture[100, [319, 0]])
    assert (picture[:, 345:] > 200).any()  # its labels
    assert picture[:40, :320].max() < 30 < picture[40:, :320].max(-1).min()
    for odd in (np.full((8, 8), np.nan), np.ones((8, 8))):
        assert depth_picture(odd).shape == (160, 104, 3)


def test_the_preview_is_of_the_first_scan_with_depth(tmp_path):
    write(tmp_path, [DEPTH * np.nan, DEPTH, DEPTH])
    assert names(tmp_path) == [
        *(f"depth_0000{n}.npy" for n in range(3)),
        "picture_00001.png",
        "points_00001.ply",
    ]


def test_earlier_results_are_neither_lost_nor_mixed(tmp_path):
    write(tmp_path, [DEPTH] * 3, ["npy", "png", "timestamps"])
    (tmp_path / "depth_notes.npy").touch()
    before = names(tmp_path)
    with pytest.raises(EslError, match="--overwrite"):
        write(tmp_path, [DEPTH])
    with pytest.raises(EslError, match="would be replaced"):
        OutputFolder(tmp_path, True, [tmp_path / "depth_00001.npy"])
    with pytest.raises(EslError, match="is a file"):
        OutputFolder(tmp_path / "depth_notes.npy" / "below")
    write(tmp_path, [], overwrite=True)
    assert names(tmp_path) == before
    (tmp_path / ".depth_00003.npy.77.partial").touch()
    write(tmp_path, [DEPTH], overwrite=True)
    assert names(tmp_path) == ["depth_00000.npy", "depth_notes.npy", "picture_00000.png", "points_00000.ply"]


FAILING_WRITER = """
import os, resource, signal, sys
from pathlib import Path
import numpy as np
from esl_jax import EslError, Scan
from esl_jax.formats.results.output_folder import OutputFolder
from esl_jax.formats.results.writer import ResultWriter, Stamp
from sample_rigs import small_rig

depth = np.random.default_rng(0).uniform(1, 2, (240, 320)).astype(np.float32)
scan = Scan(depth, depth, depth > 0, depth < 0)
try:
    with ResultWriter(OutputFolder(Path(sys.argv[1])), small_rig(), ["npy", "video", "timestamps"]) as writer:
        for number in range(3):
            if number == 2:  # from here on, a write past 50 kB fails, or kills the process
                signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
            writer.write(Stamp(number, 0.0, 1.0), scan)
except EslError as error:
    print(error)
"""


@pytest.mark.parametrize("handler", ["SIG_IGN", "SIG_DFL"], ids=["full disk", "kill"])
def test_a_fault_in_mid_write_leaves_only_whole_files(tmp_path, handler):
    command = [sys.executable, "-c", FAILING_WRITER, str(tmp_path), handler]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert "Free some space" in result.stdout if handler == "SIG_IGN" else result.returncode < 0
    visible = [name for name in names(tmp_path) if name[0] != "."]
    assert visible == [
        "depth_00000.npy",
        "depth_00001.npy",
        "picture_00000.png",
        "points_00000.ply",
        "timestamps.csv",
    ]
    assert np.load(tmp_path / "depth_00001.npy").min() >= 1
    assert len((tmp_path / "timestamps.csv").read_text().splitlines()) == 3

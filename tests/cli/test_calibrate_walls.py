"""`esl calibrate timing` and `refine`, from files and from a source."""

import dataclasses

import cv2
import numpy as np
import pytest
from board_scenes import board_poses
from sample_rigs import full_rig, small_rig
from wall_scenes import BENT, POSES, errors_mm, knocked, record, rms, wall

from esl_jax import Timing
from esl_jax.calib.board.captures import CaptureSettings, write_settings
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.listener import Pace
from esl_jax.formats import RawWriter, open_events
from esl_jax.rigs.files import load_rig, save_rig
from esl_jax.simulate import Plane, Sensor, make_scene, simulate_scans


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_rig(small_rig(), "rig.yaml")


def calibrate(esl, step, *arguments, status=0):
    return esl(
        "calibrate", step, *arguments, "--calib", "rig.yaml", "--out", "new.yaml", status=status
    ).output


def test_timing_from_a_recording_finds_clock_and_curve(esl, tmp_path):
    true = small_rig(raster=BENT, timing=Timing(60.0, 12_400.0))
    record(tmp_path / "a wäll.raw", true, wall(0.6), triggers_per_scan=1)
    assert "Verdict: good" in calibrate(esl, "timing", "a wäll.raw")
    rig = load_rig("new.yaml")
    # The laser crosses one of this camera's pixels in 100 us.
    assert rig.timing.sweep_us == pytest.approx(12_400, abs=25)
    assert rig.timing.trigger_latency_us == pytest.approx(Sensor().latency_us, abs=25)
    assert rms(errors_mm(rig, true, wall(0.5, 0.2, -0.2))) < 1
    assert (tmp_path / "new_report.png").stat().st_size > 10_000
    assert "already exists" in calibrate(esl, "timing", "a wäll.raw", status=2)


def test_a_wall_that_hides_the_first_lines_is_refused(esl, tmp_path):
    narrow = Plane(centre=(0.25, 0, 0.6), rotation=(0, 0, 0.3), size=(0.55, 2))
    record(tmp_path / "narrow.raw", small_rig(), [narrow])
    assert "No recording shows the whole sweep" in calibrate(esl, "timing", "narrow.raw", status=2)
    assert not (tmp_path / "new.yaml").exists()


def test_a_folder_of_time_maps_is_sorted_into_its_walls(esl, tmp_path):
    (tmp_path / "maps").mkdir()
    scans = (
        scan
        for seed, pose in enumerate(POSES)
        for scan in simulate_scans(small_rig(), wall(*pose), 4, seed=seed)
    )
    for number, scan in enumerate(scans):
        np.save(f"maps/scan{number}.npy", np.nan_to_num(scan.time_map("last")).astype(float))
    save_rig(knocked(small_rig(), (1, 1, 1)), "rig.yaml", overwrite=True)
    output = calibrate(esl, "refine", "maps")
    assert [n for n in range(12) if f"scan{n}.npy" in output] == [0, 4, 8]
    assert np.median(np.abs(errors_mm(load_rig("new.yaml"), small_rig(), wall(0.6)))) < 1


def test_a_region_picks_the_wall(esl):
    true = small_rig(raster=BENT)
    phase = next(simulate_scans(true, wall(0.6))).time_map()
    phase[100:] += 0.01 * np.sin(2 * np.pi * phase[100:])  # a curtain, larger than the wall
    np.save("scan.npy", phase)
    calibrate(esl, "timing", "scan.npy", "--region", 0, 0, 320, 100)
    assert rms(errors_mm(load_rig("new.yaml"), true, wall(0.5))) < 1.5


def test_live_refinement_takes_each_new_resting_place(esl, tmp_path, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setattr("esl_jax.calib.walls.wall_capture._PACE", Pace(look_s=0.15, white_s=0.2))
    monkeypatch.setattr("esl_jax.calib.walls.wall_capture._LOOKS_AT_REST", 2)
    rig, scans = small_rig(), 52
    with RawWriter(tmp_path / "walk.raw", 320, 240) as writer:
        for n, pose in enumerate(POSES):
            for scan in simulate_scans(rig, wall(*pose), scans, seed=n, start_us=2000 + n * scans * 1e6 / 60):
                writer.write(scan.chunk)
    save_rig(knocked(rig, (0, 1, 1), "projector"), "rig.yaml", overwrite=True)
    calibrate(esl, "refine", "walls", "--source", "walk.raw", "--speed", 0, "--display", 0)
    assert sorted(path.name for path in (tmp_path / "walls").iterdir()) == [
        f"wall_0{n}.raw" for n in range(3)
    ]
    assert np.median(np.abs(errors_mm(load_rig("new.yaml"), rig, wall(0.6)))) < 1
    assert "Name a new folder" in calibrate(
        esl, "refine", "walls", "--source", "sim", "--overwrite", status=2
    )


@pytest.mark.parametrize("saved_as", ["recordings", "captures"])
def test_a_printed_board_before_a_wall_fixes_the_scale(esl, tmp_path, saved_as):
    true, code = full_rig(), GrayCode(1080, 1920, 1)
    for n, shape in enumerate(board_poses(true, 3)):
        shape = dataclasses.replace(shape, albedo=lambda points, ink=shape.albedo: ink(points) > 0.5)
        path = tmp_path / f"{n}.raw"
        if saved_as == "captures":  # only the white frame is read
            write_settings(tmp_path / f"capture_{n}", CaptureSettings((1080, 1920), 1, (9, 6), 0.025))
            files = [tmp_path / f"capture_{n}" / f"graycode_{index:02}.raw" for index in range(len(code))]
            path = files.pop(-2)
            for file in files:
                file.touch()
        record(path, true, [shape, *wall(1.2)], scans=7, seed=n)
    save_rig(knocked(full_rig(T=1.03 * true.T), (0, 1, 0)), "rig.yaml", overwrite=True)
    flags = ["--board", "9x6", "--square", "25mm"] if saved_as == "recordings" else []
    assert "set by the boards" in calibrate(esl, "refine", ".", *flags)
    rig = load_rig("new.yaml")
    assert rig.baseline == pytest.approx(true.baseline, rel=0.01)
    assert np.median(np.abs(errors_mm(rig, true, make_scene("still-life", true, 0.6)))) < 1.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "No wall was given"),
        (["missing.raw"], "missing.raw does not exist"),
        (["small.npy"], "rig.yaml is for a camera of 320x240"),
        (["dark.npy"], "dark.npy holds no lit pixel"),
        (["dark.npy", "--region", 300, 0, 50, 50], "does not lie in"),
        (["dark.npy", *["--region", 0, 0, 50, 50] * 2], "2 regions for 1 inputs"),
        (["dark.npy", "--board", "9x6"], "Give both"),
        (["dark.npy", "--board", "9x6", "--square", "2cm"], "No recording shows a board"),
        (["dark.npy", "--poses", 3], "Add --live"),
        (["a", "b", "--live"], "one folder"),
    ],
)
def test_mistakes_are_named(esl, arguments, message):
    np.save("small.npy", np.zeros((100, 100)))
    np.save("dark.npy", np.zeros((240, 320)))
    assert message in calibrate(esl, "timing", *arguments, status=2)


@pytest.mark.parametrize("name", ["wall.raw", "maps"])
def test_a_rig_file_without_sizes_takes_the_cameras_from_the_input(esl, tmp_path, name):
    rig, storage = small_rig(), cv2.FileStorage("sizeless.yaml", cv2.FILE_STORAGE_WRITE)
    for key, lens in (("cam", rig.camera), ("prj", rig.projector)):
        storage.write(f"{key}K", lens.matrix)
        storage.write(f"{key}Kc", lens.distortion[None])
    storage.write("R", rig.R)
    storage.write("T", 1e3 * rig.T[:, None])
    storage.release()
    record(tmp_path / "wall.raw", rig, wall(0.6), scans=3)
    (tmp_path / "maps").mkdir()
    np.save("maps/0.npy", next(simulate_scans(rig, wall(0.6))).time_map())
    esl(
        "calibrate",
        "timing",
        name,
        "--calib",
        "sizeless.yaml",
        "--projector",
        "1080x1920",
        "--out",
        "new.yaml",
    )
    assert load_rig("new.yaml").camera.width == 320


def test_timing_accepts_a_white_wall_under_another_pixel_model(esl, data):
    flags = "--calib", data / "rigs/esl_calib.yaml", "--out", "new.yaml"
    result = esl("calibrate", "timing", data / "physical/white_wall.raw", *flags)
    assert "Warning" not in result.stderr and "the mirror's speed is steady" in result.stdout
    truth, rig = np.load(data / "physical/white_wall_truth.npz"), load_rig("new.yaml")
    assert (rig.timing.sweep_us, rig.timing.rate_hz) == pytest.approx((13_000, 1e6 / 16_625), rel=0.002)
    # Events come 100 us after the light that causes them.
    events = next(open_events(data / "physical/white_wall.raw").chunks()).events
    events = events[events.on & (np.abs(events.t_us - 9000) < 3000)]
    first = np.unique(events.y.astype(int) * 640 + events.x, return_index=True)[1]
    lead_us = (2600 + truth["passage_us"][events.y, events.x] - events.t_us)[first]
    assert rig.timing.lead_us == pytest.approx(np.nanmedian(lead_us), abs=30)

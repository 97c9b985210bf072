import contextlib
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import termios

import cv2
import numpy as np
import pytest
from live_streams import random_scan, stream_bytes, wait_for
from sample_rigs import full_rig, small_rig

from esl_jax import Timing, save_rig
from esl_jax.events import Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.formats.results.stream import read_scans
from esl_jax.simulate import make_scene, simulate_scans

QUICK = ("--method", "pointwise")


@pytest.fixture(scope="module")
def simulated():
    return list(simulate_scans(small_rig(), make_scene("still-life", small_rig()), 6))


@pytest.fixture(scope="module")
def scene(tmp_path_factory, simulated):
    folder = tmp_path_factory.mktemp("ma scène")
    save_rig(small_rig(), folder / "rig.yaml")
    with RawWriter(folder / "scan.RAW", 320, 240) as writer:
        for scan in simulated:
            writer.write(scan.chunk)
    (folder / "scans_np").mkdir()
    np.save(folder / "scans_np/scan10.npy", np.zeros((240, 320)))
    np.save(folder / "scans_np/scan2.npy", simulated[0].time_map())
    return folder


@pytest.fixture
def depth(esl, scene, tmp_path):
    def run(path, *flags, calib=scene / "rig.yaml", status=0):
        return esl(
            "depth",
            path,
            "--out",
            tmp_path / "out",
            *(("--calib", calib) if calib else ()),
            *flags,
            status=status,
        )

    return run


def results(tmp_path):
    return {int(path.stem[6:]): np.load(path) for path in sorted(tmp_path.glob("out/depth_*.npy"))}


def median_error(depth, truth):
    return np.nanmedian(np.abs(depth - truth))


def test_a_scene_folder(depth, scene, simulated, tmp_path):
    result = depth(scene, *QUICK)
    assert "T in m, baseline 0.1205 m" in result.stderr
    assert "Wrote 2 scans" in result.stdout
    lit, dark = results(tmp_path).values()
    assert median_error(lit, simulated[0].depth) < 0.005
    assert np.isnan(dark).all()
    assert (tmp_path / "out/picture_00000.png").exists()
    assert (tmp_path / "out/points_00000.ply").exists()
    assert "--overwrite" in depth(scene, status=2).stderr
    assert "gave no depth" in depth(scene, *QUICK, "--scans", "1", "--overwrite").stderr
    assert [path.name for path in tmp_path.glob("out/*_0*")] == ["depth_00001.npy"]


def test_a_range_of_a_recording_with_its_times(depth, scene, simulated, tmp_path):
    depth(scene / "scan.RAW", *QUICK, "--scans", "1:5:2", "--save", "timestamps,png", "--no-npy")
    table = np.genfromtxt(tmp_path / "out/timestamps.csv", delimiter=",", names=True)
    assert table["scan"].tolist() == [1, 3]
    np.testing.assert_allclose(table["start_us"], [simulated[1].start_us, simulated[3].start_us], atol=10)
    assert len(list(tmp_path.glob("out/millimetres_*.png"))) == 2
    assert not results(tmp_path)


def test_an_average_of_events_that_state_no_size(depth, simulated, tmp_path):
    events = Events.concatenate([scan.chunk.events for scan in simulated])
    np.save(
        tmp_path / "events.npy",
        np.rec.fromarrays([events.t_us, events.x, events.y, events.on], names="t,x,y,p"),
    )
    depth(tmp_path / "events.npy", *QUICK, "--average", 6)
    (mean,) = results(tmp_path).values()
    assert median_error(mean, simulated[0].depth) < 0.002


def test_a_recording_cut_short(depth, scene, tmp_path):
    content = (scene / "scan.RAW").read_bytes()
    (tmp_path / "cut.raw").write_bytes(content[: len(content) - len(content) // 16 * 4 - 1])
    assert "Warning" in depth(tmp_path / "cut.raw", *QUICK).stderr
    assert list(results(tmp_path)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("absent.raw", (), "does not exist"),
        ("rig.yaml", (), "rig.yaml"),
        ("scan.RAW", ("--calib", "demo"), "640x480.*320x240"),
        ("scans_np", ("--calib", "demo"), "640x480.*320x240"),
        ("scans_np", ("--unit", "mm"), "another unit"),
        ("scans_np", ("--scans", "2:"), "scans 0 to 1"),
        ("scan.RAW", ("--scans", "6:"), "scans 0 to 5"),
        ("scans_np", ("--scans", "3:3"), "selects no scans"),
        ("scans_np", ("--save", "gif"), "no output 'gif'"),
        ("scans_np", ("--colour-range", 2, 1), "nearer first"),
    ],
)
def test_mistakes_write_nothing(depth, scene, tmp_path, name, flags, cause):
    assert re.search(f"Error: .*{cause}", depth(scene / name, *flags, status=2).stderr)
    assert not (tmp_path / "out").exists()


def test_results_stay_out_of_the_input(depth, scene):
    assert "would mix" in depth(scene, "--out", scene / "scans_np", status=2).stderr
    assert "--calib FILE" in depth(scene, calib=None, status=2).stderr


def test_a_bad_map_keeps_the_scans_before_it(depth, scene, tmp_path):
    shutil.copytree(scene / "scans_np", tmp_path / "maps")
    np.save(tmp_path / "maps/scan11.npy", np.zeros((320, 240)))
    assert "scan11.npy is 240x320" in depth(tmp_path / "maps", *QUICK, status=2).stderr
    assert list(results(tmp_path)) == [0, 1]


def test_an_exported_solver(esl, depth, scene, simulated, tmp_path):
    solver = ("--solver", tmp_path / "solver.esl")
    esl("export", "--calib", scene / "rig.yaml", "--out", solver[1], "--target", "jax", *QUICK)
    save_rig(small_rig(T=full_rig().T * 1.01), tmp_path / "moved.yaml")
    assert "pose.T differs" in depth(scene, *solver, calib=tmp_path / "moved.yaml", status=2).stderr
    assert "--method cannot" in depth(scene, *solver, "--method", "esl", status=2).stderr
    assert "cannot be changed" in depth(scene, *solver, "--unit", "cm", calib=None, status=2).stderr
    for calib, flags in ((None, ()), (scene / "rig.yaml", (*QUICK, "--overwrite"))):
        assert "baseline 0.1205 m" in depth(scene / "scan.RAW", *solver, *flags, calib=calib).stderr
        assert median_error(results(tmp_path)[5], simulated[0].depth) < 0.005


def test_a_saved_stream_gives_what_its_recording_does(esl, depth, scene, tmp_path):
    flags = "--calib", scene / "rig.yaml", *QUICK
    esl("scan", "--source", scene / "scan.RAW", *flags, "--speed", 0, "--out", tmp_path / "a.bin")
    kinds = "--save", "sigma,undistorted,rectified,timestamps", "--scans", "1:6:2"
    esl("depth", scene / "scan.RAW", *flags, *kinds, "--out", tmp_path / "direct")
    depth(tmp_path / "a.bin", *kinds, calib=None)
    ours, theirs = (sorted(path.name for path in (tmp_path / name).iterdir()) for name in ("out", "direct"))
    assert ours == theirs and "rectified_cm_00005.npy" in ours
    for name in (name for name in ours if name.endswith(".npy")):
        same = np.isclose(*(np.load(tmp_path / f / name) for f in ("out", "direct")), 1e-3, 0, equal_nan=True)
        assert same.mean() > 0.999, name
    ours, theirs = (json.loads((tmp_path / f / "esl_results.json").read_text()) for f in ("out", "direct"))
    assert ours | {"input": ""} == theirs | {"input": ""}
    assert ours["options"]["method"] == "pointwise" and ours["rig"]["pose"]["T"] == small_rig().T.tolist()

    save_rig(small_rig(T=full_rig().T * 1.01), tmp_path / "moved.yaml")
    assert "another rig" in depth(tmp_path / "a.bin", calib=tmp_path / "moved.yaml", status=2).stderr
    assert "solved already" in depth(tmp_path / "a.bin", "--window", 3, status=2).stderr
    assert "Give the recording" in depth(tmp_path / "a.bin", "--average", 3, "--overwrite", status=2).stderr


def test_streams_without_a_rig_cut_or_joined(depth, tmp_path):
    scans = [random_scan(number) for number in range(3)]
    (path := tmp_path / "a.msgpack").write_bytes(stream_bytes(scans)[:-30])
    assert "--calib" in depth(path, "--save", "projector", calib=None, status=2).stderr
    assert "--scans" in depth(path, "--scans", "2:", calib=None, status=2).stderr
    assert depth(path, calib=None).stderr.count("a.msgpack was cut off after 2") == 1
    np.testing.assert_array_equal(results(tmp_path)[1], scans[1].depth)
    path.write_bytes(stream_bytes(scans) + stream_bytes([random_scan(0, (2, 2))]))
    assert "--scans 3:" in depth(path, "--overwrite", calib=None, status=2).stderr
    assert list(results(tmp_path)) == [0, 1, 2]
    depth(path, "--overwrite", "--scans", "3:", calib=None)
    assert results(tmp_path)[3].shape == (2, 2)


def test_scan_and_depth_take_the_timing_flags_alike(esl, depth, scene, tmp_path):
    fast = small_rig(timing=Timing(120.0, 6500.0))
    with RawWriter(tmp_path / "fast.raw", 320, 240) as writer:
        for scan in simulate_scans(fast, make_scene("still-life", fast), 6):
            writer.write(scan.chunk)
    flags = "--rate", 120, "--sweep-us", 6500, "--window", 3
    depth(tmp_path / "fast.raw", *flags)
    source = "--source", tmp_path / "fast.raw", "--calib", scene / "rig.yaml", "--speed", 0
    esl("scan", *source, *flags, "--out", tmp_path / "a.msgpack")
    live, offline = list(read_scans(tmp_path / "a.msgpack"))[-1].depth, results(tmp_path)[5]
    same = np.isclose(live, offline, rtol=0, atol=1e-5, equal_nan=True)
    assert np.isfinite(live).sum() > 10_000 and (~same).sum() < 20


@pytest.mark.parametrize("terminal", [False, True], ids=["pipe", "terminal"])
def test_sigterm_keeps_the_video_and_only_a_terminal_gets_a_bar(tmp_path, terminal):
    (tmp_path / "a.msgpack").write_bytes(stream_bytes([random_scan(0)]) * 20_000)
    code = "from esl_jax.batch import job; job._BAR_S = 0.001; from esl_jax.cli.main import main; main()"
    command = [sys.executable, "-c", code, "depth", "a.msgpack", "--out", "out", "--save", "video"]
    reading, writing = pty.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writing, (24, 80))
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=writing, text=True
    ) as process:
        os.close(writing)
        wait_for(lambda: process.poll() is not None or (tmp_path / "out/depth_00005.npy").exists())
        process.send_signal(signal.SIGTERM)
        shown = b""
        with (
            os.fdopen(reading, "rb", buffering=0) as errors,
            contextlib.suppress(OSError),
        ):  # a terminal's end
            while block := errors.read(4096):
                shown += block
        count = int(re.match(r"Wrote (\d+) scans", process.stdout.read())[1])
    assert process.returncode == 1 and 5 < count == len(results(tmp_path)) < 20_000
    assert cv2.VideoCapture(str(tmp_path / "out/video.mp4")).get(cv2.CAP_PROP_FRAME_COUNT) == count
    assert (b"%|" in shown) == terminal and (terminal or shown.split() == [b"Aborted!"])


def test_the_steps_recording_with_no_flags(depth, data, tmp_path):
    result = depth(data / "steps/recording.raw", "--save", "timestamps", calib=data / "rigs/esl_calib.yaml")
    assert "T in cm, baseline 0.1287 m" in result.stderr
    assert "Warning" not in result.stderr
    table = np.genfromtxt(tmp_path / "out/timestamps.csv", delimiter=",", names=True)
    starts_us = 2500 + np.arange(8) * 1e6 / 60 * (1 + 80e-6)
    np.testing.assert_allclose(table["start_us"], starts_us, rtol=0, atol=5)
    np.testing.assert_allclose(table["start_us"] + table["sweep_us"], starts_us + 13000, rtol=0, atol=5)
    truth, scans = np.load(data / "steps/true_depth_m.npy"), results(tmp_path)
    assert list(scans) == list(range(8))
    for scan in scans.values():
        error = np.abs(scan - truth)[np.isfinite(truth)]
        assert np.mean(error < 0.01 * np.nanmean(truth)) >= 0.97
        assert np.nanmedian(error) <= 1.5e-3


def test_the_real_scan_compares_with_the_published_depth(depth, data, tmp_path):
    folder = data / "city_of_lights"
    depth(folder / "time_map.npy", "--save", "rectified", calib=data / "rigs/xmaps_ESL_calib_hhi.yaml")
    ours, published = (
        np.load(tmp_path / "out/rectified_cm_00000.npy"),
        np.load(folder / "published_depth_rectified_cm.npy"),
    )
    assert np.median(np.abs(ours - published)[(ours > 0) & (published > 0)]) <= 0.4


def test_the_demo_replaces_its_own_results_alone(esl, depth, scene, tmp_path):
    depth(scene, *QUICK)
    assert "--overwrite" in esl("demo", "--out", tmp_path / "out", status=2).stderr
    esl("demo", "--out", tmp_path / "out", "--overwrite", *QUICK, "--save", "png")
    report = esl("demo", "--out", tmp_path / "out").stdout
    assert float(re.search(r"simulated truth: median error ([\d.]+) mm", report)[1]) < 2
    assert float(re.search(r"scan to scan: ([\d.]+) mm", report)[1]) < 0.8
    assert float(re.search(r"fill rate ([\d.]+)", report)[1]) > 0.93
    assert "ms a scan" in report
    assert list(results(tmp_path)) == [0, 1, 2, 3]
    assert not list(tmp_path.glob("out/millimetres*"))

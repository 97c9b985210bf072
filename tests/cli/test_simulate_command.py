import subprocess
import sys

import numpy as np
import pytest
from event_files import read
from sample_rigs import small_rig

from esl_jax import load_rig, save_rig
from esl_jax.simulate import SCENES


@pytest.fixture
def simulate(esl, tmp_path):
    save_rig(small_rig(), tmp_path / "rig.yaml")

    def run(name, *flags, status=0):
        common = ["--calib", tmp_path / "rig.yaml", "--scene", "wall", "--scans", 2]
        return esl("simulate", "--out", tmp_path / name, *common, *flags, status=status)

    return run


def test_the_recording_agrees_with_its_truth(simulate, tmp_path):
    truth = tmp_path / "truth"
    simulate("a.raw", "--truth", truth, "--ideal", "--distance", 1.5, "--triggers", 3)
    events, triggers = read(tmp_path / "a.raw", size=(320, 240))
    sweeps = np.loadtxt(truth / "sweeps.csv", delimiter=",", skiprows=1)
    assert [t for t, *_ in triggers[::6]] == pytest.approx(sweeps[:, 1], abs=0.5)
    assert load_rig(truth / "rig.yaml").timing.trigger_latency_us == 0
    depth, time_map = np.load(truth / "depth/depth_00001.npy"), np.load(truth / "time_maps/scan_00001.npy")
    t, x, y, _ = np.array([row for row in events if row[0] >= sweeps[1, 1] - 1]).T
    assert len(t) == np.isfinite(depth).sum() > 10_000
    np.testing.assert_allclose(depth[y, x], 1.5, rtol=1e-6)
    np.testing.assert_allclose(time_map[y, x], (t - sweeps[1, 1]) / sweeps[1, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("sensor", "rate_hz", "off_events"), [([], 60.15, False), (["--sensor", "evk4"], 60.29, True)]
)
def test_the_physical_sensor_is_the_default_and_its_rig_is_true(
    simulate, tmp_path, sensor, rate_hz, off_events
):
    simulate("a.raw", "--truth", tmp_path / "truth", "--triggers", 1, *sensor)
    events, triggers = read(tmp_path / "a.raw")
    starts_us = np.loadtxt(tmp_path / "truth/sweeps.csv", delimiter=",", skiprows=1)[:, 1]
    timing = load_rig(tmp_path / "truth/rig.yaml").timing
    assert 1e6 / np.diff(starts_us)[0] == pytest.approx(rate_hz, abs=0.002)
    assert any(not on for *_, on in events) == off_events
    assert triggers[0][0] + timing.trigger_latency_us == pytest.approx(starts_us[0], abs=0.5)
    assert timing.lead_us > 100


def test_a_depth_image_is_a_scene(simulate, tmp_path):
    depth = np.tile(np.linspace(0.8, 1.0, 320), (240, 1))
    np.save(tmp_path / "ramp.npy", depth)
    simulate("a.raw", "--truth", tmp_path / "truth", "--scene", tmp_path / "ramp.npy", "--sensor", "simple")
    seen = np.load(tmp_path / "truth/depth/depth_00000.npy")
    assert np.isfinite(seen).sum() > 10_000 and np.nanmax(np.abs(seen - depth)) < 1e-4
    assert "either" in simulate("b.raw", "--ideal", "--sensor", "gen3", status=2).stderr


def test_the_seed_decides_the_events_and_the_encoding_does_not(simulate, tmp_path):
    for name, flags in {"a": [], "b": ["--encoding", "evt3"], "c": ["--seed", 1]}.items():
        simulate(name, *flags)
    assert read(tmp_path / "a") == read(tmp_path / "b") != read(tmp_path / "c")
    assert b"EVT3" in (tmp_path / "b").read_bytes()[:50]


def test_earlier_results_are_replaced_only_on_request_and_never_mixed(simulate, tmp_path):
    truth = ["--truth", tmp_path / "truth"]
    simulate("a.raw", *truth)
    (tmp_path / "truth/notes.txt").write_text("mine")
    assert "--overwrite" in simulate("a.raw", status=2).stderr
    assert "--overwrite" in simulate("b.raw", *truth, status=2).stderr
    assert "no scene" in simulate("a.raw", *truth, "--overwrite", "--scene", "moon", status=2).stderr
    assert len(list(tmp_path.rglob("*.npy"))) == 4
    simulate("a.raw", *truth, "--overwrite", "--scans", 1)
    assert sorted(path.name for path in tmp_path.rglob("*.np*")) == ["depth_00000.npy", "scan_00000.npy"]
    assert (tmp_path / "truth/notes.txt").exists()


def test_help_lists_every_scene(esl):
    text = esl("simulate", "--help").output.replace("\n", "").replace(" ", "")
    assert all(scene in text for scene in SCENES)


def test_a_full_disk_names_no_file_that_is_gone(tmp_path):
    result = subprocess.run(
        [
            "prlimit",
            "--fsize=100000",
            sys.executable,
            "-m",
            "esl_jax",
            "simulate",
            "--ideal",
            "--out",
            tmp_path / "a.raw",
        ],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2 and "a.raw cannot be written" in result.stderr
    assert "partial" not in result.stderr and not list(tmp_path.iterdir())

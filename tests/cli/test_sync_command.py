import json

import cv2
import numpy as np
import pytest
from sample_rigs import small_rig
from sync_streams import HEIGHT, WIDTH, stream

from esl_jax import Chunk, save_rig
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.simulate import Sensor


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("sync") / "scène $a_$.raw"
    with RawWriter(path, WIDTH, HEIGHT) as writer:
        for chunk in stream(scans=8, triggers_per_scan=10).chunks(50_000):
            writer.write(chunk)
    return path


def test_json_on_the_independent_recording(esl, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = json.loads(esl("sync", data / "steps/recording.raw", "--json").stdout)
    assert (report["scans"], report["locked"], report["warnings"]) == (8, True, [])
    assert report["period_us"] == pytest.approx(16668.0, abs=0.5)
    assert report["duty"] == pytest.approx(0.78, abs=1e-3)
    assert report["jitter_us"] == pytest.approx(np.hypot(25, 7), rel=0.1)
    assert report["sweeps"][0]["start_us"] == pytest.approx(2500, abs=5)
    assert report["lead_us"] == pytest.approx(0, abs=5)
    assert not list(tmp_path.iterdir())


def test_report_and_plot_which_is_never_replaced_unasked(esl, recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = esl("sync", recording).stdout
    assert "59.99" in text and "locked, 10 a scan" in text
    assert "\nspot " in text and "uncertainty" in text and "faults   none" in text
    (plot,) = tmp_path.iterdir()
    assert cv2.imdecode(np.fromfile(plot, np.uint8), cv2.IMREAD_COLOR).std() > 10
    plot.write_text("mine")
    assert "No plot was written" in esl("sync", recording).stderr
    assert "--overwrite" in esl("sync", recording, "--plot", plot, status=2).stderr
    assert plot.read_text() == "mine"
    esl("sync", recording, "--overwrite")
    assert plot.stat().st_size > 1000


def test_faults_are_named_by_scan_in_every_command(esl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated = stream(scans=9, triggers_per_scan=1, sensor=Sensor())
    events, pulses = simulated.events, simulated.triggers
    since_us = events.t_us - simulated.starts_us[:, None]
    lost = (np.abs(since_us[2] - 7000) < 7500) & (events.y // 32 == 3) | (np.abs(since_us[7] - 5000) < 500)
    events = events[~lost]
    events.t_us[[50_000, 150_000]] += 900_000
    with RawWriter("a.raw", WIDTH, HEIGHT, "evt2") as writer:
        writer.write(Chunk(events, pulses[np.arange(len(pulses)) != 8]))
    report = json.loads(esl("sync", "a.raw", "--json").stdout)
    assert (report["scans"], report["faulty_scans"], report["stray_events"]) == (9, 3, 2)
    assert [sweep["number"] for sweep in report["sweeps"] if sweep["faults"]] == [2, 4, 7]
    text = esl("sync", "a.raw").stdout
    for phrase in ("2 stray", "scan 2 lacks rows 96 to 127", "scan 4 lacks 1 trigger", "scan 7 has a hole"):
        assert phrase in text
    save_rig(small_rig(), "rig.yaml")
    for command in (("depth", "a.raw", "--out", "out"), ("scan", "--source", "a.raw", "--speed", 0)):
        said = esl(*command, "--calib", "rig.yaml").stderr
        for phrase in ("2 events with stray", "Scan 2 lost rows", "Scan 4 missed", "Scan 7 lost packets"):
            assert phrase in said


def test_nanoseconds_without_a_sweep_at_their_start_are_refused_with_the_flag(esl, tmp_path):
    rng = np.random.default_rng(0)
    columns = {"t": np.sort(rng.integers(0, 10**8, 3000)), "x": rng.integers(0, 99, 3000)}
    np.savez(tmp_path / "a.npz", **columns, y=rng.integers(0, 99, 3000))
    assert "--time-unit" in esl("sync", tmp_path / "a.npz", status=2).stderr


def test_timing_flags(esl, recording):
    report = json.loads(
        esl("sync", recording, "--json", "--sweep-us", 13000, "--trigger-edge", "falling").stdout
    )
    assert report["sweep_us"] == 13000
    assert report["trigger_latency_us"] == pytest.approx(120 + 16668 / 20, abs=15)
    assert "microseconds" in esl("sync", recording, "--sweep-us", 13, status=2).stderr
    assert ".png" in esl("sync", recording, "--plot", "plot.txt", status=2).stderr


@pytest.mark.parametrize("name", ["gen3_evt2.raw", "gen4_evt3.raw", "evt3_triggers.raw", "old_cd.dat"])
def test_real_recordings_without_a_projector_are_refused(esl, data, name):
    assert f"{name}: no projector" in esl("sync", data / "events" / name, status=2).stderr

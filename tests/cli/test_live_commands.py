"""`esl scan`, `esl record`, `esl view` and the board runner, as users run them."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from live_streams import RIG, simulated, wait_for, write_raw

from esl_jax import EslWarning, save_rig
from esl_jax.events import Events
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.results.stream import read_scans

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live é")
    save_rig(RIG, folder / "rig.yaml")
    write_raw(folder / "take.raw", 12)
    return folder


@pytest.fixture
def start(files):
    """Start `esl` on the simulator in a process of its own, optionally on a disk that fills up."""
    processes = []

    def run(*arguments, room=-1):
        code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({room}, {room})); import esl_jax.__main__"
        environment = os.environ | {"XDG_CACHE_HOME": str(files)}
        command = [sys.executable, "-c", code, *map(str, arguments)]
        processes.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=environment)
        )
        return processes[-1]

    yield run
    for process in processes:
        process.kill()
        process.communicate()


def endless(files):
    return (
        "scan",
        "--source",
        "sim:wall",
        "--calib",
        files / "rig.yaml",
        "--method",
        "pointwise",
        "--speed",
        0,
    )


def events_of(path):
    return Events.concatenate([chunk.events for chunk in open_events(path).chunks()])


def test_scan_writes_its_stream_its_recording_and_its_statistics(esl, files, tmp_path):
    outputs = "--out", tmp_path / "a.msgpack", "--record", tmp_path / "a.raw", "--stats", tmp_path / "a.json"
    command = "scan", "--source", files / "take.raw", "--calib", files / "rig.yaml", "--method", "pointwise"
    assert "12 scans, 0 dropped" in esl(*command, "--speed", 0, *outputs).stderr
    scans, stats = list(read_scans(tmp_path / "a.msgpack")), json.loads((tmp_path / "a.json").read_text())
    assert (len(scans), stats["scans"], stats["dropped"], stats["unsent"]) == (12, 12, 0, 0)
    assert 0 < stats["latency_ms_p50"] <= stats["latency_ms_p99"] and scans[0].intrinsics["fx"] == 280
    assert np.nanmedian(np.abs(scans[-1].depth - simulated()[0].depth)) < 0.005
    np.testing.assert_equal(vars(events_of(tmp_path / "a.raw")), vars(events_of(files / "take.raw")))
    assert "--overwrite" in esl(*command, *outputs, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--calib"),
        ("--calib demo", "320x240"),
        ("--calib rig.yaml --record take.raw --overwrite", "named twice"),
        ("--calib rig.yaml --out a --stats a", "named twice"),
        ("--calib rig.yaml --out udp://:1", "not an address"),
        ("--calib rig.yaml --seconds nan", "positive"),
        ("--calib rig.yaml --speed -1", "speed"),
        ("--calib rig.yaml --display 1", "--project"),
        ("--calib rig.yaml --solver a", "a cannot be read"),
        ("--calib rig.yaml --slow-scan right-to-left --speed 0", "--slow-scan left-to-right"),
        ("--calib rig.yaml --biases a.bias", "camera"),
    ],
)
def test_mistakes_in_scan(esl, files, monkeypatch, flags, message):
    monkeypatch.chdir(files)
    assert message in esl("scan", "--source", "take.raw", *flags.split(), status=2).stderr


def test_record_keeps_exactly_the_seconds_asked_for(esl, files, tmp_path):
    esl("record", "--source", files / "take.raw", "--out", tmp_path / "a.raw", "--seconds", 0.1)
    whole = events_of(files / "take.raw")
    expected = whole[whole.t_us < whole.t_us[0] + 100_000]
    np.testing.assert_equal(vars(events_of(tmp_path / "a.raw")), vars(expected))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_whole_files(start, files, tmp_path, number):
    out, raw, stats = (tmp_path / name for name in ("a.msgpack", "a.raw", "a.json"))
    process = start(*endless(files), "--out", out, "--record", raw, "--stats", stats)
    wait_for(lambda: process.poll() is not None or (out.exists() and out.stat().st_size > 10**6))
    process.send_signal(number)
    assert process.wait(120) == 0
    assert len(list(read_scans(out))) == json.loads(stats.read_text())["scans"] > 0
    assert len(events_of(raw)) > 10**5  # an unfinished file of either kind would warn


def test_a_full_disk_is_one_message_and_costs_no_whole_scan(start, files, tmp_path):
    process = start(*endless(files), "--out", tmp_path / "a.msgpack", room=2 * 10**6)
    message = process.communicate(timeout=120)[1].decode()
    with pytest.warns(EslWarning, match="cut off"):
        count = len(list(read_scans(tmp_path / "a.msgpack")))
    assert process.returncode == 2 and "Traceback" not in message
    assert count > 3 and f"It holds {count} whole scans. Free some space" in message


def test_record_on_a_full_disk(start, files, tmp_path):
    process = start("record", "--source", files / "take.raw", "--out", tmp_path / "a.raw", room=10**6)
    assert "Free some space" in process.communicate(timeout=120)[1].decode() and process.returncode == 2
    with pytest.warns(EslWarning):
        assert len(events_of(tmp_path / "a.raw")) > 200_000


def test_standard_output_carries_only_the_stream_and_its_reader_may_leave(start, files):
    process = start(*endless(files), "--out", "-")
    scans = read_scans(process.stdout)
    assert [next(scans).number for _ in range(3)] == [0, 1, 2]
    process.stdout.close()
    assert process.wait(120) == 0 and b"Traceback" not in process.stderr.read()


def test_view_refuses_what_is_no_stream(esl, files):
    assert "not a scan stream" in esl("view", files / "take.raw", "--listen", 0, status=2).stderr


def test_the_example_prints_distances(files):
    command = [sys.executable, ROOT / "examples" / "scanning_loop.py", files / "take.raw", files / "rig.yaml"]
    *lines, summary = subprocess.check_output(command, text=True).splitlines()
    assert summary.startswith(f"{len(lines)} scans")
    assert float(lines[0].split()[-2]) == pytest.approx(np.nanpercentile(simulated()[0].depth, 1), abs=0.01)


def test_the_runner_gives_the_depth_of_esl_scan_without_jax(esl, files, tmp_path):
    pytest.importorskip("iree.compiler")
    solver = tmp_path / "solver.esl"
    esl("export", "--calib", files / "rig.yaml", "--target", "host", "--method", "pointwise", "--out", solver)
    flags = ["--solver", solver, "--source", files / "take.raw", "--speed", "0"]
    esl("scan", *flags, "--out", tmp_path / "a.msgpack")
    code = (
        "import runpy, sys\n"
        "sys.modules.update(dict.fromkeys('jax jaxlib optax cv2 click yaml tqdm iree.compiler'.split()))\n"
        f"runpy.run_path({str(ROOT / 'device' / 'run.py')!r}, run_name='__main__')"
    )
    board = subprocess.check_output([sys.executable, "-c", code, *flags, "--out", "-"])
    (tmp_path / "b.msgpack").write_bytes(board)
    ours, theirs = (
        [scan.depth for scan in read_scans(tmp_path / name)] for name in ("a.msgpack", "b.msgpack")
    )
    assert len(ours) == 12 and np.nanmedian(np.abs(ours[-1] - simulated()[0].depth)) < 0.005
    np.testing.assert_array_equal(theirs, ours)

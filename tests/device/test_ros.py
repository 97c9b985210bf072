"""Against the real rclpy, which .ci/install-ros provides.

DDS looks for peers by multicast, so every process here runs in a network that has nothing but loopback.
"""

import dataclasses
import os
import pickle
import runpy
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import pytest
import yaml
from live_streams import INTRINSICS, RIG, periods, random_scan, stream_bytes, write_raw

from esl_jax import save_rig
from esl_jax.cli.main import main
from esl_jax.formats import read_scans
from esl_jax.formats.events.prophesee.raw_encoders import Evt3Encoder
from esl_jax.formats.results.ros_messages import TYPES, RosNames
from esl_jax.formats.results.setup import describe_setup
from esl_jax.rigs.document import rig_to_document

ROOT = Path(__file__).parents[2]
PEER = ROOT / "tests" / "ros_peer.py"
PATIENCE_S = 180
# Its own /dev/shm too, since DDS also talks through that.
ALONE = "ip link set lo up && mount -t tmpfs tmpfs /dev/shm && ip -o link && echo && exec cat"


def ros_python(folder):
    python = Path(sys.prefix) / folder / "bin" / "python"
    if not (python.exists() and all(map(shutil.which, ("unshare", "nsenter", "ip")))):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{python} is missing; see .ci/run")
    return python


@pytest.fixture
def start():
    """Start ROS's Python in this test's own network. With `ours`, it sees esl-jax and its dependencies."""
    ros_python("ros")
    as_root = os.geteuid() == 0
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = ["unshare", "--net", "--mount", *["--map-root-user"] * (not as_root), "sh", "-c", ALONE]
    processes = [network := subprocess.Popen(command, **pipes)]
    links = [
        line.split()[1] for line in iter(lambda: network.stdout.readline().strip(), b"") if b"UP" in line
    ]
    assert links == [b"lo:"]

    def run(*arguments, folder="ros", ours=False, discovery="LOCALHOST"):
        enter = ["nsenter", f"--target={network.pid}", "--net", "--mount", f"--wd={ROOT}"]
        enter += ["--user", "--preserve-credentials"] * (not as_root)
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("ROS_", "RMW_", "FAST"))}
        environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = discovery
        environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), sysconfig.get_path("purelib")] * ours)
        command = [*enter, ros_python(folder), *map(str, arguments)]
        processes.append(subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, **pipes))
        return processes[-1]

    yield run
    for process in reversed(processes):
        process.kill()
        process.communicate()


def finished(process, status=0):
    output, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == status, errors.decode()
    return output.decode() + errors.decode()


def heard_by(listener, path, publisher):
    deadline_s = time.monotonic() + PATIENCE_S
    while listener.poll() is None:
        assert publisher.poll() is None, publisher.stderr.read().decode()
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
    finished(listener)
    return pickle.loads(path.read_bytes())


def stamp_s(message):
    return message["header"]["stamp"]["sec"] + 1e-9 * message["header"]["stamp"]["nanosec"]


def image(message):
    assert message["encoding"] == "32FC1"
    return np.frombuffer(message["data"], "<f4").reshape(message["height"], message["width"])


def scan_of(message, scans):
    (scan,) = (s for s in scans if abs(s.unix_time_s + s.sweep_us * 0.5e-6 - stamp_s(message)) < 2e-6)
    return scan


def test_a_subscriber_gets_the_offline_depth_while_another_is_stuck(start, esl, tmp_path):
    save_rig(RIG, tmp_path / "rig.yaml")
    take, rig = (
        write_raw(tmp_path / "take.raw", 240),
        ("--calib", tmp_path / "rig.yaml", "--method", "pointwise"),
    )
    names = [name for name in TYPES if name != "reflectance"]
    stuck = start(PEER, "listen", tmp_path / "never", "/robot/left", 10**6, "points")
    listener = start(PEER, "listen", tmp_path / "heard", "/robot/left", 12, *names)
    outputs = "--ros", "--ros-namespace", "robot/left", "--ros-frame", "head", "--out", tmp_path / "a.msgpack"
    began_s = time.time()
    scanner = start("-m", "esl_jax", "scan", "--source", take, "--speed", 0.1, *rig, *outputs, ours=True)
    next(line for line in scanner.stderr if line.startswith(b"Publishing"))
    time.sleep(1)
    stuck.send_signal(signal.SIGSTOP)
    heard = heard_by(listener, tmp_path / "heard", scanner)
    scanner.terminate()
    finished(scanner)

    scans = list(read_scans(tmp_path / "a.msgpack"))
    (stamp, *_) = set.intersection(*({stamp_s(message) for message in heard[name]} for name in names))
    one = {name: next(m for m in heard[name] if stamp_s(m) == stamp) for name in names}
    assert {message["header"]["frame_id"] for message in one.values()} == {"head_camera_optical_frame"}
    assert began_s < stamp < time.time() and heard["reliability"] == "BEST_EFFORT"
    number = scan_of(one["points"], scans).number
    esl("depth", take, *rig, "--out", tmp_path / "out", "--scans", number, "--save", "undistorted")
    offline, depth = np.load(tmp_path / f"out/undistorted_{number:05d}.npy"), image(one["depth/image_rect"])
    assert np.isfinite(offline).sum() > 10_000
    np.testing.assert_allclose(depth, offline, rtol=0, atol=1e-5)
    points = np.frombuffer(one["points"]["data"], "<f4").reshape(240, 320, 4)
    fx, _, cx = one["depth/camera_info"]["k"][:3]
    np.testing.assert_allclose(points[..., 0], (np.arange(320) - cx) / fx * depth, atol=1e-6)
    np.testing.assert_array_equal(np.isfinite(image(one["sigma"])), np.isfinite(depth))
    frames = [(link["header"]["frame_id"], link["child_frame_id"]) for link in heard["tf"][0]["transforms"]]
    assert frames == [("head", "head_camera_optical_frame"), (frames[0][1], "head_projector_optical_frame")]
    (status,) = heard["diagnostics"][0]["status"]
    assert {"rate_hz", "dropped", "image_share"} <= {pair["key"] for pair in status["values"]}


SERVE = """
import sys, time
from esl_jax.device.outputs.sinks import open_sink
from esl_jax.formats import read_scans

(scan,) = read_scans(sys.argv[1])
sink = open_sink("tcp://:5600", scan.intrinsics, setup=scan.setup)
while True:
    sink.send(scan)
    time.sleep(0.05)
"""


def test_the_bridge_carries_large_images_on_python_3_10(start, tmp_path):
    """Also with ROS's usual discovery, and a subscriber that has no configuration."""
    scan = random_scan(0, (480, 640))
    pinhole, setup = scan.intrinsics | {"distortion": [0.0] * 5}, describe_setup(rig_to_document(RIG), {})
    grey = np.where(scan.valid, np.float32(0.5), np.nan)
    scan = dataclasses.replace(scan, intrinsics=pinhole, setup=setup, reflectance=grey)
    (tmp_path / "a.msgpack").write_bytes(stream_bytes([scan]))
    old = {"folder": "ros-3.10", "discovery": "SUBNET"}
    assert finished(start("-c", "import sys; print(sys.version_info[:2])", **old)) == "(3, 10)\n"
    bridge = start("ros/bridge.py", "tcp://:5600", **old)
    assert b"Trying again" in bridge.stderr.readline()
    start("-c", SERVE, tmp_path / "a.msgpack", ours=True)
    names = "depth/image_rect", "reflectance", "points"
    listener = start(PEER, "listen", tmp_path / "heard", "/esl", 3, *names, discovery="SUBNET")
    heard = heard_by(listener, tmp_path / "heard", bridge)
    bridge.terminate()
    finished(bridge)
    assert scan_of(heard["points"][0], [scan]) and len(heard["tf"][0]["transforms"]) == 2
    np.testing.assert_array_equal(image(heard["depth/image_rect"][0]), scan.depth)
    np.testing.assert_array_equal(image(heard["reflectance"][0]), grey)
    assert heard["diagnostics"][-1]["status"][0]["message"] == "Scanning"


UNHEARD = f"""
from esl_jax.device.outputs.ros_publisher import RosPublisher
from esl_jax.formats.results.ros_messages import RosNames

publisher = RosPublisher({INTRINSICS}, None, RosNames(), dict)
for _ in range(100):
    publisher.send(None)  # any work on it would raise
publisher.close()
publisher.subscribed = list
publisher.send(None)
print(publisher.dropped)
"""


def test_without_subscribers_a_scan_is_not_even_looked_at(start):
    assert finished(start("-c", UNHEARD, ours=True)) == "0\n"


READ = """
import pickle, sys
from esl_jax import EslError, Events
from esl_jax.device import open_source
from esl_jax.device.sources import ros

def refusal(source):
    try:
        open_source(source)
    except EslError as error:
        return str(error)

patience_s = ros._FIRST_PACKET_S
print(refusal("ros:a b"))
for ros._FIRST_PACKET_S in (2, 10, 60):  # on a busy machine, DDS can take seconds to find the driver
    if "carry events" in (said := refusal("ros:/events")):
        break
print(said)
ros._FIRST_PACKET_S, runs = patience_s, [[], []]
with open_source("ros:camera/events") as source:
    while sum(map(len, runs[1])) < 20_000:
        events = source.read().events
        runs[min(source.restarts, 1)].append(events)
    print(source.name, source.width, source.height)
pickle.dump([vars(Events.concatenate(run)) for run in runs], open(sys.argv[1], "wb"))
"""


def test_events_from_a_driver_that_loses_a_packet_and_starts_again(start, tmp_path):
    encoder, chunks = Evt3Encoder(), [chunk for _, chunk in zip(range(8), periods(), strict=False)]
    words = np.concatenate([encoder.encode(chunk) for chunk in chunks])
    run = [(number, part.tobytes()) for number, part in enumerate(np.array_split(words, 60)) if number != 40]
    sensor = {"width": 320, "height": 240, "encoding": "evt3"}
    packets = [sensor | {"seq": number, "events": part} for number, part in run]
    (tmp_path / "packets").write_bytes(pickle.dumps(packets))
    assert start(PEER, "drive", tmp_path / "packets").stdout.readline() == b"ready\n"
    said = finished(start("-c", READ, tmp_path / "events", ours=True))
    for part in (
        "'a b' is not a topic",
        "carry events: /camera/events",
        "were lost",
        "/camera/events 320 240",
    ):
        assert part in said

    def keys(t_us, x, y, on):
        return (t_us * 512 + x) * 1024 + 2 * y.astype(np.int64) + on

    first, second = pickle.loads((tmp_path / "events").read_bytes())
    sent = np.concatenate([keys(**vars(chunk.events)) for chunk in chunks])
    assert np.isin(keys(**first), sent).all() and len(first["x"]) > 20_000
    assert second["t_us"][0] > first["t_us"][-1]  # the clock runs on


def test_a_missing_rclpy_names_the_remedy(esl, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    for flags in (("--source", "sim", "--ros", "--out", tmp_path / "a"), ("--source", "ros:/events")):
        message = esl("scan", *flags, status=2).stderr
        assert "setup.bash" in message and "ros/bridge.py" in message
    assert not list(tmp_path.iterdir())
    assert "Add --ros or --bag" in esl("scan", "--ros-frame", "head", status=2).stderr


def test_a_live_run_writes_a_bag_without_ros(esl, tmp_path):
    reading = pytest.importorskip("rosbags.highlevel")
    save_rig(RIG, tmp_path / "rig.yaml")
    source = "--source", write_raw(tmp_path / "take.raw", 6), "--calib", tmp_path / "rig.yaml", "--speed", 0
    command = "scan", *source, "--method", "pointwise", "--bag", tmp_path / "b", "--ros-namespace", "left"
    esl(*command)
    assert "--overwrite" in esl(*command, status=2).stderr
    esl(*command, "--overwrite", "--reflectance")
    with reading.AnyReader([tmp_path / "b"]) as bag:
        counts = {name: topic.msgcount for name, topic in bag.topics.items()}
        assert counts == {"/tf_static": 1} | {f"/left/{name}": 6 for name in TYPES}
        assert (
            bag.duration == pytest.approx(5e9 / 60, abs=1e5)
            and abs(bag.start_time * 1e-9 - time.time()) < 600
        )


@pytest.mark.parametrize("distro", ["jazzy", "humble"])
def test_the_launch_file_and_rviz_use_our_flags_and_topics(monkeypatch, distro):
    """With a stand-in for the package `launch`, which has no wheel."""
    kinds = "DeclareLaunchArgument", "ExecuteProcess", "OpaqueFunction", "Shutdown"
    actions = SimpleNamespace(**dict.fromkeys(kinds, lambda *name, **keywords: (*name, keywords)))
    monkeypatch.setitem(sys.modules, "launch", SimpleNamespace(LaunchDescription=list))
    monkeypatch.setitem(sys.modules, "launch.actions", actions)
    monkeypatch.setenv("ROS_DISTRO", distro)
    *declared, (opaque,) = runpy.run_path(str(ROOT / "ros/scan.launch.py"))["generate_launch_description"]()
    given = {name: keywords["default_value"] for name, keywords in declared}
    given |= {"calib": "my rig.yaml", "namespace": "left", "flags": "--project white"}
    scan, *_, rviz = (p["cmd"] for (p,) in opaque["function"](SimpleNamespace(launch_configurations=given)))
    flags = main.get_command(click.Context(main), scan[1]).make_context("scan", scan[2:]).params
    assert (flags["calib"].name, flags["project"]) == ("my rig.yaml", "white")
    assert (flags["ros"], bool(flags["out"])) == (distro != "humble", distro == "humble")

    config = yaml.safe_load(Path(rviz[2]).read_text())["Visualization Manager"]
    topics = [display["Topic"] for display in config["Displays"] if "Topic" in display]
    assert config["Global Options"]["Fixed Frame"] == RosNames().frame == given["frame"] and len(topics) == 2
    for topic in topics:
        name = topic["Value"].removeprefix("/esl/")
        assert name in TYPES and f"/esl/{name}:=/left/{name}" in rviz
        assert topic["Reliability Policy"] == "Best Effort"

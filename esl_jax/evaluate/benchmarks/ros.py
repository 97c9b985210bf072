"""Publishing to ROS 2, with a subscriber in another process. It needs rclpy."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.device.live.loop import Scanner, Step
from esl_jax.device.live.session import Plan
from esl_jax.device.live.session import run as run_session
from esl_jax.device.outputs.ros_publisher import RosPublisher, check_ros
from esl_jax.device.sources.replay import Replay, cycle
from esl_jax.device.sync import find_sweeps
from esl_jax.errors import EslError
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.events import Chunk
from esl_jax.formats.results.pinhole import Pinhole
from esl_jax.formats.results.ros_messages import DEPTH, POINTS, RosNames, middle_ns
from esl_jax.formats.results.stream import TimedScan
from esl_jax.optics import Optics
from esl_jax.simulate import Sensor, make_scene, simulate_scans
from esl_jax.solvers import make_solver

_NAMES = RosNames(f"/esl_bench_{os.getpid()}")  # so that no robot takes these scans for its own
_LAP_SCANS = 12
_DISCOVERY_S = 20.0


def run(quick: bool = False) -> dict[str, Any]:
    """640x480 at 60 Hz, on simulated events that are replayed at their true speed. `quick` is small.

    CPU time is that of the whole scanning process, with the middleware's threads, and without the subscriber.
    """
    check_ros()
    rig, seconds = (demo_rig_with_sensor(320, 240), 3.0) if quick else (demo_rig_with_sensor(640, 480), 10.0)
    scans = simulate_scans(rig, make_scene("still-life", rig), _LAP_SCANS + 1, sensor=Sensor())
    lap = [scan.chunk for scan in scans][1:]  # only the first is not one period long

    def endless() -> Iterator[Chunk]:
        return cycle(lambda: lap, _LAP_SCANS * 1e6 / rig.timing.rate_hz)

    scan: TimedScan | None = None  # the first, to measure the cost of publishing
    starts_us: dict[int, int] = {}  # by stamp; DDS may take seconds to find the subscriber

    def keep(newest: TimedScan | None) -> bool:
        nonlocal scan
        if newest is not None:
            scan = newest if scan is None else scan
            starts_us[middle_ns(newest.unix_time_s, newest.sweep_us)] = newest.t_us
        return True

    step, size = Step.jitted(rig), (rig.camera.width, rig.camera.height)
    with _subscriber(DEPTH) as heard, Replay(endless(), *size, "the benchmark", speed=1) as source:
        plan = Plan(seconds=seconds, ros=True, ros_namespace=_NAMES.namespace)
        stats = run_session(Scanner(source, step), plan, [keep])
    stamps_ns, arrivals_ns = heard["times_ns"].T
    if len(stamps_ns) < 2 or scan is None:
        raise EslError(
            "The subscriber got no depth. Check that ROS 2 works here, and that the machine is idle."
        )
    images = {
        starts_us[stamp]: image
        for stamp, image in zip(stamps_ns, heard["images"], strict=False)
        if stamp in starts_us
    }
    return {
        "scans_per_s": stats["rate_hz"],
        "dropped": stats["dropped"],
        "received_per_s": (len(stamps_ns) - 1) * 1e9 / int(stamps_ns[-1] - stamps_ns[0]),
        "mid_sweep_to_subscriber_ms_p50": float(np.median(arrivals_ns - stamps_ns)) * 1e-6,
        **_agreement(rig, endless(), images),
        "solve_ms_p50": stats["solve_ms_p50"],
        "added_cpu_ms_a_scan": _costs(scan, round(rig.timing.rate_hz * seconds / 4), 1 / rig.timing.rate_hz),
    }


@contextlib.contextmanager
def _subscriber(name: str) -> Iterator[dict[str, np.ndarray]]:
    """The dict is filled when the block ends."""
    heard: dict[str, np.ndarray] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "heard.npz"
        command = [sys.executable, "-m", f"{__package__}._subscriber", _NAMES.topic(name), str(path)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout is not None
            process.stdout.readline()
            yield heard
        with np.load(path) as saved:
            heard.update(saved)


def _agreement(rig: Rig, chunks: Iterator[Chunk], images: dict[int, np.ndarray]) -> dict[str, Any]:
    """Of the received images, by their sweeps' starts, with what `esl depth` makes of the same events."""
    solve, pinhole, waiting = make_solver(rig), Pinhole(Optics.of(rig.camera)), sorted(images)
    same = close = either = 0
    for sweep in find_sweeps(chunks, rig.camera.width, rig.camera.height, rig.timing):
        if not waiting:
            break
        if waiting[0] < sweep.end_us:
            ours, theirs = images[waiting.pop(0)], pinhole.resample(np.asarray(solve(sweep.time_map()).depth))
            same += int((np.abs(ours - theirs) <= 1e-6).sum())
            close += int((np.abs(ours - theirs) <= 1e-4).sum())
            either += int((np.isfinite(ours) | np.isfinite(theirs)).sum())
    return {
        "offline_images_compared": len(images),
        "offline_within_1um_share": same / max(either, 1),
        "offline_within_0.1mm_share": close / max(either, 1),
    }


def _costs(scan: TimedScan, count: int, period_s: float) -> dict[str, float]:
    """One scan is sent again and again at its true rate, less the same loop without sending."""

    def cpu_ms(send: Callable[[TimedScan], None]) -> float:
        began_s, began_cpu_s = time.monotonic(), time.process_time()
        for index in range(1, count + 1):
            send(scan)
            time.sleep(max(began_s + index * period_s - time.monotonic(), 0))
        return 1e3 * (time.process_time() - began_cpu_s) / count

    costs, idle_ms = {}, cpu_ms(lambda _: None)
    for name in (None, DEPTH, POINTS):
        with contextlib.ExitStack() as stack:
            publisher = RosPublisher(scan.intrinsics, scan.setup, _NAMES, dict)
            stack.callback(publisher.close)
            if name is not None:
                stack.enter_context(_subscriber(name))
            deadline_s = time.monotonic() + _DISCOVERY_S
            while publisher.subscribed() != ([name] if name else []):
                if time.monotonic() > deadline_s:
                    raise EslError("The subscriber was not discovered. Check that ROS 2 works here.")
                time.sleep(0.05)
            added_ms = cpu_ms(publisher.send) - idle_ms
            costs[name or "no subscriber"] = added_ms * count / (count - publisher.dropped)
    return costs

"""A whole run of a scanner with its outputs, as `esl scan` and the board runner make it."""

import contextlib
import gc
import json
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from esl_jax.device.live.loop import Scanner
from esl_jax.device.live.statistics import describe
from esl_jax.device.outputs.bag_sink import BagSink
from esl_jax.device.outputs.recorder import Recorder
from esl_jax.device.outputs.ros_publisher import RosPublisher, check_ros
from esl_jax.device.outputs.sinks import Sink, check_target, open_sink
from esl_jax.device.terminal import StatusLine, stop_signals
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.address import is_address
from esl_jax.formats.atomic import refuse_existing, write_atomically
from esl_jax.formats.results.bag import BagWriter, check_bag_target
from esl_jax.formats.results.ros_messages import RosNames
from esl_jax.formats.results.stream import TimedScan

# Called on the main thread with the newest scan, at least ten times a second. False ends the run.
Watcher = Callable[[TimedScan | None], bool]


@dataclass(frozen=True)
class Plan:
    """What to write and when to stop. Building one checks it, before any long work."""

    out: Sequence[str] = ()
    record: Path | None = None
    stats: Path | None = None
    scans: int | None = None
    seconds: float | None = None
    overwrite: bool = False
    inputs: Sequence[Path | str | None] = ()  # files that no output may replace
    bag: Path | None = None
    ros: bool = False
    ros_namespace: str | None = None
    ros_frame: str | None = None

    @property
    def ros_names(self) -> RosNames:
        namespace = RosNames.namespace if self.ros_namespace is None else self.ros_namespace
        return RosNames(namespace, self.ros_frame or "")

    def __post_init__(self) -> None:
        for flag, limit in (("--scans", self.scans), ("--seconds", self.seconds)):
            if limit is not None and not limit > 0:
                raise EslError(f"{flag} {limit} is not usable. Give a positive number, or leave it out.")
        files = [Path(target) for target in self.out if not is_address(target)]
        taken = {Path(path).resolve() for path in self.inputs if path}
        for path in filter(None, [*files, self.record, self.stats, self.bag]):
            if path.resolve() in taken:
                raise EslError(f"{path} is named twice. Give each output a file of its own.")
            taken.add(path.resolve())
        for target in self.out:
            check_target(target, self.overwrite)
        if self.record is not None:
            refuse_existing(self.record, self.overwrite)
        if self.stats is not None:
            refuse_existing(self.stats, self.overwrite)
        if self.ros_names != RosNames() and not (self.ros or self.bag):
            raise EslError("--ros-namespace and --ros-frame name what goes to ROS. Add --ros or --bag.")
        if self.bag is not None:
            if any(self.bag.resolve() in path.parents for path in taken):
                raise EslError(f"{self.bag} would hold other files too. Give --bag a folder of its own.")
            check_bag_target(self.bag, self.overwrite)
        if self.ros:
            check_ros()


def run(scanner: Scanner, plan: Plan, watchers: Sequence[Watcher] = ()) -> dict[str, Any]:
    """Scan until the source, the plan or the user ends it, and return the statistics.

    Solving has a thread of its own, so a slow watcher sees fewer scans and delays none.
    """
    status, sinks = StatusLine(), list[Sink]()
    with stop_signals() as stopped:
        try:
            with contextlib.ExitStack() as stack:
                for sink in _open_sinks(scanner, plan, status):
                    stack.callback(sink.close)
                    sinks.append(sink)
                if plan.record is not None:
                    recorder = stack.enter_context(Recorder(plan.record, scanner.source, plan.overwrite))
                    scanner.taps.append(recorder.write)
                stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # it may carry the stream
                gc.freeze()  # a full collection of all that was imported would cost several scans
                stack.callback(gc.unfreeze)
                _watch(_Solving(scanner, plan, sinks, alone=not watchers), plan, watchers, status, stopped)
        finally:
            stats = scanner.stats | {"unsent": sum(sink.dropped for sink in sinks)}
            if plan.stats is not None and (stats["scans"] or sys.exception() is None):
                with contextlib.suppress(*[EslError] if sys.exception() else []):  # keep the first fault
                    write_atomically(plan.stats, json.dumps(stats, indent=2).encode() + b"\n")
    status.say(", ".join(describe(stats, final=True)))
    if not stats["scans"]:
        message = "There was no scan. Check that the projector shows a bright picture in the camera's view."
        warnings.warn(message, EslWarning, stacklevel=2)
    if stats["dropped"]:
        status.say(
            "This machine was too slow for the dropped scans. Leave out filters, narrow --depth-range, "
            "or lower the event rate with --roi or --biases."
        )
    for sink in sinks:
        if sink.dropped:
            message = f"{sink.name} was too slow for {sink.dropped} scans, which were left out there."
            warnings.warn(message, EslWarning, stacklevel=2)
    return stats


def _open_sinks(scanner: Scanner, plan: Plan, status: StatusLine) -> Iterator[Sink]:
    """Files come last, so that a taken port or a broken ROS costs none."""
    intrinsics, setup, lossless = scanner.intrinsics, scanner.setup, not scanner.source.real_time
    if plan.ros:
        yield RosPublisher(intrinsics, setup, plan.ros_names, lambda: scanner.stats)
        status.say(f"Publishing to ROS 2 in {plan.ros_names.namespace}, frame {plan.ros_names.frame}")
    for target in sorted(plan.out, key=is_address, reverse=True):
        yield (sink := open_sink(target, intrinsics, plan.overwrite, lossless, setup))
        if is_address(target):
            status.say(f"Serving scans on {sink.name}")
    if plan.bag is not None:
        yield BagSink(BagWriter(plan.bag, intrinsics, setup, plan.ros_names), lossless)


class _Solving(threading.Thread):
    def __init__(self, scanner: Scanner, plan: Plan, sinks: list[Sink], alone: bool) -> None:
        super().__init__(name="solve", daemon=True)
        self.scanner, self._limit, self._sinks = scanner, plan.scans, list(sinks)
        self._ends_with_sinks = alone and bool(sinks) and plan.record is None
        self.newest: TimedScan | None = None
        self.error: Exception | None = None
        self.changed = threading.Event()

    def run(self) -> None:
        try:
            with self.scanner:
                for count, scan in enumerate(self.scanner, 1):
                    for sink in list(self._sinks):
                        try:
                            sink.send(scan)
                        except BrokenPipeError:
                            self._sinks.remove(sink)
                    self.newest = scan
                    self.changed.set()
                    if count == self._limit or (self._ends_with_sinks and not self._sinks):
                        break
        except Exception as error:
            self.error = error


def _watch(
    solving: _Solving,
    plan: Plan,
    watchers: Sequence[Watcher],
    status: StatusLine,
    stopped: Callable[[], bool],
) -> None:
    deadline_s = time.monotonic() + (plan.seconds or math.inf)
    solving.start()
    try:
        while solving.is_alive() and not stopped() and time.monotonic() < deadline_s:
            if watchers:
                solving.changed.wait(0.05)
                solving.changed.clear()
            else:
                solving.join(0.05)
            if not all(watcher(solving.newest) for watcher in watchers):
                break
            status.update(lambda: describe(solving.scanner.stats))
    finally:
        solving.scanner.stop()
        solving.join()
    if solving.error is not None:
        raise solving.error

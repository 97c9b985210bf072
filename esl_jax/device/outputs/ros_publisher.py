"""Scans as live ROS 2 topics. See docs/ros.md. It also runs on Python 3.10, for the bridge."""

import threading
import time
from collections.abc import Callable
from typing import Any

from esl_jax.device.handoff import Handoff
from esl_jax.device.ros_node import RosNode, message_class, ros_module
from esl_jax.errors import EslError
from esl_jax.formats.results.ros_messages import (
    TRANSFORMS_TOPIC,
    TRANSFORMS_TYPE,
    TYPES,
    RosEncoder,
    RosNames,
    middle_ns,
)
from esl_jax.formats.results.stream import TimedScan

_WAITING_SCANS = 4
_DIAGNOSTICS_S = 1.0
_DIAGNOSTICS_TYPE = "diagnostic_msgs/msg/DiagnosticArray"


def check_ros() -> None:
    """Call it before long work."""
    ros_module("rclpy")
    for message_type in (*TYPES.values(), TRANSFORMS_TYPE, _DIAGNOSTICS_TYPE):
        message_class(message_type)


class RosPublisher:
    """A sink. It encodes and publishes on a thread of its own, and only what has a subscriber.

    `statistics` gives the figures of /diagnostics, with `connected`, `locked` and `overloaded` among them.
    """

    name = "ROS"

    def __init__(
        self,
        intrinsics: dict[str, Any],
        setup: dict[str, Any] | None,
        names: RosNames,
        statistics: Callable[[], dict[str, Any]],
    ) -> None:
        check_ros()
        self._encoder, self._names, self._statistics = RosEncoder(intrinsics, setup, names), names, statistics
        self._ros, qos = RosNode("scanner", names.namespace), ros_module("rclpy.qos")
        create = self._ros.node.create_publisher
        self._publishers = {
            name: create(message_class(message_type), names.topic(name), qos.qos_profile_sensor_data)
            for name, message_type in TYPES.items()
        }
        latched = qos.QoSProfile(depth=1, durability=qos.DurabilityPolicy.TRANSIENT_LOCAL)
        transforms = create(message_class(TRANSFORMS_TYPE), TRANSFORMS_TOPIC, latched)
        transforms.publish(self._encoder.transforms(time.time_ns()))
        self._diagnostics = create(message_class(_DIAGNOSTICS_TYPE), "/diagnostics", 1)
        self._scans: Handoff[tuple[TimedScan, list[str]]] = Handoff(_WAITING_SCANS)
        self._closed = threading.Event()
        self._error: Exception | None = None
        self._threads = [
            threading.Thread(target=self._guarded, args=(work,), name="ros", daemon=True)
            for work in (self._publish_scans, self._publish_diagnostics)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def dropped(self) -> int:
        return self._scans.dropped

    def subscribed(self) -> list[str]:
        return [name for name, publisher in self._publishers.items() if publisher.get_subscription_count()]

    def send(self, scan: TimedScan) -> None:
        if self._error is not None:
            raise EslError(f"ROS 2 failed to publish: {self._error}. Check its middleware.") from self._error
        if wanted := self.subscribed():
            self._scans.put((scan, wanted))

    def close(self) -> None:
        self._scans.close()
        self._closed.set()
        for thread in self._threads:
            thread.join()
        self._ros.close()

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            self._error = error

    def _publish_scans(self) -> None:
        while (item := self._scans.get()) is not None:
            scan, wanted = item
            stamp_ns = middle_ns(scan.unix_time_s, scan.sweep_us)
            for name, message in self._encoder.messages(
                stamp_ns, scan.depth, scan.sigma, scan.reflectance, wanted
            ):
                self._publishers[name].publish(message)

    def _publish_diagnostics(self) -> None:
        messages = ros_module("diagnostic_msgs.msg")
        while not self._closed.wait(_DIAGNOSTICS_S):
            if not self._diagnostics.get_subscription_count():
                continue
            figures = self._statistics() | {"unsent": self.dropped}
            level, text = _health(figures)
            status = messages.DiagnosticStatus(
                level=getattr(messages.DiagnosticStatus, level),
                name=f"{self._names.topic('scanner')[1:]}: scans",
                message=text,
                hardware_id=self._names.frame,
                values=[messages.KeyValue(key=key, value=str(value)) for key, value in figures.items()],
            )
            array = messages.DiagnosticArray(status=[status])
            array.header.stamp.sec, array.header.stamp.nanosec = divmod(time.time_ns(), 10**9)
            self._diagnostics.publish(array)


def _health(figures: dict[str, Any]) -> tuple[str, str]:
    if not figures["connected"]:
        return "ERROR", "Waiting for the source"
    if not figures["locked"]:
        return "WARN", "Looking for the projector"
    return ("WARN", "Overloaded: scans are dropped") if figures["overloaded"] else ("OK", "Scanning")

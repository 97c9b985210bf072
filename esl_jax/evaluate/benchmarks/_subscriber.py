"""A plain ROS 2 subscriber in a process of its own: python -m ..._subscriber TOPIC FILE.

It listens until its standard input closes, and then saves when each message came, and the first images.
"""

import sys
import threading
import time
from typing import Any

import numpy as np

from esl_jax.device.ros_node import message_class, ros_module

_KEPT_IMAGES = 48


def main(topic: str, path: str) -> None:
    rclpy, qos = ros_module("rclpy"), ros_module("rclpy.qos")
    times_ns: list[tuple[int, int]] = []
    images: list[np.ndarray] = []

    def note(message: Any) -> None:
        times_ns.append((message.header.stamp.sec * 10**9 + message.header.stamp.nanosec, time.time_ns()))
        if not is_cloud and len(images) < _KEPT_IMAGES:
            images.append(np.frombuffer(message.data, "<f4").reshape(message.height, message.width))

    rclpy.init(args=[])
    node, is_cloud = rclpy.create_node("benchmark"), topic.endswith("points")
    kind = message_class("sensor_msgs/msg/PointCloud2" if is_cloud else "sensor_msgs/msg/Image")
    node.create_subscription(kind, topic, note, qos.qos_profile_sensor_data)
    executor = ros_module("rclpy.executors").SingleThreadedExecutor()
    executor.add_node(node)
    waiting = threading.Thread(target=sys.stdin.read)
    waiting.start()
    print("ready", flush=True)
    while waiting.is_alive():
        executor.spin_once(timeout_sec=0.1)
    np.savez(path, times_ns=np.array(times_ns, np.int64).reshape(-1, 2), images=np.array(images))


if __name__ == "__main__":
    main(*sys.argv[1:])

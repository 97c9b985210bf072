"""The other side of ROS, for tests/device/test_ros.py. It runs in ROS's Python, and shares no code with ours.

listen FILE NAMESPACE COUNT TOPIC...   pickles what arrives, until each TOPIC has COUNT messages
drive FILE                             publishes pickled packets of events, again and again
"""

import itertools
import pickle
import sys
import time
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from event_camera_msgs.msg import EventPacket
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from tf2_msgs.msg import TFMessage


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {name: plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    if getattr(value, "typecode", "") == "B":
        return value.tobytes()
    return value.tolist() if hasattr(value, "tolist") else value


def listen(node, file, namespace, count, *names):
    kinds = {"depth/camera_info": CameraInfo, "points": PointCloud2}
    wanted = {
        name: (kinds.get(name, Image), f"{namespace}/{name}", qos_profile_sensor_data) for name in names
    }
    wanted["diagnostics"] = DiagnosticArray, "/diagnostics", 5
    wanted["tf"] = TFMessage, "/tf_static", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    heard = {name: [] for name in wanted}
    for name, (kind, topic, qos) in wanted.items():
        node.create_subscription(kind, topic, lambda message, n=name: heard[n].append(plain(message)), qos)
    while not (all(heard.values()) and all(len(heard[name]) >= int(count) for name in names)):
        rclpy.spin_once(node)
    (offer,) = node.get_publishers_info_by_topic(wanted[names[0]][1])
    heard["reliability"] = offer.qos_profile.reliability.name
    Path(file).write_bytes(pickle.dumps(heard))


def drive(node, file):
    qos = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
    publisher = node.create_publisher(EventPacket, "/camera/events", qos)
    packets = [EventPacket(**fields) for fields in pickle.loads(Path(file).read_bytes())]
    print("ready", flush=True)
    while not publisher.get_subscription_count():
        time.sleep(0.01)
    for packet in itertools.cycle(packets):
        publisher.publish(packet)
        time.sleep(0.03)


if __name__ == "__main__":
    rclpy.init()
    {"listen": listen, "drive": drive}[sys.argv[1]](rclpy.create_node("peer"), *sys.argv[2:])

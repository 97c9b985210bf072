"""A ROS 2 node of our own, from the user's rclpy. It also runs on Python 3.10, for the bridge."""

import contextlib
import importlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from esl_jax.errors import EslError

_VARIABLE, _OLD_VARIABLE = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
_SEGMENT_BYTES = 32 << 20
_PROFILE = """\
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>memory</transport_id><type>SHM</type><segment_size>{segment_bytes}</segment_size>
    </transport_descriptor>
    <transport_descriptor><transport_id>udp</transport_id><type>UDPv4</type></transport_descriptor>
  </transport_descriptors>
  <participant profile_name="esl" is_default_profile="true">
    <rtps>
      <userTransports><transport_id>memory</transport_id>{udp}</userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
"""


def ros_module(name: str) -> ModuleType:
    """Import a module of the user's ROS, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package, python = name.partition(".")[0], "{}.{}".format(*sys.version_info)
        remedy = f"Install ros-$ROS_DISTRO-{package.replace('_', '-')}, and source ROS's setup.bash again."
        if package == "rclpy":
            remedy = (
                "Run `source /opt/ros/DISTRO/setup.bash` first. That ROS must have been built for this "
                f"Python, {python}. Humble has 3.10: there, use `esl scan --out tcp://:5600` with "
                "ros/bridge.py, as docs/ros.md shows."
            )
        raise EslError(f"ROS 2's {package} cannot be imported ({_first_line(error)}). {remedy}") from error


def message_class(message_type: str) -> Any:
    """Of a name such as sensor_msgs/msg/Image."""
    module, _, name = message_type.rpartition("/")
    return getattr(ros_module(module.replace("/", ".")), name)


class RosNode:
    """It has a context of its own, and leaves signals and the command line to the program around it."""

    def __init__(self, name: str, namespace: str) -> None:
        rclpy, signals = ros_module("rclpy"), ros_module("rclpy.signals")
        self.context = rclpy.Context()
        try:
            with _room_for_images():
                rclpy.init(
                    args=[], context=self.context, signal_handler_options=signals.SignalHandlerOptions.NO
                )
                self.node = rclpy.create_node(
                    name,
                    namespace=namespace,
                    context=self.context,
                    enable_rosout=False,
                    start_parameter_services=False,  # nothing would answer them
                )
        except RuntimeError as error:
            self.context.try_shutdown()
            raise EslError(
                f"ROS 2 cannot start ({_first_line(error)}). Check ROS_DOMAIN_ID and RMW_IMPLEMENTATION."
            ) from error

    def close(self) -> None:
        self.node.destroy_node()
        self.context.try_shutdown()


@contextlib.contextmanager
def _room_for_images() -> Iterator[None]:
    """Fast DDS, ROS's usual middleware, shares 0.5 MB of memory by default, and so loses many 1.2 MB images.

    A user's own configuration is left alone. Other middlewares ignore this one.
    """
    configured = any(
        os.environ.get(name) for name in (_VARIABLE, _OLD_VARIABLE, "FASTDDS_BUILTIN_TRANSPORTS")
    )
    if configured or any(Path().glob("DEFAULT_FAST*_PROFILES.xml")):
        yield
        return
    distro = os.environ.get("ROS_DISTRO")
    before_kilted = distro in ("humble", "iron", "jazzy")
    # ROS adds a UDP transport of its own where it is told to stay on this machine. Ours would undo that.
    local = before_kilted and os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    local |= distro != "humble" and os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    udp = "" if local else "<transport_id>udp</transport_id>"
    variable = _OLD_VARIABLE if before_kilted else _VARIABLE
    with tempfile.NamedTemporaryFile("w", suffix=".xml") as file:
        file.write(_PROFILE.format(segment_bytes=_SEGMENT_BYTES, udp=udp))
        file.flush()
        os.environ[variable] = file.name
        try:
            yield
        finally:
            del os.environ[variable]


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]

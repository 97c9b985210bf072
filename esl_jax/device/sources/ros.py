"""Events from a ROS 2 driver that already owns the camera."""

import dataclasses
import time
import warnings

from esl_jax.device.ros_node import RosNode, message_class, ros_module
from esl_jax.device.sources.base import NOTHING
from esl_jax.device.sources.camera import Camera
from esl_jax.device.sources.link import CameraSettings, NoCameraError
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.ros.bag_messages import Message, after_gap, decode_message, parse_message

_PACKET_TYPE = "event_camera_msgs/msg/EventPacket"
_ENCODINGS = ("evt3", "mono", "libcaer", "libcaer_cmp")
_WAITING_PACKETS = 1000  # as the drivers' own queue: about a second
_PACKETS_A_POLL = 16
_FIRST_PACKET_S = 10.0  # discovery alone can take a few
_PAUSE_S = 0.001
_SILENCE_S = 1.0  # after which it asks whether the driver is still there


class RosCamera(Camera):
    """It never ends: a driver that stops is waited for, as an unplugged camera is."""

    def __init__(self, topic: str, settings: CameraSettings) -> None:
        self._topic = _Topic(topic)
        try:
            super().__init__(settings, connect=self._topic.connect)
        except BaseException:
            self._topic.close()
            raise
        self.name = f"camera on {self._topic.name}"

    def close(self) -> None:
        super().close()
        self._topic.close()


class _Topic:
    """Packets are taken as bytes and without an executor, which would cost more than decoding them."""

    def __init__(self, name: str) -> None:
        qos, errors = ros_module("rclpy.qos"), ros_module("rclpy.exceptions")
        self._type, self._patience_s = message_class(_PACKET_TYPE), _FIRST_PACKET_S
        self._ros, self._closed = RosNode("esl_events", "/"), False
        profile = qos.QoSProfile(depth=_WAITING_PACKETS, reliability=qos.ReliabilityPolicy.BEST_EFFORT)
        try:
            self._subscription = self._ros.node.create_subscription(
                self._type, name, lambda _: None, profile, raw=True
            )
        except (errors.InvalidTopicNameException, ValueError) as error:
            self.close()
            raise EslError(
                f"{name!r} is not a topic. Give one as in --source ros:/event_camera/events."
            ) from error
        self.name: str = self._subscription.topic_name

    def connect(self, settings: CameraSettings) -> "_Link":
        deadline_s, self._patience_s = time.monotonic() + self._patience_s, 0
        while (first := self.take()) is None:
            if time.monotonic() > deadline_s:
                raise NoCameraError(f"No events arrive on {self.name}. {self._remedy()}")
            time.sleep(10 * _PAUSE_S)
        settings.check_sensor(*first.size)
        # What piles up until the first poll is old by then, so the link only learns the size from this one.
        return _Link(self, first)

    def take(self) -> Message | None:
        with self._subscription.handle:
            taken = self._subscription.handle.take_message(self._type, True)
        if taken is None:
            return None
        try:
            message = parse_message(taken[0], _PACKET_TYPE, ros2=True)
        except ValueError as error:
            raise EslError(f"{self.name} cannot be read: {error}. Check the driver's version.") from error
        if message.encoding not in _ENCODINGS or not all(message.size):
            raise EslError(
                f"{self.name} carries {message.encoding[:20]!r} from a sensor of {message.size[0]}x"
                f"{message.size[1]}. Give a camera's topic, in one of {', '.join(_ENCODINGS)}."
            )
        return message

    def has_publisher(self) -> bool:
        return bool(self._ros.node.count_publishers(self.name))

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._ros.close()

    def _remedy(self) -> str:
        types = dict(self._ros.node.get_topic_names_and_types())
        if others := [name for name, kinds in types.items() if _PACKET_TYPE in kinds and name != self.name]:
            return f"These topics carry events: {', '.join(others)}."
        if wrong := [kind for kind in types.get(self.name, []) if kind != _PACKET_TYPE]:
            return f"It carries {wrong[0]}. Give a topic of {_PACKET_TYPE}."
        return "Start the camera's driver, and check ROS_DOMAIN_ID and `ros2 topic list`."


class _Link:
    """One run of the driver."""

    biases, masked, overflows = None, 0, 0

    def __init__(self, topic: _Topic, first: Message) -> None:
        self.serial, (self.width, self.height), self.drained = topic.name, first.size, True
        self.encoding = "evt3" if first.encoding == "evt3" else None
        self._topic, self._kind = topic, (first.size, first.encoding)
        self._number: int | None = None
        self._started, self._torn, self._heard_s = False, True, time.monotonic()

    def poll(self) -> bytes | Chunk | None:
        if not self._started:
            self._started = True
            self.discard()
        messages: list[Message] = []
        while len(messages) < _PACKETS_A_POLL and (message := self._topic.take()) is not None:
            if not self._continues(message):
                return None
            messages += self._mended(message)
            self._heard_s = time.monotonic()
        self.drained = len(messages) < _PACKETS_A_POLL
        if not messages:
            time.sleep(_PAUSE_S)
            silent = time.monotonic() - self._heard_s > _SILENCE_S
            return None if silent and not self._topic.has_publisher() else NOTHING
        if self.encoding:
            return b"".join(message.payload for message in messages)
        try:
            return Chunk(Events.concatenate([decode_message(message).events for message in messages]))
        except ValueError as error:
            raise EslError(f"{self.serial} holds damaged events ({error}). Check its driver.") from error

    def discard(self) -> None:
        for _ in range(_WAITING_PACKETS):
            if self._topic.take() is None:
                break
        self._number, self._torn = None, True

    def close(self) -> None:
        """The subscription stays, for the driver's next run."""

    def _continues(self, message: Message) -> bool:
        """False once the driver has started again."""
        if (message.size, message.encoding) != self._kind:
            raise EslError(f"The sensor or the encoding on {self.serial} has changed. Start again.")
        previous, self._number = self._number, message.number
        if previous is None or (not message.number and not previous):  # some converters do not count
            return True
        if (message.number or 0) > previous + 1:
            self._torn = True
            warnings.warn(
                f"Packets on {self.serial} were lost, so some scans have gaps. "
                "Run the driver on this machine, or lower the event rate.",
                EslWarning,
                stacklevel=1,
            )
        return (message.number or 0) > previous

    def _mended(self, message: Message) -> list[Message]:
        """EVT3 carries its time and row over from packet to packet, so after a gap it must wait for both."""
        if not (self.encoding and self._torn):
            return [message]
        words = after_gap(message.payload)
        self._torn = words is None
        return [] if words is None else [dataclasses.replace(message, payload=words)]

"""Scans as serialised ROS 2 messages, the same for a bag and for a live topic. See docs/ros.md.

Filling rclpy's message objects would copy each image several times and check it value by value.
"""

import re
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from esl_jax.errors import EslError
from esl_jax.formats.results.pinhole import Pinhole
from esl_jax.formats.results.setup import projector_of
from esl_jax.optics import Optics

DEPTH, CAMERA_INFO, POINTS = "depth/image_rect", "depth/camera_info", "points"
SIGMA, REFLECTANCE = "sigma", "reflectance"
TYPES = {
    CAMERA_INFO: "sensor_msgs/msg/CameraInfo",
    DEPTH: "sensor_msgs/msg/Image",
    SIGMA: "sensor_msgs/msg/Image",
    REFLECTANCE: "sensor_msgs/msg/Image",
    POINTS: "sensor_msgs/msg/PointCloud2",
}
TRANSFORMS_TOPIC, TRANSFORMS_TYPE = "/tf_static", "tf2_msgs/msg/TFMessage"

_NAME = r"[A-Za-z][A-Za-z0-9]*(?:_[A-Za-z0-9]+)*"
_LONGEST_NAME = 200
_OPTICAL_IN_BODY = (-0.5, 0.5, -0.5, 0.5)  # x, y, z, w; REP 103's body frame is x forward, y left, z up
_FLOAT32 = 7  # of sensor_msgs/PointField


@dataclass(frozen=True)
class RosNames:
    """Where the topics go, and what the frames are called."""

    namespace: str = "/esl"
    frame: str = ""  # of the scanner's body; by default named after the namespace, as in esl_link

    def __post_init__(self) -> None:
        path = self.namespace.strip("/")
        if len(path) > _LONGEST_NAME or not re.fullmatch(rf"(?:{_NAME}(?:/{_NAME})*)?", path):
            raise EslError(
                f"{self.namespace!r} is not a ROS namespace. "
                "Give names of letters, digits and single underscores, as in /robot/left_scanner."
            )
        if self.frame and not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_/.-]*", self.frame):
            raise EslError(f"{self.frame!r} is not a frame's name. Give one such as scanner_link.")
        object.__setattr__(self, "namespace", f"/{path}")
        object.__setattr__(self, "frame", self.frame or f"{path.replace('/', '_') or 'esl'}_link")

    def topic(self, name: str) -> str:
        return f"{self.namespace.rstrip('/')}/{name}"

    def optical_frame(self, device: str) -> str:
        return f"{self.frame.removesuffix('_link')}_{device}_optical_frame"


def middle_ns(start_s: float, sweep_us: float) -> int:
    """A scan's stamp: the middle of its sweep."""
    return round(start_s * 1e6 + sweep_us / 2) * 1000


class RosEncoder:
    """For the scans of one camera."""

    def __init__(self, intrinsics: dict[str, Any], setup: dict[str, Any] | None, names: RosNames) -> None:
        self._pinhole, self._projector = Pinhole(Optics.of(intrinsics)), projector_of(setup)
        self._names, self._frame = names, names.optical_frame("camera")

    def messages(
        self,
        stamp_ns: int,
        depth: np.ndarray,
        sigma: np.ndarray,
        reflectance: np.ndarray | None,
        wanted: Collection[str] = TYPES,
    ) -> Iterator[tuple[str, bytes]]:
        """Pairs of a key of TYPES and its message, from images on the camera's own pixels.

        Only what is `wanted` is computed.
        """
        pinhole = self._pinhole
        if CAMERA_INFO in wanted:
            yield CAMERA_INFO, self._camera_info(stamp_ns)
        if DEPTH in wanted or POINTS in wanted:
            depth = pinhole.resample(depth)
        if DEPTH in wanted:
            yield DEPTH, self._image(stamp_ns, depth)
        if SIGMA in wanted:
            yield SIGMA, self._image(stamp_ns, pinhole.resample(sigma))
        if reflectance is not None and (REFLECTANCE in wanted or POINTS in wanted):
            reflectance = pinhole.resample(reflectance)
            if REFLECTANCE in wanted:
                yield REFLECTANCE, self._image(stamp_ns, reflectance)
        if POINTS in wanted:
            yield POINTS, self._points(stamp_ns, depth, reflectance)

    def transforms(self, stamp_ns: int) -> bytes:
        """From the body to the camera's optical frame, and from there to the projector's."""
        links: list[tuple[str, str, Any, Any]] = [
            (self._names.frame, self._frame, (0, 0, 0), _OPTICAL_IN_BODY)
        ]
        if (projector := self._projector) is not None:
            links.append(
                (self._frame, self._names.optical_frame("projector"), projector.position, projector.xyzw)
            )
        message = _Cdr().put("I", len(links))
        for parent, child, position, xyzw in links:
            message.header(stamp_ns, parent).text(child).put("d", *position, *xyzw)
        return message.finish()

    def _camera_info(self, stamp_ns: int) -> bytes:
        """Of the undistorted images, so that K and P agree and D is zero."""
        lens = self._pinhole.lens
        message = _Cdr().header(stamp_ns, self._frame).put("I", lens.height, lens.width)
        message.text("plumb_bob").put("I", 5).put("d", *[0] * 5)
        message.put("d", lens.fx, 0, lens.cx, 0, lens.fy, lens.cy, 0, 0, 1).put("d", *np.eye(3).flat)
        message.put("d", lens.fx, 0, lens.cx, 0, 0, lens.fy, lens.cy, 0, 0, 0, 1, 0)
        return message.put("I", *[0] * 6).put("B", 0).finish()  # no binning, and no region of interest

    def _image(self, stamp_ns: int, image: np.ndarray) -> bytes:
        message = _Cdr().header(stamp_ns, self._frame).put("I", *image.shape).text("32FC1")
        return message.put("B", 0).put("I", 4 * image.shape[1]).floats(image).finish()

    def _points(self, stamp_ns: int, depth: np.ndarray, reflectance: np.ndarray | None) -> bytes:
        """Organised as depth_image_proc makes it: a point of 16 bytes for each pixel, NaN for none."""
        cloud = np.zeros((*depth.shape, 4), np.float32)
        np.multiply(depth, self._pinhole.x.astype(np.float32), out=cloud[..., 0])
        np.multiply(depth, self._pinhole.y.astype(np.float32), out=cloud[..., 1])
        cloud[..., 2], fields = depth, ["x", "y", "z"]
        if reflectance is not None:
            cloud[..., 3] = reflectance
            fields.append("intensity")
        message = _Cdr().header(stamp_ns, self._frame).put("I", *depth.shape, len(fields))
        for index, name in enumerate(fields):
            message.text(name).put("I", 4 * index).put("B", _FLOAT32).put("I", 1)
        return message.put("B", 0).put("I", 16, 16 * depth.shape[1]).floats(cloud).put("B", 0).finish()


class _Cdr:
    """Little-endian CDR, in which each number is aligned to its size."""

    def __init__(self) -> None:
        self._parts: list[bytes | memoryview] = []
        self._length = 0

    def put(self, code: str, *numbers: float) -> "_Cdr":
        """Numbers of one type, given as a code of `struct`."""
        padding = -self._length % struct.calcsize(code)
        return self._add(struct.pack(f"<{padding}x{len(numbers)}{code}", *numbers))

    def text(self, text: str) -> "_Cdr":
        content = text.encode() + b"\0"
        return self.put("I", len(content))._add(content)

    def header(self, stamp_ns: int, frame: str) -> "_Cdr":
        return self.put("I", *divmod(stamp_ns, 10**9)).text(frame)

    def floats(self, array: np.ndarray) -> "_Cdr":
        """As a sequence of bytes."""
        content = np.ascontiguousarray(array, "<f4").data.cast("B")
        return self.put("I", len(content))._add(content)

    def finish(self) -> bytes:
        return b"".join([b"\0\1\0\0", *self._parts])

    def _add(self, content: bytes | memoryview) -> "_Cdr":
        self._parts.append(content)
        self._length += len(content)
        return self

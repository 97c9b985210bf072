"""Scans as a rosbag2 in MCAP, through rosbags. It needs no ROS."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from esl_jax.errors import EslError, require
from esl_jax.formats.results.ros_messages import (
    TRANSFORMS_TOPIC,
    TRANSFORMS_TYPE,
    TYPES,
    RosEncoder,
    RosNames,
)

_BAG_VERSION = 8  # 9 spells QoS in a way that releases before Jazzy do not read
_LATEST_STAMP_NS = 2**31 * 10**9


def bag_files(path: Path) -> list[Path]:
    """Those of the files that `BagWriter` makes which exist."""
    return [file for file in (path / f"{path.name}.mcap", path / "metadata.yaml") if file.is_file()]


def check_bag_target(path: Path, overwrite: bool) -> None:
    """Call it before long work. Only a bag such as we write is ever replaced."""
    _rosbag2()
    if not path.exists():
        return
    ours = bag_files(path)
    if not path.is_dir() or path.is_symlink() or set(path.iterdir()) - set(ours) or path.samefile("."):
        raise EslError(
            f"{path} exists, and a bag needs a folder of its own. Move it, or choose another name."
        )
    if ours and not overwrite:
        raise EslError(f"{path} already holds a bag. Choose another name, or pass --overwrite to replace it.")


class BagWriter:
    """Nothing is made or replaced before the first scan. `close` keeps whatever was written."""

    def __init__(
        self, path: Path, intrinsics: dict[str, Any], setup: dict[str, Any] | None, names: RosNames
    ) -> None:
        self.path, self._names, self._encoder = path, names, RosEncoder(intrinsics, setup, names)
        typesys = require("rosbags.typesys", "files", "Writing a bag")
        self._types = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        self._bag: Any = None
        self._connections: dict[str, Any] = {}

    def write(
        self, stamp_ns: int, depth: np.ndarray, sigma: np.ndarray, reflectance: np.ndarray | None
    ) -> None:
        if not 0 <= stamp_ns < _LATEST_STAMP_NS:
            raise EslError(
                f"{self.path} cannot hold a scan at {stamp_ns * 1e-9:.0f} s: ROS counts from 0 to 2^31 s. "
                "Check the recording's --time-unit."
            )
        with self._explained():
            if self._bag is None:
                self._open()
                self._put(TRANSFORMS_TOPIC, TRANSFORMS_TYPE, stamp_ns, self._encoder.transforms(stamp_ns))
            for name, message in self._encoder.messages(stamp_ns, depth, sigma, reflectance):
                self._put(self._names.topic(name), TYPES[name], stamp_ns, message)

    def close(self) -> None:
        if self._bag is not None:
            with self._explained():
                self._bag.close()
            self._bag = None

    def _open(self) -> None:
        if self.path.is_dir():
            for file in bag_files(self.path):
                file.unlink()
            self.path.rmdir()
        rosbag2 = _rosbag2()
        self._bag = rosbag2.Writer(self.path, version=_BAG_VERSION, storage_plugin=rosbag2.StoragePlugin.MCAP)
        # Inside the MCAP file, where every reader expects it. Most of an image is NaN.
        self._bag.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
        self._bag.open()
        # The usual level takes almost twice as long, and makes the file no smaller.
        self._bag.storage.compressor = functools.partial(self._bag.storage.compressor, level=1)

    def _put(self, topic: str, message_type: str, stamp_ns: int, message: bytes) -> None:
        if topic not in self._connections:
            qos = [_latched()] if topic == TRANSFORMS_TOPIC else []
            self._connections[topic] = self._bag.add_connection(
                topic, message_type, typestore=self._types, offered_qos_profiles=qos
            )
        self._bag.write(self._connections[topic], stamp_ns, message)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            bag, self._bag = self._bag, None
            with contextlib.suppress(OSError):
                bag and bag.abort()
            rescue = " `mcap recover` rescues the scans that it holds." if bag_files(self.path) else ""
            raise EslError(
                f"{self.path} cannot be written in full: {error.strerror or error}. "
                f"Free some space, or write to another disk.{rescue}"
            ) from error


def _rosbag2() -> ModuleType:
    return require("rosbags.rosbag2", "files", "Writing a bag")


def _latched() -> Any:
    """So that a node which starts after `ros2 bag play` still gets the transforms."""
    from rosbags import interfaces as ros

    never = ros.QosTime(0, 0)
    return ros.Qos(
        history=ros.QosHistory.KEEP_LAST,
        depth=1,
        reliability=ros.QosReliability.RELIABLE,
        durability=ros.QosDurability.TRANSIENT_LOCAL,
        deadline=never,
        lifespan=never,
        liveliness=ros.QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=never,
        avoid_ros_namespace_conventions=False,
    )

"""Scans to the files of an output folder. See docs/depth.md."""

import contextlib
import functools
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from esl_jax.core.geometry.projector_view import camera_rays, projector_depth
from esl_jax.core.geometry.rectify import rectifying_rotations
from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.core.scan import Scan
from esl_jax.core.timing import Timing
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.atomic import atomic_path
from esl_jax.formats.results import pictures
from esl_jax.formats.results.bag import BagWriter
from esl_jax.formats.results.description import describe_folder
from esl_jax.formats.results.normals import surface_normals
from esl_jax.formats.results.output_folder import RUN_FILES, OutputFolder
from esl_jax.formats.results.pinhole import Pinhole
from esl_jax.formats.results.ply import write_ply
from esl_jax.formats.results.ros_messages import RosNames, middle_ns
from esl_jax.formats.results.video import VideoWriter
from esl_jax.optics import Optics

_PREVIEW = ("picture", "ply")
_TIMESTAMPS_HEADER = "scan,start_us,sweep_us,pixels_with_depth\n"


class Stamp(NamedTuple):
    """Which scan of the input a result is, and what its events told beside depth. Time maps tell nothing."""

    number: int
    start_us: float | None = None
    sweep_us: float | None = None
    reflectance: np.ndarray | None = None  # (height, width) from 0 to 1, NaN where unlit
    unix_time_s: float | None = None  # the sweep's start on the host's clock, which only streams hold


class ResultWriter:
    """Writes the chosen `kinds` for every scan, and a picture and points for the first one that has depth."""

    def __init__(
        self,
        folder: OutputFolder,
        rig: Rig | Lens,
        kinds: Collection[str] = ("npy",),
        colour_range: tuple[float, float] | None = None,
        video_rate_hz: float | None = None,
        about: dict[str, Any] | None = None,
    ) -> None:
        """Nothing is written before the first scan.

        Args:
            rig: the camera's lens will do, except for the kinds "projector" and "rectified".
            about: what `describe_setup` gives, and whatever else the folder's record should say.
        """
        self._folder, self._rig, self._limits, self._about = folder, rig, colour_range, about or {}
        self._camera, timing = (rig.camera, rig.timing) if isinstance(rig, Rig) else (rig, Timing())
        self._lens, self._period_us = Optics.of(self._camera), 1e6 / timing.rate_hz
        self._kinds = set(kinds) | ({"undistorted_png"} if "undistorted" in kinds else set())
        self._greys = "reflectance" in kinds or bool(timing.response)
        self._video = VideoWriter(folder.path / RUN_FILES["video"], video_rate_hz or timing.rate_hz)
        self._open = contextlib.ExitStack()
        self._open.callback(self._video.close)
        if "bag" in kinds:
            folder.check_room_for_bag()
            self._bag = BagWriter(folder.path / RUN_FILES["bag"], self._lens.intrinsics(), about, RosNames())
            self._open.callback(self._bag.close)
        self.scans = self.scans_with_depth = self._pixels_with_depth = 0
        self._preview: Path | None = None
        self._lacked_reflectance = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def write(self, stamp: Stamp, scan: Scan) -> None:
        depth, sigma, count = (
            np.asarray(scan.depth),
            np.asarray(scan.sigma),
            int(np.count_nonzero(scan.valid)),
        )
        kinds = self._kinds
        if not self.scans:
            describe_folder(self._folder, self._lens, kinds.union(_PREVIEW), self._about)
        if count and not self.scans_with_depth:
            # One scale serves the whole run, so that a colour means one depth throughout.
            self._limits = self._limits or pictures.depth_limits(depth)
            kinds, self._preview = kinds.union(_PREVIEW), self._folder.scan_file("picture", stamp.number)
        self._write_images(kinds, stamp, depth, sigma)
        self._write_coloured(kinds, stamp, depth, sigma)
        if "bag" in kinds:
            self._bag.write(self._stamp_ns(stamp), depth, sigma, stamp.reflectance)
        if "timestamps" in kinds:
            row = f"{stamp.number},{stamp.start_us:.2f},{stamp.sweep_us:.2f},{count}\n"
            _append(
                self._folder.file(RUN_FILES["timestamps"]), row if self.scans else _TIMESTAMPS_HEADER + row
            )
        self.scans += 1
        self.scans_with_depth += count > 0
        self._pixels_with_depth += count

    def summary(self) -> str:
        count = f"{self.scans} scan{'s' * (self.scans != 1)}"
        pixels = self._pixels_with_depth // max(self.scans, 1)
        picture = f" Picture: {self._preview}" if self._preview else ""
        return f"Wrote {count} to {self._folder.path}, with depth on {pixels} pixels a scan.{picture}"

    @functools.cached_property
    def _rays(self) -> np.ndarray:
        return np.asarray(jax.jit(camera_rays)(self._camera))

    @functools.cached_property
    def _pinhole(self) -> Pinhole:
        return Pinhole(self._lens)

    @functools.cached_property
    def _rectified_cm_per_m(self) -> np.ndarray:
        return 100 * self._rays @ np.asarray(jax.jit(rectifying_rotations)(self._rig)[0][2])

    def _stamp_ns(self, stamp: Stamp) -> int:
        """On the host's clock if that is known, else on the camera's. Time maps follow each other from 0."""
        if stamp.start_us is None or stamp.sweep_us is None:
            return middle_ns(stamp.number * self._period_us * 1e-6, self._period_us)
        start_s = stamp.start_us * 1e-6 if stamp.unix_time_s is None else stamp.unix_time_s
        return middle_ns(start_s, stamp.sweep_us)

    def _write_images(self, kinds: set[str], stamp: Stamp, depth: np.ndarray, sigma: np.ndarray) -> None:
        file = functools.partial(self._folder.scan_file, index=stamp.number)
        if "npy" in kinds:
            _write_npy(file("npy"), depth)
        if "sigma" in kinds:
            _write_npy(file("sigma"), sigma)
        if "png" in kinds:
            self._write_millimetres(file("png"), depth)
        if "undistorted" in kinds:
            undistorted = self._pinhole.resample(depth)
            _write_npy(file("undistorted"), undistorted)
            self._write_millimetres(file("undistorted_png"), undistorted)
        if "projector" in kinds:
            _write_npy(file("projector"), np.asarray(_projector_depth(self._rig, depth, self._rays)))
        if "rectified" in kinds:
            _write_npy(file("rectified"), np.nan_to_num(depth * self._rectified_cm_per_m))
        if "reflectance" in kinds:
            self._write_reflectance(stamp)

    def _write_coloured(self, kinds: set[str], stamp: Stamp, depth: np.ndarray, sigma: np.ndarray) -> None:
        limits, grey = self._limits or pictures.depth_limits(depth), stamp.reflectance
        if "ply" in kinds:
            if self._greys and grey is not None:
                colours = pictures.point_greys(grey)
            else:
                colours = pictures.colour_depth(depth, *limits)[..., ::-1]
            path, points = self._folder.scan_file("ply", stamp.number), self._rays * depth[..., None]
            normals = surface_normals(points, self._lens.fx)
            write_ply(path, points, colours, normals=normals, sigma=sigma, reflectance=grey)
        if kinds & {"picture", "video"}:
            picture = pictures.depth_picture(depth, limits)
            if "picture" in kinds:
                pictures.write_png(self._folder.scan_file("picture", stamp.number), picture)
            if "video" in kinds:
                self._video.write(picture)

    def _write_reflectance(self, stamp: Stamp) -> None:
        if stamp.reflectance is not None:
            grey = pictures.reflectance_to_grey(stamp.reflectance)
            pictures.write_png(self._folder.scan_file("reflectance", stamp.number), grey)
        elif not self._lacked_reflectance:
            self._lacked_reflectance = True
            warnings.warn(
                f"Scan {stamp.number} gives no reflectance, and such scans get no picture of it. It takes "
                "a recording in which pixels fire again after the laser, with OFF events or repeats.",
                EslWarning,
                stacklevel=3,
            )

    def _write_millimetres(self, path: Path, depth: np.ndarray) -> None:
        if (depth > pictures.MAX_PNG_DEPTH_M).any():
            warnings.warn(
                f"{path.parent}: depth beyond {pictures.MAX_PNG_DEPTH_M} m does not fit into a 16-bit PNG "
                "and is written as 0. The .npy files hold it.",
                EslWarning,
                stacklevel=3,
            )
        pictures.write_png(path, pictures.depth_to_millimetres(depth))


_projector_depth = jax.jit(projector_depth)


def _write_npy(path: Path, array: np.ndarray) -> None:
    """Not `np.save`: on a real file it writes through C, which loses the cause of a failure."""
    array = np.ascontiguousarray(array, np.float32)
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.data)


def _append(path: Path, lines: str) -> None:
    """Whole lines or none, as each scan is finished, so that a killed run keeps the times of its scans."""
    with path.open("ab", buffering=0) as file:
        end, content = file.tell(), lines.encode()
        try:
            whole = file.write(content) == len(content)
        except OSError:
            whole = False
        if not whole:
            file.truncate(end)
            raise EslError(f"{path} cannot be written in full. Free some space and run again.")

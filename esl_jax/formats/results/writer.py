"""Scans to the files of an output folder. See docs/depth.md."""

import functools
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, Self

import jax
import numpy as np

from esl_jax.core.geometry.projector_view import camera_rays, projector_depth
from esl_jax.core.geometry.rectify import rectifying_rotations
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.atomic import atomic_path
from esl_jax.formats.results import pictures
from esl_jax.formats.results.output_folder import RUN_FILES, OutputFolder
from esl_jax.formats.results.ply import write_ply
from esl_jax.formats.results.video import VideoWriter

_PREVIEW = ("picture", "ply")
_TIMESTAMPS_HEADER = "scan,start_us,sweep_us,pixels_with_depth\n"


class Stamp(NamedTuple):
    """Which scan of the input a result is, and what its events told beside depth. Time maps tell nothing."""

    number: int
    start_us: float | None = None
    sweep_us: float | None = None
    reflectance: np.ndarray | None = None  # (height, width) from 0 to 1, NaN where unlit


class ResultWriter:
    """Writes the chosen `kinds` for every scan, and a picture and points for the first one that has depth."""

    def __init__(
        self,
        folder: OutputFolder,
        rig: Rig,
        kinds: Collection[str] = ("npy",),
        colour_range: tuple[float, float] | None = None,
        video_rate_hz: float | None = None,
    ) -> None:
        self._folder, self._rig, self._kinds, self._limits = folder, rig, set(kinds), colour_range
        self._video = VideoWriter(folder.path / RUN_FILES["video"], video_rate_hz or rig.timing.rate_hz)
        self.scans = self.scans_with_depth = self._pixels_with_depth = 0
        self._preview: Path | None = None
        self._lacked_reflectance = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._video.close()

    def write(self, stamp: Stamp, scan: Scan) -> None:
        depth, count = np.asarray(scan.depth), int(np.count_nonzero(scan.valid))
        file = functools.partial(self._folder.scan_file, index=stamp.number)
        kinds = self._kinds
        if count and not self.scans_with_depth:
            # One scale serves the whole run, so that a colour means one depth throughout.
            self._limits = self._limits or pictures.depth_limits(depth)
            kinds, self._preview = kinds.union(_PREVIEW), file("picture")
        limits = self._limits or pictures.depth_limits(depth)

        if "npy" in kinds:
            _write_npy(file("npy"), depth)
        if "sigma" in kinds:
            _write_npy(file("sigma"), np.asarray(scan.sigma))
        if "projector" in kinds:
            _write_npy(file("projector"), np.asarray(_projector_depth(self._rig, depth, self._rays)))
        if "rectified" in kinds:
            _write_npy(file("rectified"), np.nan_to_num(depth * self._rectified_cm_per_m))
        if "png" in kinds:
            self._write_millimetres(file("png"), depth)
        if "reflectance" in kinds:
            self._write_reflectance(stamp)
        if "ply" in kinds:
            if stamp.reflectance is None:
                colours = pictures.colour_depth(depth, *limits)[..., ::-1]
            else:
                colours = pictures.point_greys(stamp.reflectance)
            write_ply(file("ply"), self._rays * depth[..., None], colours)
        if kinds & {"picture", "video"}:
            picture = pictures.depth_picture(depth, limits)
            if "picture" in kinds:
                pictures.write_png(file("picture"), picture)
            if "video" in kinds:
                self._folder.file(RUN_FILES["video"])
                self._video.write(picture)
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
        return np.asarray(jax.jit(camera_rays)(self._rig.camera))

    @functools.cached_property
    def _rectified_cm_per_m(self) -> np.ndarray:
        return 100 * self._rays @ np.asarray(jax.jit(rectifying_rotations)(self._rig)[0][2])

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

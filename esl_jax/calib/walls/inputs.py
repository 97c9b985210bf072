"""From the recordings and time maps that the user names to views of walls."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.calib.board.captures import Capture, capture_folders, white_files
from esl_jax.calib.board.checkerboard import Board
from esl_jax.calib.board.frames import RECORDING_SUFFIXES, in_natural_order, is_image
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.board.planes import BoardPlane, board_plane, board_planes
from esl_jax.calib.firings import Firings
from esl_jax.calib.walls.finding import WallView, make_view
from esl_jax.calib.walls.measured_clock import measured_timing
from esl_jax.calib.walls.still_scans import MOST_POSES, MOST_SCANS, group_still
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.timing import Timing
from esl_jax.device.sync import Sync
from esl_jax.device.sync.stream import follow
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.time_maps import find_time_maps, holds_time_maps, load_time_map
from esl_jax.rigs.files import check_size

Region = tuple[int, int, int, int]  # x, y, width, height


@dataclass(frozen=True)
class Input:
    path: Path
    name: str
    is_recording: bool
    mask: np.ndarray | None = None
    known_plane: np.ndarray | None = None


class WallInputs:
    def __init__(
        self,
        rig: Rig,
        paths: Sequence[Path],
        regions: Sequence[Region],
        board: Board | None,
        reader: dict[str, Any],
    ) -> None:
        if len(regions) not in (0, 1, len(paths)):
            raise EslError(
                f"There are {len(regions)} regions for {len(paths)} inputs. "
                "Give one --region for all, or one each."
            )
        self._rig, self._reader = rig, reader
        masks = (
            itertools.cycle([_mask(rig, region) for region in regions]) if regions else [None] * len(paths)
        )
        self._inputs = [
            item for path, mask in zip(paths, masks, strict=False) for item in self._expand(path, mask)
        ]
        _refuse_too_many(len(self._inputs))
        if board:
            self._inputs = [self._with_board(item, board) for item in self._inputs]
            if all(item.known_plane is None for item in self._inputs):
                raise EslError(
                    f"No recording shows a board of {board.columns}x{board.rows} inner corners. Check "
                    "--board, and that the whole board is lit and in view, or leave the flag out."
                )

    def measure_timing(self, given: dict[str, Any]) -> tuple[Timing, list[str]]:
        """The clock that the recordings show, and sentences about it. What is `given` is not measured."""
        old = dataclasses.replace(self._rig.timing, **given)
        blank = dataclasses.replace(Timing(old.rate_hz, trigger_edge=old.trigger_edge), **given)
        statuses = []
        for item in (item for item in self._inputs if item.is_recording):
            with warnings.catch_warnings(action="ignore", category=EslWarning):  # `views` repeats them
                sync, sweeps = self._sweeps(item, blank)
                for _ in sweeps:
                    pass
            statuses.append(sync.status)
        if not statuses:
            return old, ["Sweep and trigger: kept, since time maps hold no clock. A recording gives them."]
        return measured_timing(statuses, old, given)

    def views(self, timing: Timing) -> list[WallView]:
        views: list[WallView] = []
        for item in self._inputs:
            if not item.is_recording:
                views += self._map_views(item)
            elif item.known_plane is None:
                views.append(self._recording_view(item, timing))
            else:
                try:
                    views.append(self._recording_view(item, timing))
                except EslError as error:
                    warnings.warn(f"The board of {item.name} is left out. {error}", EslWarning, stacklevel=2)
            _refuse_too_many(len(views))
        if not views:
            raise EslError("None of the boards can be used. Add a recording of a wall.")
        return views

    def _expand(self, path: Path, mask: np.ndarray | None) -> list[Input]:
        if not path.exists():
            raise EslError(
                f"{path} does not exist. Give a recording, a time map (.npy) or a folder of either."
            )
        if not holds_time_maps(path):
            return [Input(path, str(path), True, mask)]
        if path.is_dir() and capture_folders(path):
            return [_board_input(each, each.name) for each in board_planes(path, self._rig, **self._reader)]
        recordings = _recordings_in(path) if path.is_dir() else []
        return [Input(each, str(each), True, mask) for each in recordings] or [
            Input(path, str(path), False, mask)
        ]

    def _with_board(self, item: Input, board: Board) -> Input:
        """A recording in which no board is found is of a bare wall."""
        if not item.is_recording or item.known_plane is not None:
            return item
        code = GrayCode(self._rig.projector.width, self._rig.projector.height)
        with warnings.catch_warnings(action="ignore", category=EslWarning):
            plane = board_plane(
                Capture(item.path, (item.path, item.path), code, board), self._rig.camera, self._reader
            )
        return _board_input(plane, f"{item.name} (board)") if plane else item

    def _map_views(self, item: Input) -> list[WallView]:
        files = find_time_maps(item.path)
        groups = group_still((self._load(file) for file in files), item.name)
        return [
            make_view(item.name if len(groups) == 1 else str(files[first]), maps, item.mask)
            for first, maps in groups.items()
        ]

    def _load(self, file: Path) -> np.ndarray:
        time_map = load_time_map(file)
        check_size(self._rig.camera, (time_map.shape[1], time_map.shape[0]), "camera", f"{file}: the rig")
        return time_map

    def _recording_view(self, item: Input, timing: Timing) -> WallView:
        sync, sweeps = self._sweeps(item, timing)
        with warnings.catch_warnings(action="ignore", category=EslWarning):
            groups = group_still((sweep.time_map() for sweep in sweeps), item.name).values()
        if doubt := sync.status.offset_doubt:  # a calibration would keep that error for good
            raise EslError(f"{item.name}: {doubt}")
        for doubt in sync.status.doubts:
            warnings.warn(f"{item.name}: {doubt}", EslWarning, stacklevel=2)
        still, scans = max(groups, key=len), sum(map(len, groups))
        lit = None
        if len(still) >= 0.8 * scans:
            camera, chunks = self._rig.camera, open_events(item.path, **self._reader).chunks()
            lit = Firings.of(chunks, camera.width, camera.height).rate() > 0.5 * timing.rate_hz
        else:
            message = f"{item.name}: something moved, so only {len(still)} of its {scans} scans are used."
            warnings.warn(message, EslWarning, stacklevel=2)
        lead = (sync.status.lead_us or 0.0) / (sync.status.sweep_us or timing.typical_sweep_us)
        return make_view(item.name, still, item.mask, item.known_plane, lead, lit)

    def _sweeps(self, item: Input, timing: Timing) -> tuple[Sync, Iterator[Sweep]]:
        camera = self._rig.camera
        recording = open_events(item.path, **self._reader)
        if recording.width is not None and recording.height is not None:
            check_size(camera, (recording.width, recording.height), "camera", f"{item.path}: the rig")
        sync = Sync(camera.width, camera.height, timing, item.name)
        return sync, itertools.islice(follow(sync, recording.chunks(), item.name), MOST_SCANS)


def input_size(paths: Sequence[Path], reader: dict[str, Any]) -> tuple[int, int] | None:
    """The camera's (width, height) by --camera, or else by the first input that states it."""
    for path in paths if reader.get("size") is None else ():
        if path.is_dir() and holds_time_maps(path):
            recordings = [file for file in white_files(path) if not is_image(file)] or _recordings_in(path)
            if not recordings and capture_folders(path):
                continue
            path = (recordings or find_time_maps(path))[0]
        if not path.exists():  # `WallInputs` says so
            continue
        if holds_time_maps(path):
            height, width = load_time_map(path).shape
            return width, height
        recording = open_events(path, **reader)
        if recording.width is not None and recording.height is not None:
            return recording.width, recording.height
    return reader.get("size")


def _recordings_in(folder: Path) -> list[Path]:
    """Text files are passed over: beside recordings they are notes and tables more often than events."""
    suffixes = set(RECORDING_SUFFIXES) - {".txt", ".csv"}
    return in_natural_order(p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != ".")


def _board_input(plane: BoardPlane, name: str) -> Input:
    return Input(plane.recording, name, True, plane.mask, plane.normal / plane.distance_m)


def _mask(rig: Rig, region: Region) -> np.ndarray:
    (x, y, width, height), camera = region, rig.camera
    if min(x, y) < 0 or min(width, height) < 1 or x + width > camera.width or y + height > camera.height:
        raise EslError(
            f"--region {x} {y} {width} {height} does not lie in the camera's {camera.width}x{camera.height} "
            "pixels. Give the left column, the top row, the width and the height."
        )
    mask = np.zeros((camera.height, camera.width), bool)
    mask[y : y + height, x : x + width] = True
    return mask


def _refuse_too_many(poses: int) -> None:
    if poses > MOST_POSES:
        raise EslError(f"There are {poses} walls and boards. Give at most {MOST_POSES}, as varied as can be.")

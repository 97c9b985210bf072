"""The two steps that use a board, from saved input to a result and its report."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from esl_jax.calib.board.assessment import lens_error, lens_report, rig_error, rig_report
from esl_jax.calib.board.captures import Capture, white_files
from esl_jax.calib.board.checkerboard import Board, find_board, why_not_found
from esl_jax.calib.board.frames import frame_files, is_image, read_pictures, sensor_size
from esl_jax.calib.board.lens_fit import MIN_POSES, check_views, fit_lens
from esl_jax.calib.board.stereo_fit import fit_stereo
from esl_jax.calib.board.still_board import StillBoard, event_frames
from esl_jax.calib.board.views import BoardView, UnusablePoseError, decode_capture
from esl_jax.calib.report import Report
from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.errors import EslError
from esl_jax.formats.events.recording import open_events
from esl_jax.optics import RADTAN

Fit = TypeVar("Fit")
_OUTLIER_RATIO, _OUTLIER_PX = 3.0, 0.5


def calibrate_camera(
    path: Path, board: Board, metric: bool = False, model: str = RADTAN, **reader: Any
) -> tuple[Lens, Report]:
    """From a recording, or a folder of images, recordings or Gray-code captures.

    `metric` says that the size of the board's squares is known, and with it the working distance.
    `model` is one of `optics.FITTED_MODELS`.
    """
    files = [path]
    if path.is_dir():
        files = white_files(path) + frame_files(path)
        # Beside other frames, text is more likely a note than events.
        files = [file for file in files if file.suffix.lower() not in (".txt", ".csv")] or files
        if not files:
            raise EslError(f"{path} holds no images or recordings. Put some there, or capture with --live.")
    views, notes = [], []
    for file in tqdm(files, "Finding the board", unit="file", disable=None, leave=False):
        name = str(file.relative_to(path)) if path.is_dir() else file.name
        try:
            views += _camera_views(file, name, board, reader)
        except UnusablePoseError as error:
            notes.append(f"Left out {error}")
    check_views(views, str(path), notes)

    def fit(views: Sequence[BoardView]) -> Lens:
        pixels = [view.camera_px for view in views]
        return fit_lens([view.points for view in views], pixels, views[0].camera_size, str(path), model)

    lens = _fit_without_outliers(fit, lens_error, views, notes)
    return lens, lens_report(lens, views, notes, metric)


def calibrate_rig(captures: Sequence[Capture], lens: Lens | None = None, **reader: Any) -> tuple[Rig, Report]:
    """From Gray-code captures. A camera `lens`, if given, is kept as it is."""
    views, notes = [], []
    for capture in tqdm(captures, "Decoding", unit="pose", disable=None, leave=False):
        try:
            views.append(decode_capture(capture, **reader))
        except UnusablePoseError as error:
            notes.append(f"Left out {error}")
    code = captures[0].code
    return rig_from_views(views, (code.width, code.height), str(captures[0].folder.parent), lens, notes)


def rig_from_views(
    views: Sequence[BoardView],
    projector_size: tuple[int, int],
    where: str,
    lens: Lens | None,
    notes: Sequence[str],
) -> tuple[Rig, Report]:
    views, notes = list(views), list(notes)
    check_views(views, where, notes)
    if lens and (lens.width, lens.height) != views[0].camera_size:
        raise EslError(
            f"{where} was captured at {views[0].camera_size[0]}x{views[0].camera_size[1]}, but --lens is for "
            f"{lens.width}x{lens.height}. Give this camera's file, or leave --lens out."
        )
    rig = _fit_without_outliers(
        lambda views: fit_stereo(views, projector_size, where, lens), rig_error, views, notes
    )
    return rig, rig_report(rig, views, notes, keep_camera=lens is not None)


def _fit_without_outliers(
    fit: Callable[[Sequence[BoardView]], Fit],
    error_px: Callable[[Fit, BoardView], float],
    views: list[BoardView],
    notes: list[str],
) -> Fit:
    """Takes out of `views`, with a note, each pose that the others contradict."""
    while True:
        try:
            result = fit(views)
        except EslError as error:  # the poses that were left out may be the real cause
            raise EslError("\n  ".join([str(error), *notes[:5]])) from error
        errors = [error_px(result, view) for view in views]
        worst = int(np.argmax(errors))
        if len(views) <= MIN_POSES + 1 or errors[worst] <= max(
            _OUTLIER_RATIO * np.median(errors), _OUTLIER_PX
        ):
            return result
        notes.append(
            f"Left out {views.pop(worst).name}: its error of {errors[worst]:.1f} px is far above the "
            "others'. The board or the rig may have moved."
        )


def _camera_views(file: Path, name: str, board: Board, reader: dict[str, Any]) -> list[BoardView]:
    resting = [] if is_image(file) else list(_resting_frames(file, board, reader))
    looks = resting or [read_pictures(file, **reader)]  # a recording may be too short to show rest
    found = [seen for frames in looks if (seen := find_board(frames, board))]
    if not found:
        raise UnusablePoseError(f"{file}: {why_not_found(looks[0], board)}.")
    views = [
        BoardView(name, seen.frame.shape[::-1], board.points, seen.corners, np.empty((0, 2)))
        for seen in found
    ]
    if len(views) > 1:
        views = [dataclasses.replace(view, name=f"{name} #{n}") for n, view in enumerate(views, 1)]
    return views


def _resting_frames(file: Path, board: Board, reader: dict[str, Any]) -> Iterator[np.ndarray]:
    recording, still = open_events(file, **reader), StillBoard(board)
    for frames in event_frames(recording.chunks(), *sensor_size(recording)):
        if (resting := still.push(frames)) is not None:
            yield resting

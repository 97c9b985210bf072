"""The board of each saved event capture as a plane of known pose, which fixes scale and timing."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from esl_jax.calib.board.captures import Capture, CaptureSettings, find_captures
from esl_jax.calib.board.checkerboard import find_board, why_not_found
from esl_jax.calib.board.frames import is_image, read_pictures
from esl_jax.calib.board.lens_fit import board_pose
from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.errors import EslError, EslWarning


@dataclass(frozen=True)
class BoardPlane:
    """Points X of the board, in the camera's frame, satisfy `normal @ X == distance_m`."""

    name: str
    normal: np.ndarray  # (3,) of unit length, away from the camera
    distance_m: float
    mask: np.ndarray  # (height, width) bool: the camera pixels on the board's white squares
    recording: Path  # the events of the board under a white frame, for `open_events`


def board_planes(folder: Path, rig: Rig, **reader: Any) -> list[BoardPlane]:
    """The board's plane and the white-frame recording of each event capture in `folder`.

    The planes come from the camera's lens and the size of the squares alone, so they hold whatever the
    state of the projector's calibration. A capture whose board is not found is left out with a warning.
    The recording may also show what stood behind the board: use the pixels of `mask` only.
    """
    captures = find_captures(folder, CaptureSettings())
    code, lens = captures[0].code, rig.projector
    if (code.width, code.height) != (lens.width, lens.height):
        raise EslError(
            f"{folder} was captured with {code}, but the rig's projector is {lens.width}x{lens.height}. "
            "Give the rig that was calibrated from these captures."
        )
    planes = [plane for capture in captures if (plane := board_plane(capture, rig.camera, reader))]
    if not planes:
        raise EslError(f"{folder} has no capture in which the board is seen. Capture the poses again.")
    return planes


def board_plane(capture: Capture, camera: Lens, reader: dict[str, Any]) -> BoardPlane | None:
    if is_image(capture.white):
        raise EslError(f"{capture.folder} holds images, which carry no times. Give captures of events.")
    frames, board = read_pictures(capture.white, **reader), capture.board
    if frames.shape[1:] != (camera.height, camera.width):
        raise EslError(
            f"{capture.white} is {frames.shape[2]}x{frames.shape[1]}, but the rig's camera is "
            f"{camera.width}x{camera.height}. Give the rig that was calibrated from these captures."
        )
    if (seen := find_board(frames, board)) is None:
        warnings.warn(
            f"{capture.folder} is left out: {why_not_found(frames, board)}.", EslWarning, stacklevel=2
        )
        return None
    rotation, shift = board_pose(camera, board.points, seen.corners).reshape(2, 3)
    normal = cv2.Rodrigues(rotation)[0][:, 2]
    distance_m = float(normal @ shift)
    # Dark squares fire late, if at all, and would pass for relief.
    smooth = cv2.GaussianBlur(seen.frame, (0, 0), 1.0)
    pale = smooth > cv2.GaussianBlur(seen.frame, (0, 0), board.spacing_px(seen.corners))
    mask = board.squares_mask(seen.corners, pale.shape) & pale
    return BoardPlane(capture.folder.name, normal * np.sign(distance_m), abs(distance_m), mask, capture.white)

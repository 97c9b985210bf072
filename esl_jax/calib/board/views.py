"""One pose of the board as corners in the camera, and those corners carried into the projector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from esl_jax.calib.board.captures import Capture
from esl_jax.calib.board.checkerboard import Sighting, find_board, why_not_found
from esl_jax.calib.board.frames import is_image, read_firings, read_frame, read_pictures
from esl_jax.calib.board.stripe_borders import carry_by_borders
from esl_jax.errors import EslError

_MAX_REACH_PX = 24  # of a local homography; over more, distortion would bend it
_MIN_DECODED_SHARE = 0.15  # of a window. Only the two white squares of four decode
_MAX_MISFIT_PX = 1.5  # in pixels of the camera, or in codes where those are larger
_MIN_CARRIED_SHARE = 0.5
_MAX_OUTSIDE_SHARE = 0.02


@dataclass(frozen=True)
class BoardView:
    name: str
    camera_size: tuple[int, int]  # width, height
    points: np.ndarray  # (n, 3) metres, in the board's frame
    camera_px: np.ndarray  # (n, 2)
    projector_px: np.ndarray  # (n, 2), or (0, 2) where only the camera is calibrated


class UnusablePoseError(EslError):
    """This pose gives no view, but others may."""


def decode_capture(capture: Capture, **reader: Any) -> BoardView:
    frames = read_pictures(capture.white, **reader)
    if (seen := find_board(frames, capture.board)) is None:
        raise UnusablePoseError(f"{capture.white}: {why_not_found(frames, capture.board)}.")
    return carry_view(capture, seen, **reader)


def carry_view(capture: Capture, seen: Sighting, **reader: Any) -> BoardView:
    """The view of a capture whose white frame shows the board as `seen`."""
    white, corners, board, code = seen.frame, seen.corners, capture.board, capture.code

    def frame(index: int) -> np.ndarray:
        path = capture.files[index]
        image = read_frame(path) if is_image(path) else read_firings(path, **reader).rate()
        if image.shape != white.shape:
            raise EslError(
                f"{path} is {image.shape[1]}x{image.shape[0]}, but {capture.white.name} is "
                f"{white.shape[1]}x{white.shape[0]}. Capture every pattern with the same camera."
            )
        return image

    if is_image(capture.white):
        decoded = code.decode(frame)
        reach = int(np.clip(0.9 * board.spacing_px(corners), 4, _MAX_REACH_PX))
        carried = np.array([carry_corner(decoded, corner, reach, code.step) for corner in corners])
    else:
        carried = _carry_through_events(capture, frame, seen)
    kept = np.isfinite(carried[:, 0])
    if kept.sum() < max(_MIN_CARRIED_SHARE * len(corners), 6):
        raise UnusablePoseError(
            f"{capture.folder}: the codes can be read at only {kept.sum()} of {len(corners)} corners. Keep "
            "the board still and wholly in the light, dim the room, and check the order of the files."
        )
    if (carried[kept] > [code.width, code.height]).any(-1).mean() > _MAX_OUTSIDE_SHARE:
        x, y = carried[kept].max(0)
        raise EslError(
            f"{capture.folder} holds codes up to column {x:.0f} and row {y:.0f}, so it was not made with "
            f"{code}. Check --projector, which is width x height, and --step."
        )
    if np.linalg.det(np.cov(corners[kept].T, carried[kept].T)[:2, 2:]) < 0:
        raise UnusablePoseError(
            f"{capture.folder}: the patterns appear mirrored. Switch off the projector's mirror or "
            "rear-projection mode, and check that column patterns come before row patterns."
        )
    return BoardView(capture.folder.name, white.shape[::-1], board.points[kept], corners[kept], carried[kept])


def _carry_through_events(capture: Capture, rate: Callable[[int], np.ndarray], seen: Sighting) -> np.ndarray:
    """`rate` gives each pattern's firings a second (height, width)."""
    on_board = capture.board.squares_mask(seen.corners, seen.frame.shape)
    left, top, width, height = cv2.boundingRect(on_board.astype(np.uint8))
    box = np.s_[top : top + height, left : left + width]
    rates = [rate(index)[box].copy() for index in range(len(capture.code))]
    every_scan = max(float(np.percentile(rates[-2][on_board[box]], 80)), 1.0)
    lit = [np.minimum(each / every_scan, 1) for each in rates]
    usable = on_board[box] & (lit[-2] - lit[-1] > 0.6)
    return carry_by_borders(capture.code, lit, usable, seen.frame[box], seen.corners - [left, top])


def carry_corner(decoded: np.ndarray, corner: np.ndarray, reach: int, step: int = 1) -> np.ndarray:
    """The projector pixel (2,) of a camera corner (2,), or NaN, from the codes (height, width, 2) near it.

    A homography is fitted to that window alone, so the lenses' distortion is kept (Moreno and Taubin,
    "Simple, accurate, and robust projector-camera calibration", 2012).
    """
    nothing = np.full(2, np.nan)
    left, top = np.maximum(np.rint(corner).astype(int) - reach, 0)
    window = decoded[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
    y, x = np.nonzero(np.isfinite(window[..., 0]))
    offsets, codes = np.column_stack([x + left, y + top]) - corner, window[y, x].astype(np.float64)
    if len(x) < _MIN_DECODED_SHARE * (2 * reach + 1) ** 2:
        return nothing
    homography = cv2.findHomography(offsets, codes, cv2.LMEDS)[0]
    for _ in range(2):
        if homography is None:
            return nothing
        misfit = np.linalg.norm(cv2.perspectiveTransform(offsets[None], homography)[0] - codes, axis=-1)
        near = misfit <= 3 * np.median(misfit) + 0.5 * step
        homography = cv2.findHomography(offsets[near], codes[near])[0]
    if homography is None:
        return nothing
    centre = homography[:2, 2] / homography[2, 2]
    slope = (homography[:2, :2] - np.outer(centre, homography[2, :2])) / homography[2, 2]
    widest, narrowest = np.linalg.svd(slope, compute_uv=False)
    flat = np.median(misfit) < _MAX_MISFIT_PX * max(narrowest, step) and narrowest > 0.15 * widest
    surrounded = np.linalg.norm(offsets[near].mean(0)) < 0.4 * reach
    return centre if flat and surrounded else nothing

"""One pose of the board as corners in the camera, and those corners carried into the projector."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np

from esl_jax.calib.board.captures import Capture
from esl_jax.calib.board.checkerboard import Sighting, find_board, why_not_found
from esl_jax.calib.board.frames import is_image, read_firings, read_frame, read_pictures
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.board.stripe_borders import carry_by_borders
from esl_jax.errors import EslError

_MAX_REACH_PX = 24  # of a local homography; over more, distortion would bend it
_MIN_DECODED_SHARE = 0.15  # of a window. Only the two white squares of four decode
_MAX_MISFIT_PX = 1.5  # in pixels of the camera, or in codes where those are larger
_MIN_CARRIED_SHARE = 0.5
_MAX_OUTSIDE_SHARE = 0.02
_COARSE_PX = 4
_SIZE_MARGIN = 1.02
_PALE_SHARE = 0.5  # of the white squares' light
_DARKER_SHARE = 0.05  # of a pixel's light under white
_CLEARLY = 0.25


@dataclass(frozen=True)
class BoardView:
    name: str
    camera_size: tuple[int, int]  # width, height
    points: np.ndarray  # (n, 3) metres, in the board's frame
    camera_px: np.ndarray  # (n, 2)
    projector_px: np.ndarray  # (n, 2), or (0, 2) where only the camera is calibrated


class _Sight(NamedTuple):
    """The board's part of the image. Pixels count from that part's corner."""

    frames: list[np.ndarray]  # each pattern's grey levels, or its firings a second
    on_board: np.ndarray
    shade: np.ndarray  # the picture in which the board was found
    corners: np.ndarray  # (n, 2)
    spacing_px: float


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

    on_board = board.squares_mask(corners, white.shape)
    left, top, width, height = cv2.boundingRect(
        cv2.dilate(on_board.astype(np.uint8), np.ones((15, 15), np.uint8))
    )
    box = np.s_[top : top + height, left : left + width]
    near, whole = [], []  # every frame, on the board and coarsely
    for image in map(frame, range(len(code))):
        near.append(image[box].copy())
        whole.append(image[::_COARSE_PX, ::_COARSE_PX].copy())
    sight = _Sight(near, on_board[box], white[box], corners - [left, top], board.spacing_px(corners))
    if _rows_begin_as_if_swapped(code, sight):  # a lost frame can look the same, so only this pose is lost
        raise UnusablePoseError(_swapped_size(capture))
    _refuse_faulty_frame(capture, sight)
    if _codes_fit_only_swapped(code, whole):
        raise EslError(_swapped_size(capture))
    carried = _carry(code, sight, is_image(capture.white))
    kept = np.isfinite(carried[:, 0])
    if not _is_read(carried):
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


def _carry(code: GrayCode, sight: _Sight, from_images: bool) -> np.ndarray:
    """The corners' projector pixels (n, 2), NaN where the codes cannot be read."""
    if from_images:
        decoded = code.decode(sight.frames.__getitem__)
        reach = int(np.clip(0.9 * sight.spacing_px, 4, _MAX_REACH_PX))
        return np.array([carry_corner(decoded, corner, reach, code.step) for corner in sight.corners])
    every_scan = max(float(np.percentile(sight.frames[-2][sight.on_board], 80)), 1.0)
    lit = [np.minimum(each / every_scan, 1) for each in sight.frames]
    return carry_by_borders(code, lit, sight.on_board & (lit[-2] - lit[-1] > 0.6), sight.shade, sight.corners)


def _is_read(carried: np.ndarray) -> bool:
    return bool(np.isfinite(carried[:, 0]).sum() >= max(_MIN_CARRIED_SHARE * len(carried), 6))


def _refuse_faulty_frame(capture: Capture, sight: _Sight) -> None:
    *stripes, white, black = (frame[sight.on_board] for frame in sight.frames)
    contrast = white - black
    pale = contrast > _PALE_SHARE * max(np.percentile(contrast, 80), 0)
    fault: tuple[int, str, int | None] | None = len(stripes) + 1, "is not darker than", len(stripes)
    if pale.any() and np.mean(contrast > _DARKER_SHARE * white) > _MIN_DECODED_SHARE:
        fault = capture.code.faulty_frame([(each[pale] - black[pale]) / contrast[pale] for each in stripes])
    if fault:
        index, what, other = fault
        raise UnusablePoseError(
            f"{capture.folder}: {capture.files[index].name} {what}"
            f"{'' if other is None else ' ' + capture.files[other].name}. Capture this pose again."
        )


def _swapped_size(capture: Capture) -> str:
    width, height = capture.code.width, capture.code.height
    return (
        f"{capture.folder} holds the patterns of a {height}x{width} projector, not of {width}x{height}. "
        "Give --projector as width x height, or correct capture.json."
    )


def _codes_fit_only_swapped(code: GrayCode, frames: list[np.ndarray]) -> bool:
    """The board alone may keep within both sizes, so all that the projector lights is read."""
    pixels = code.decode(frames.__getitem__).reshape(-1, 2)
    pixels, size = pixels[np.isfinite(pixels[:, 0])], np.array([code.width, code.height])
    outside, outside_swapped = (
        np.count_nonzero((pixels > _SIZE_MARGIN * each + code.step).any(-1)) for each in (size, size[::-1])
    )
    return bool(outside > _MAX_OUTSIDE_SHARE * len(pixels) and outside > 5 * outside_swapped)


def _rows_begin_as_if_swapped(code: GrayCode, sight: _Sight) -> bool:
    """Sides with different numbers of bits put the first pattern of the rows in another file."""
    given, swapped = (_coarsening(sight, bits) for bits in code.bits)
    return swapped > max(given, 0) + _CLEARLY


def _coarsening(sight: _Sight, pair: int) -> float:
    """How much wider a pair's stripes are than those before it, up to 1. That marks the first of the rows."""
    window = (2 * int(sight.spacing_px),) * 2
    contrast = max(float((sight.frames[-2] - sight.frames[-1])[sight.on_board].mean()), 1e-9)
    before, here = (
        np.abs(cv2.blur(sight.frames[2 * n] - sight.frames[2 * n + 1], window))[sight.on_board].mean()
        for n in (pair - 1, pair)
    )
    return float(here - before) / contrast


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

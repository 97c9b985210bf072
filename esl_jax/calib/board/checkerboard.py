"""The checkerboard: its geometry, its picture, and its corners in a frame."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from esl_jax.errors import EslError

_MAX_CORNERS_A_SIDE = 100
_MAX_REACH_PX = 16
_DETECTION_SIDE_PX = 1400  # larger frames are searched at a reduced size


@dataclass(frozen=True)
class Board:
    """`columns` and `rows` count inner corners, where four squares meet, as OpenCV does."""

    columns: int
    rows: int
    square_m: float = 1.0

    def __post_init__(self) -> None:
        if not all(3 <= side <= _MAX_CORNERS_A_SIDE for side in (self.columns, self.rows)):
            raise EslError(
                f"A board cannot have {self.columns}x{self.rows} inner corners. "
                f"Give 3 to {_MAX_CORNERS_A_SIDE} a side, as in --board 9x7."
            )
        if not 1e-4 <= self.square_m <= 1:
            raise EslError(
                f"A square cannot be {self.square_m:g} m wide. Give its side, as in --square 20mm."
            )

    @property
    def points(self) -> np.ndarray:
        """The corners (rows * columns, 3) in the board's own frame, in metres, row after row."""
        y, x = np.divmod(np.arange(self.rows * self.columns), self.columns)
        return np.column_stack([x, y, 0 * x]) * float(self.square_m)

    def picture(self, width: int, height: int) -> np.ndarray:
        """The board on white, as large as fits with a margin of one square: (height, width) uint8."""
        side = max(min(width // (self.columns + 3), height // (self.rows + 3)), 1)
        column = (np.arange(width) - (width - side * (self.columns + 1)) // 2) // side
        row = (np.arange(height)[:, None] - (height - side * (self.rows + 1)) // 2) // side
        inside = (column >= 0) & (column <= self.columns) & (row >= 0) & (row <= self.rows)
        return np.where(inside & ((row + column) % 2 == 0), 0, 255).astype(np.uint8)

    def squares_mask(self, corners: np.ndarray, shape: tuple[int, ...], beyond: float = 0.8) -> np.ndarray:
        """The pixels (height, width) within `beyond` squares of the corners. The outer squares end at 1."""
        grid = corners.reshape(self.rows, self.columns, 2)
        for _ in range(2):
            ends = (grid[end] + beyond * (grid[end] - grid[inner]) for end, inner in ((0, 1), (-1, -2)))
            grid = np.concatenate([next(ends)[None], grid, next(ends)[None]]).swapaxes(0, 1)
        rim = np.concatenate([grid[0], grid[:, -1], grid[-1, ::-1], grid[::-1, 0]])
        return cv2.fillPoly(np.zeros(shape, np.uint8), [np.rint(rim).astype(np.int32)], (1,)) > 0

    def spacing_px(self, corners: np.ndarray) -> float:
        """The shortest distance between neighbours among the corners (rows * columns, 2)."""
        grid = corners.reshape(self.rows, self.columns, 2)
        return float(min(np.linalg.norm(np.diff(grid, axis=axis), axis=-1).min() for axis in (0, 1)))


@dataclass(frozen=True)
class Sighting:
    """The board in one frame."""

    frame: np.ndarray  # (height, width)
    corners: np.ndarray  # (rows * columns, 2)


def find_board(frames: np.ndarray, board: Board) -> Sighting | None:
    """In whichever of several frames of one scene (kinds, height, width) gives the most regular corners."""
    for detect in (_by_sectors, _by_contours):  # the second is slow to give up on noise
        found = [Sighting(each, at) for each in frames if (at := _corners(each, board, detect)) is not None]
        if found:
            return min(found, key=lambda each: _irregularity(each.corners, board))
    return None


def find_corners(frame: np.ndarray, board: Board) -> np.ndarray | None:
    """The corners (rows * columns, 2) in a (height, width) frame of any scale, or None."""
    seen = find_board(frame[None], board)
    return seen.corners if seen else None


def _by_sectors(image: np.ndarray, size: tuple[int, int]) -> tuple[bool, np.ndarray]:
    return cv2.findChessboardCornersSB(image, size, flags=cv2.CALIB_CB_EXHAUSTIVE)


def _by_contours(image: np.ndarray, size: tuple[int, int]) -> tuple[bool, np.ndarray]:
    return cv2.findChessboardCorners(image, size, flags=cv2.CALIB_CB_ADAPTIVE_THRESH)


def _corners(
    frame: np.ndarray, board: Board, detect: Callable[[np.ndarray, tuple[int, int]], tuple[bool, np.ndarray]]
) -> np.ndarray | None:
    image = _stretched(frame)
    shrink = max(max(image.shape) / _DETECTION_SIDE_PX, 1.0)
    small = cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
    small = cv2.GaussianBlur(small, (0, 0), 1.0).astype(np.uint8)
    found, corners = detect(small, (board.columns, board.rows))
    if not found:
        return None
    corners = (corners.reshape(-1, 2).astype(np.float64) + 0.5) * shrink - 0.5
    reach = int(np.clip(0.7 * board.spacing_px(corners), 2, _MAX_REACH_PX))
    centred = _centres_of_symmetry(image, corners, reach)
    return centred if np.abs(centred - corners).max() < reach / 2 else None


def why_not_found(frames: np.ndarray, board: Board) -> str:
    """A cause and a remedy, for frames in which `find_board` failed."""
    if min(board.columns, board.rows) > 3:
        smaller = Board(board.columns - 1, board.rows - 1)
        if find_board(frames, smaller) is not None:
            return (
                f"the board seems to have {smaller.columns}x{smaller.rows} inner corners, not "
                f"{board.columns}x{board.rows}. Count the points where four squares meet, not the squares"
            )
    return (
        f"no board of {board.columns}x{board.rows} inner corners is seen. Check --board, the focus, "
        "and that the whole board is lit and in view, well inside the picture"
    )


def _irregularity(corners: np.ndarray, board: Board) -> float:
    """The RMS of the grid's second differences, in pixels. Perspective adds the same in every frame."""
    grid = corners.reshape(board.rows, board.columns, 2)
    return float(np.sqrt(sum(np.mean(np.diff(grid, 2, axis) ** 2) for axis in (0, 1))))


def _centres_of_symmetry(image: np.ndarray, corners: np.ndarray, reach: int) -> np.ndarray:
    """Move each corner (n, 2) to where the image about it looks the same after half a turn.

    In events, white squares bloom and their edges no longer meet, which misleads `cv2.cornerSubPix`.
    The symmetry survives that.
    """
    smooth = cv2.GaussianBlur(image, (0, 0), 1.0)
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    disc = x * x + y * y <= reach * (reach + 1)
    centred = corners.copy()
    for corner in centred:
        for _ in range(6):
            patch = cv2.getRectSubPix(smooth, (2 * reach + 1,) * 2, tuple(corner))
            odd, even = patch - patch[::-1, ::-1], patch + patch[::-1, ::-1]
            down, across = np.gradient(even)
            slopes = np.stack([across, down, x * even, y * even], -1)  # the last two take up uneven light
            corner -= np.clip(np.linalg.lstsq(slopes[disc], odd[disc])[0][:2], -reach, reach)
    return centred


def _stretched(frame: np.ndarray) -> np.ndarray:
    """To 0..255 as float32, so that neither hot pixels nor a wide dark surround set the scale."""
    frame = np.asarray(frame, np.float32)
    smooth = cv2.medianBlur(frame, 5)
    low = float(smooth.min())
    bright = smooth[smooth > low + 0.1 * (smooth.max() - low)]
    if not bright.size:
        return np.zeros_like(frame)
    return np.clip((frame - low) * np.float32(255 / (np.percentile(bright, 90) - low)), 0, 255)

"""Picks, from a run of frames, the moments at which the board rests in a new pose."""

from collections.abc import Iterable, Iterator

import numpy as np

from esl_jax.calib.board.checkerboard import Board, find_board
from esl_jax.calib.board.frames import event_pictures
from esl_jax.events import Chunk

STILL_PX = 0.75
_NEW_POSE_SQUARES = 0.4
_FRAME_US = 250_000


class StillBoard:
    """`status` tells the user why the latest frame gave no pose; it is empty where no board was seen."""

    def __init__(self, board: Board, frames_at_rest: int = 2) -> None:
        self.taken: list[np.ndarray] = []  # the corners of the poses so far
        self.status = ""
        self._board, self._frames_at_rest = board, frames_at_rest
        self._resting: list[tuple[np.ndarray, np.ndarray]] = []  # frames and their corners

    def push(self, frames: np.ndarray) -> np.ndarray | None:
        """The mean frames (kinds, height, width) of a new pose once it has rested long enough.

        Its corners then end `taken`.
        """
        if (seen := find_board(frames, self._board)) is None:
            self.status, self._resting = "", []
            return None
        corners = seen.corners
        new_px = _NEW_POSE_SQUARES * self._board.spacing_px(corners)
        if any(shift_px(corners, earlier) < new_px for earlier in self.taken):
            self.status, self._resting = "Move to a new pose.", []
            return None
        if self._resting and shift_px(corners, self._resting[0][1]) > STILL_PX:
            self._resting = []
        self._resting.append((frames, corners))
        self.status = "Hold still."
        if len(self._resting) < self._frames_at_rest:
            return None
        looks, self._resting = [look for look, _ in self._resting], []
        self.taken.append(corners)
        return np.mean(looks, axis=0)


def shift_px(corners: np.ndarray, others: np.ndarray) -> float:
    """How far the corners (n, 2) that moved most have moved, from whichever end each set is numbered."""
    return float(np.percentile(np.linalg.norm(corners[:, None] - others, axis=-1).min(axis=1), 95))


def event_frames(chunks: Iterable[Chunk], width: int, height: int) -> Iterator[np.ndarray]:
    """The `event_pictures` of each quarter of a second."""
    gathered: list[Chunk] = []
    for events in (chunk.events for chunk in chunks):
        while len(events):
            since_us = events.t_us - (gathered[0].events if gathered else events).t_us[0]
            beyond = np.abs(since_us) >= _FRAME_US
            cut = int(beyond.argmax()) if beyond.any() else len(events)
            gathered.append(Chunk(events[:cut]))
            events = events[cut:]
            if len(events):
                yield event_pictures(gathered, width, height)
                gathered = []
    if gathered:
        yield event_pictures(gathered, width, height)

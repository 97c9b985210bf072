"""Capturing poses of the board with a live camera, hands free: a pose is taken once the board rests."""

import itertools
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from esl_jax.calib.board.captures import Capture, CaptureSettings, white_files, write_settings
from esl_jax.calib.board.checkerboard import Board, find_board, why_not_found
from esl_jax.calib.board.frames import PREVIEW_NAME, event_pictures, event_rate, read_pictures, write_frame
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.board.still_board import STILL_PX, StillBoard, shift_px
from esl_jax.calib.board.views import UnusablePoseError, carry_view
from esl_jax.calib.listener import WHITE, EndedError, Listener
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

_BLINK_S = 0.1
_DIMMINGS = (1 / 8, 1 / 64)  # under a very sharp, strong spot, a pixel is as quick on black as on white
_MISSES_BEFORE_DIMMING = 8  # some seconds, since the user needs the light to place the board


@dataclass
class LiveCapture:
    """Each method adds to `folder` until it has taken `poses` more, or Esc is pressed."""

    listener: Listener
    folder: Path
    board: Board
    brightness: float = 1.0
    _dimming: float = field(default=1.0, init=False)  # the share of that in use

    def camera_poses(self, poses: int, blink: bool) -> None:
        """Save frames of a board that blinks on the display, or of a printed one that the display lights."""
        still = self._still_board(sorted(self.folder.glob("view_*.png")), frames_at_rest=2)
        try:
            for number in range(1, poses + 1):
                frames = self._await_pose(still, self._blinking_frames if blink else self._lit_frames)
                seen = self.listener.meanwhile(find_board, frames, self.board)
                write_frame(self._unused("view_{:02}.png"), seen.frame if seen else frames[0])
                self.listener.tell(f"Saved pose {number} of {poses}.")
        except EndedError:
            return

    def gray_code_poses(self, poses: int, code: GrayCode) -> None:
        still = self._still_board(white_files(self.folder) if self.folder.exists() else [], frames_at_rest=3)
        saved, partial = 0, self.folder / ".capture.partial"
        try:
            while saved < poses:
                self._await_pose(still, self._lit_frames)
                self.listener.tell(f"Capturing pose {saved + 1} of {poses}. Touch nothing.")
                try:
                    self.listener.meanwhile(self._check, self._record(code, partial), still.taken[-1])
                except UnusablePoseError as error:
                    still.taken.pop()
                    self.listener.tell(f"Not saved: {str(error).removeprefix(f'{partial}: ')}")
                    continue
                saved += 1
                self.listener.tell(f"Saved {partial.rename(self._unused('capture_{:02}'))}.")
        except EndedError:
            return
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _still_board(self, earlier: list[Path], frames_at_rest: int) -> StillBoard:
        """It knows the poses of earlier runs, since the board may still stand in the last."""
        still = StillBoard(self.board, 1 if self.listener.pace.rests else frames_at_rest)
        found = (find_board(read_pictures(path), self.board) for path in earlier)
        still.taken += [seen.corners for seen in found if seen]
        return still

    def _await_pose(self, still: StillBoard, look: Callable[[], np.ndarray]) -> np.ndarray:
        listener, self._dimming, misses = self.listener, 1.0, 0
        while True:
            listener.move()
            frames = look()
            if (resting := listener.meanwhile(still.push, frames)) is not None:
                return resting
            if still.status:
                listener.tell(still.status)
                continue
            self._dimming, misses = 1.0, misses + 1
            due = listener.pace.rests or misses % _MISSES_BEFORE_DIMMING == 0
            if due and look == self._lit_frames and (dimmed := self._search_brightness()) is not None:
                if (resting := listener.meanwhile(still.push, dimmed)) is not None:
                    return resting
                continue
            preview = self.folder / PREVIEW_NAME
            write_frame(preview, np.hstack([_levelled(frame) for frame in frames]))
            reason = listener.meanwhile(why_not_found, frames, self.board)
            listener.tell(f"Waiting: {reason}. {preview} shows what the camera sees.")

    def _search_brightness(self) -> np.ndarray | None:
        """The frames in less light, if only that shows the board. The light then stays so for this pose."""

        def showing_board(dimming: float) -> np.ndarray | None:
            self._dimming = dimming
            frames = self._lit_frames()
            return frames if self.listener.meanwhile(find_board, frames, self.board) else None

        for dimming in _DIMMINGS:
            if (frames := showing_board(dimming)) is not None:
                if (bright := showing_board(1.0)) is not None:  # the board has only just come
                    return bright
                self._dimming = dimming
                return frames
        self._dimming = 1.0
        return None

    def _lit_frames(self) -> np.ndarray:
        source, pace = self.listener.source, self.listener.pace
        chunks = list(self._watch(WHITE, pace.look_s, pace.settle_s))
        return self.listener.meanwhile(event_pictures, chunks, source.width, source.height)

    def _blinking_frames(self) -> np.ndarray:
        source, screen = self.listener.source, self.listener.screen
        assert screen is not None
        picture = self.board.picture(*screen.size)
        spans = (self._watch(image, _BLINK_S, 0) for image in (0 * picture, picture) * 3)
        return event_rate(itertools.chain.from_iterable(spans), source.width, source.height)[None]

    def _record(self, code: GrayCode, folder: Path) -> Capture:
        shutil.rmtree(folder, ignore_errors=True)
        corners = self.board.columns, self.board.rows
        write_settings(
            folder, CaptureSettings((code.width, code.height), code.step, corners, self.board.square_m)
        )
        files = tuple(folder / f"graycode_{index:02}.raw" for index in range(len(code)))
        source, pace = self.listener.source, self.listener.pace
        restarts = source.restarts
        for index, path in enumerate(files):
            seconds = pace.white_s if path == files[-2] else pace.stripes_s
            with RawWriter(path, source.width, source.height) as writer:
                for chunk in self._watch(code.pattern(index), seconds, pace.settle_s):
                    if source.restarts > restarts:
                        break
                    writer.write(chunk)
            if source.restarts > restarts or not source.connected:
                raise UnusablePoseError(
                    "the camera lost events. Lower their rate with --brightness or --biases."
                )
        return Capture(folder, files, code, self.board)

    def _check(self, capture: Capture, corners_before: np.ndarray) -> None:
        """The white frame comes last, so it shows whether the board stayed where it was."""
        seen = find_board(read_pictures(capture.white), self.board)
        if seen is None or shift_px(seen.corners, corners_before) > STILL_PX:
            raise UnusablePoseError("the board moved. Stand it on something, and keep out of the light.")
        try:
            carry_view(capture, seen)
        except UnusablePoseError as error:
            raise UnusablePoseError(f"{error} If the projector lags, raise --settle.") from error

    def _watch(self, image: np.ndarray, seconds: float, settle_s: float) -> Iterator[Chunk]:
        level = self.brightness * self._dimming
        self.listener.show(image if level == 1 else np.ceil(image * np.float32(level)).astype(np.uint8))
        return self.listener.listen(seconds, settle_s)

    def _unused(self, form: str) -> Path:
        paths = (self.folder / form.format(number) for number in itertools.count())
        return next(path for path in paths if not path.exists())


def _levelled(frame: np.ndarray) -> np.ndarray:
    """To about 1, so that frames of two kinds can share a picture."""
    return frame / (float(np.percentile(frame, 99.5)) or 1.0)

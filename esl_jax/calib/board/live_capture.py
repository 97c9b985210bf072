"""Capturing poses of the board with a live camera, hands free: a pose is taken once the board rests."""

import itertools
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from esl_jax.calib.board.captures import Capture, CaptureSettings, white_files, write_settings
from esl_jax.calib.board.checkerboard import Board, find_corners, why_not_found
from esl_jax.calib.board.frames import PREVIEW_NAME, event_rate, read_frame, write_frame
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.board.still_board import STILL_PX, StillBoard, shift_px
from esl_jax.calib.board.views import UnusablePoseError, decode_capture
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

if TYPE_CHECKING:
    from esl_jax.device.outputs.display import Display
    from esl_jax.device.sources.base import Source

_PATTERN_S, _WHITE_S, _AIM_S, _BLINK_S = 0.1, 1.0, 0.3, 0.1
_SILENCE_S = 0.25  # after a span's end with no event to prove it


class _EndedError(Exception):
    """The user pressed Esc, or the source has no more."""


@dataclass
class LiveCapture:
    """Each method adds to `folder` until it has taken `poses` more, or Esc is pressed."""

    source: "Source"
    display: "Display"
    folder: Path
    board: Board
    say: Callable[[str], None]
    settle_s: float = 0.2  # from showing an image until the projector surely draws it
    brightness: float = 1.0
    _said: str = field(default="", init=False)

    def camera_poses(self, poses: int, blink: bool) -> None:
        """Save frames of a board that blinks on the display, or of a printed one that the display lights."""
        still = self._still_board(sorted(self.folder.glob("view_*.png")), frames_at_rest=2)
        try:
            for number in range(1, poses + 1):
                frame = self._await_pose(still, self._blinking_frame if blink else self._lit_frame)
                write_frame(self._unused("view_{:02}.png"), frame)
                self._tell(f"Saved pose {number} of {poses}.")
        except _EndedError:
            return

    def gray_code_poses(self, poses: int, code: GrayCode) -> None:
        still = self._still_board(white_files(self.folder) if self.folder.exists() else [], frames_at_rest=3)
        saved, partial = 0, self.folder / ".capture.partial"
        try:
            while saved < poses:
                self._await_pose(still, self._lit_frame)
                self._tell(f"Capturing pose {saved + 1} of {poses}. Touch nothing.")
                try:
                    self._check(self._record(code, partial), still.taken[-1])
                except UnusablePoseError as error:
                    still.taken.pop()
                    self._tell(f"Not saved: {str(error).removeprefix(f'{partial}: ')}")
                    continue
                saved += 1
                self._tell(f"Saved {partial.rename(self._unused('capture_{:02}'))}.")
        except _EndedError:
            return
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _still_board(self, earlier: list[Path], frames_at_rest: int) -> StillBoard:
        """It knows the poses of earlier runs, since the board may still stand in the last."""
        still = StillBoard(self.board, frames_at_rest)
        found = (find_corners(read_frame(path), self.board) for path in earlier)
        still.taken += [corners for corners in found if corners is not None]
        return still

    def _await_pose(self, still: StillBoard, look: Callable[[], np.ndarray]) -> np.ndarray:
        while True:
            frame = look()
            if (resting := self._meanwhile(still.push, frame)) is not None:
                return resting
            if still.status:
                self._tell(still.status)
            else:
                write_frame(self.folder / PREVIEW_NAME, frame)
                reason = self._meanwhile(why_not_found, frame, self.board)
                self._tell(f"Waiting: {reason}. {self.folder / PREVIEW_NAME} shows what the camera sees.")

    def _lit_frame(self) -> np.ndarray:
        white = np.full((1, 1), 255, np.uint8)
        return event_rate(self._watch(white, _AIM_S, self.settle_s), self.source.width, self.source.height)

    def _blinking_frame(self) -> np.ndarray:
        picture = self.board.picture(*self.display.size)
        spans = (self._watch(image, _BLINK_S, 0) for image in (0 * picture, picture) * 3)
        return event_rate(itertools.chain.from_iterable(spans), self.source.width, self.source.height)

    def _record(self, code: GrayCode, folder: Path) -> Capture:
        shutil.rmtree(folder, ignore_errors=True)
        corners = self.board.columns, self.board.rows
        write_settings(
            folder, CaptureSettings((code.width, code.height), code.step, corners, self.board.square_m)
        )
        files = tuple(folder / f"graycode_{index:02}.raw" for index in range(len(code)))
        restarts = self.source.restarts
        for index, path in enumerate(files):
            seconds = _WHITE_S if path == files[-2] else _PATTERN_S
            with RawWriter(path, self.source.width, self.source.height) as writer:
                for chunk in self._watch(code.pattern(index), seconds, self.settle_s):
                    if self.source.restarts > restarts:
                        break
                    writer.write(chunk)
            if self.source.restarts > restarts or not self.source.connected:
                raise UnusablePoseError(
                    "the camera lost events. Lower their rate with --brightness or --biases."
                )
        return Capture(folder, files, code, self.board)

    def _check(self, capture: Capture, corners_before: np.ndarray) -> None:
        """The white frame comes last, so it shows whether the board stayed where it was."""
        corners = self._meanwhile(lambda: find_corners(read_frame(capture.white), self.board))
        if corners is None or shift_px(corners, corners_before) > STILL_PX:
            raise UnusablePoseError("the board moved. Stand it on something, and keep out of the light.")
        try:
            self._meanwhile(decode_capture, capture)
        except UnusablePoseError as error:
            raise UnusablePoseError(f"{error} If the projector lags, raise --settle.") from error

    def _watch(self, image: np.ndarray, seconds: float, settle_s: float) -> Iterator[Chunk]:
        """Show an image, and give the events of `seconds` from `settle_s` later, by the camera's clock."""
        self.display.show(
            image if self.brightness == 1 else (image * np.float32(self.brightness)).astype(np.uint8)
        )
        shown_s, start_us = time.monotonic(), None
        heard_s = shown_s
        while True:
            chunk = self._read()
            events, triggers = chunk.events, chunk.triggers
            if not len(events):
                if time.monotonic() > max(shown_s + settle_s + seconds, heard_s) + _SILENCE_S:
                    return
                if start_us is None:
                    continue
            elif start_us is None:
                # Events may have queued up before the image was shown.
                queued_s = shown_s - self.source.host_time(events.t_us[0]) if self.source.real_time else 0
                start_us = events.t_us[0] + (queued_s + settle_s) * 1e6
            end_us = start_us + seconds * 1e6
            yield Chunk(
                events[(events.t_us >= start_us) & (events.t_us < end_us)],
                triggers[(triggers.t_us >= start_us) & (triggers.t_us < end_us)],
            )
            if len(events):
                heard_s = time.monotonic()
                if events.t_us[-1] >= end_us:
                    return

    def _read(self) -> Chunk:
        if not self.display.poll() or (chunk := self.source.read()) is None:
            raise _EndedError
        return chunk

    def _meanwhile(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Work while the camera is still read, or its driver's buffers would overflow."""
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(work, *arguments)
            while self.source.real_time and not result.done():
                self._read()
            return result.result()

    def _unused(self, form: str) -> Path:
        paths = (self.folder / form.format(number) for number in itertools.count())
        return next(path for path in paths if not path.exists())

    def _tell(self, message: str) -> None:
        if message != self._said:
            self.say(message)
        self._said = message

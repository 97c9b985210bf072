"""Record walls from a live source, hands free: a wall is taken once the rig rests in a new place."""

import contextlib
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.calib.walls.still_scans import STILL, scene_change
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.timing import Timing
from esl_jax.device.outputs.display import Display
from esl_jax.device.sources.base import Source
from esl_jax.device.sources.opening import open_source
from esl_jax.device.sync import find_sweeps
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk
from esl_jax.formats.atomic import atomic_path
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.rigs.files import check_size

_LOOK_S, _WALL_S = 0.15, 1.0
_LOOKS_AT_REST = 4
_NEW_PLACE = 0.02  # of the sweep: some 2 cm at half a metre
_STALE_S, _SILENCE_S = 0.1, 2.0


class _EndedError(Exception):
    """The user pressed Esc, or the source has no more."""


def capture_walls(
    folder: Path,
    poses: int,
    rig: Rig,
    source: dict[str, Any],
    display: int | None,
    say: Callable[[str], None],
) -> None:
    """Save `poses` recordings of a second each. Only a camera needs the projector to be driven."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise EslError(
            f"{folder} already exists, and scans from before a knock would spoil the fit. Name a new folder, "
            "or leave out --live and --source to use what is saved."
        )
    with contextlib.ExitStack() as stack:
        camera = stack.enter_context(open_source(**source, rig=rig))
        check_size(rig.camera, (camera.width, camera.height), "camera", f"{camera.name}: the rig")
        screen = (
            stack.enter_context(Display(display))
            if source["spec"] == "camera" or display is not None
            else None
        )
        if screen:
            screen.show(np.full((1, 1), 255, np.uint8))
        watcher = _Watcher(camera, screen, Timing(rig.timing.rate_hz), say)
        with contextlib.suppress(_EndedError, KeyboardInterrupt):
            for number in range(poses):
                watcher.save_wall(folder / f"wall_{number:02}.raw")
                watcher.tell(f"Saved wall {number + 1} of {poses} in {folder}.")
    if not watcher.taken:
        raise EslError(f"No wall was captured from {camera.name}. The last state was: {watcher.said}")


class _Watcher:
    def __init__(
        self, source: Source, screen: Display | None, timing: Timing, say: Callable[[str], None]
    ) -> None:
        self._source, self._screen, self._timing, self._say = source, screen, timing, say
        self.taken: list[np.ndarray] = []
        self.said = "Waiting for events."

    def save_wall(self, path: Path) -> None:
        while True:
            time_map, restarts = self._await_new_place(), self._source.restarts
            self.tell("Capturing. Touch nothing.")
            chunks = self._listen(_WALL_S)
            if chunks and self._source.restarts == restarts:
                break
            self.tell("The camera lost events. Lower their rate with --biases or --roi.")
        with (
            atomic_path(path) as partial,
            RawWriter(partial, self._source.width, self._source.height) as writer,
        ):
            for chunk in chunks:
                writer.write(chunk)
        self.taken.append(time_map)

    def tell(self, message: str) -> None:
        if message != self.said:
            self._say(message)
        self.said = message

    def _await_new_place(self) -> np.ndarray:
        resting, looks = None, 0
        while True:
            time_map = self._look()
            if time_map is None:
                self.tell("No laser is seen. Aim at a pale wall, and check that the projector shows white.")
                resting = None
            elif any(scene_change(old, time_map) < _NEW_PLACE for old in self.taken):
                self.tell("Move the rig: nearer or farther, and tilted another way.")
                resting = None
            elif resting is None or scene_change(resting, time_map) > STILL:
                self.tell("Stand the rig still, with the whole picture on the wall.")
                resting, looks = time_map, 1
            elif (looks := looks + 1) >= _LOOKS_AT_REST:
                return time_map

    def _look(self) -> np.ndarray | None:
        source, chunks = self._source, self._listen(_LOOK_S)
        with warnings.catch_warnings(action="ignore", category=EslWarning), contextlib.suppress(EslError):
            return next(find_sweeps(chunks, source.width, source.height, self._timing)).time_map()
        return None

    def _listen(self, seconds: float) -> list[Chunk]:
        """The next `seconds` by the camera's clock, past any queued events; nothing if it falls silent."""
        chunks: list[Chunk] = []
        start_us, heard_s = None, time.monotonic()
        while time.monotonic() - heard_s < _SILENCE_S:
            if (self._screen and not self._screen.poll()) or (chunk := self._source.read()) is None:
                raise _EndedError
            times = chunk.events.t_us
            if len(times):
                heard_s = time.monotonic()
                is_fresh = (
                    not self._source.real_time or heard_s - self._source.host_time(times[-1]) < _STALE_S
                )
                start_us = times[0] if start_us is None and is_fresh else start_us
            if start_us is not None:
                chunks.append(chunk)
                if len(times) and not 0 <= times[-1] - start_us < seconds * 1e6:
                    return chunks
        return []

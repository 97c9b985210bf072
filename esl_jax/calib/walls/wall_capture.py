"""Record walls from a live source, hands free: a wall is taken once the rig rests in a new place."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.calib.listener import WHITE, EndedError, Listener, Pace
from esl_jax.calib.rehearsal import is_rehearsal, rehearse_walls
from esl_jax.calib.walls.still_scans import STILL, scene_change
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.timing import Timing
from esl_jax.device.outputs.display import Display
from esl_jax.device.sources.opening import open_source
from esl_jax.device.sync import find_sweeps
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk
from esl_jax.formats.atomic import atomic_path
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.rigs.files import check_size

_PACE = Pace(look_s=0.15)
_LOOKS_AT_REST = 4
_NEW_PLACE = 0.02  # of the sweep: some 2 cm at half a metre


def capture_walls(
    folder: Path,
    poses: int,
    rig: Rig,
    source: dict[str, Any],
    display: int | None,
    say: Callable[[str], None],
    scene: str = "wall",
) -> None:
    """Save `poses` recordings of a second each. `scene` is what `--source sim` shows if it names none."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise EslError(
            f"{folder} already exists, and scans from before a knock would spoil the fit. Name a new folder, "
            "or leave out --live and --source to use what is saved."
        )
    with _listening(rig, source, display, say, scene) as listener:
        camera = listener.source
        check_size(rig.camera, (camera.width, camera.height), "camera", f"{camera.name}: the rig")
        listener.show(WHITE)
        watcher = _Watcher(listener, Timing(rig.timing.rate_hz))
        with contextlib.suppress(EndedError, KeyboardInterrupt):
            for number in range(poses):
                watcher.save_wall(folder / f"wall_{number:02}.raw")
                listener.tell(f"Captured wall {number + 1} of {poses}.")
    if not watcher.taken:
        state = listener.said or "Waiting for events."
        raise EslError(f"No wall was captured from {camera.name}. The last state was: {state}")


@contextlib.contextmanager
def _listening(
    rig: Rig, source: dict[str, Any], display: int | None, say: Callable[[str], None], scene: str
) -> Iterator[Listener]:
    """Only a camera needs the projector to be driven."""
    if is_rehearsal(source):
        yield rehearse_walls(source, rig, scene, say)
        return
    with contextlib.ExitStack() as stack:
        camera = stack.enter_context(open_source(**source, rig=rig))
        driven = source["spec"] == "camera" or display is not None
        yield Listener(camera, stack.enter_context(Display(display)) if driven else None, say, _PACE)


class _Watcher:
    def __init__(self, listener: Listener, timing: Timing) -> None:
        self._listener, self._timing = listener, timing
        self.taken: list[np.ndarray] = []

    def save_wall(self, path: Path) -> None:
        listener, source = self._listener, self._listener.source
        while True:
            time_map, restarts = self._await_new_place(), source.restarts
            listener.tell("Capturing. Touch nothing.")
            chunks = list(listener.listen(listener.pace.white_s))
            if _span_s(chunks) > 0.9 * listener.pace.white_s and source.restarts == restarts:
                break
            listener.tell("The camera lost events. Lower their rate with --biases or --roi.")
        with atomic_path(path) as partial, RawWriter(partial, source.width, source.height) as writer:
            for chunk in chunks:
                writer.write(chunk)
        self.taken.append(time_map)

    def _await_new_place(self) -> np.ndarray:
        listener, resting, looks = self._listener, None, 0
        while True:
            listener.move()
            time_map = listener.meanwhile(self._time_map, list(listener.listen(listener.pace.look_s)))
            if time_map is None:
                listener.tell(
                    "No laser is seen. Aim at a pale wall, and check that the projector shows white."
                )
                resting = None
            elif any(scene_change(old, time_map) < _NEW_PLACE for old in self.taken):
                listener.tell("Move the rig: nearer or farther, and tilted another way.")
                resting = None
            elif listener.pace.rests:
                return time_map
            elif resting is None or scene_change(resting, time_map) > STILL:
                listener.tell("Stand the rig still, with the whole picture on the wall.")
                resting, looks = time_map, 1
            elif (looks := looks + 1) >= _LOOKS_AT_REST:
                return time_map

    def _time_map(self, chunks: list[Chunk]) -> np.ndarray | None:
        source = self._listener.source
        with warnings.catch_warnings(action="ignore", category=EslWarning), contextlib.suppress(EslError):
            return next(find_sweeps(chunks, source.width, source.height, self._timing)).time_map()
        return None


def _span_s(chunks: list[Chunk]) -> float:
    times = [chunk.events.t_us for chunk in chunks if len(chunk.events)]
    return 1e-6 * float(times[-1][-1] - times[0][0]) if times else 0.0

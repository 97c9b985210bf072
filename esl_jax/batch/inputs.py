"""Time maps on disk and recordings, behind one face: a stream of stamped time maps."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.device.sync import find_sweeps
from esl_jax.device.sync.response.grey import reflectance
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.results.writer import Stamp
from esl_jax.formats.time_maps import find_time_maps, holds_time_maps, load_time_map

StampedMaps = Iterator[tuple[Stamp, np.ndarray]]


class TimeMapInput:
    """One time map, or a folder of them."""

    def __init__(self, path: Path, selection: slice, size: tuple[int, int] | None) -> None:
        self._path, self.files = path, find_time_maps(path)
        self._numbers = range(len(self.files))[selection]
        if not self._numbers:
            raise _none_selected(path, len(self.files))
        self.size = size or load_time_map(self.files[self._numbers[0]]).shape[::-1]
        self.progress = 0.0

    def time_maps(self, rig: Rig, with_reflectance: bool = False) -> StampedMaps:
        if rig.timing.response:
            warnings.warn(
                f"{self._path}: time maps hold only a pixel's first event, so the rig's response is not "
                "applied to them, and paint may show as relief. Give the recording instead.",
                EslWarning,
                stacklevel=1,
            )
        for done, number in enumerate(self._numbers, 1):
            time_map = load_time_map(self.files[number])
            height, width = time_map.shape
            if (width, height) != (rig.camera.width, rig.camera.height):
                raise EslError(
                    f"{self.files[number]} is {width}x{height}, but the camera is {rig.camera.width}x"
                    f"{rig.camera.height}. Give only this camera's time maps, each (height, width)."
                )
            self.progress = done / len(self._numbers)
            yield Stamp(number), time_map


class RecordingInput:
    """Any event file. Its scans are found by sync."""

    def __init__(self, path: Path, selection: slice, reader: dict[str, Any]) -> None:
        self.files, self._selection, self._reader = [path], selection, reader
        self._recording = open_events(path, **reader)
        width, height = self._recording.width, self._recording.height
        self.size = (width, height) if width and height else None

    @property
    def progress(self) -> float:
        return self._recording.progress

    def time_maps(self, rig: Rig, with_reflectance: bool = False) -> StampedMaps:
        path, size, wanted = self.files[0], (rig.camera.width, rig.camera.height), self._selection
        if self.size is None:  # so that the reader holds the events to the rig's sensor
            self._recording = open_events(path, **{**self._reader, "size": size})
        sweeps = find_sweeps(self._recording.chunks(), *size, rig.timing, str(path), cues=with_reflectance)
        first, count = wanted.start or 0, 0
        for count, sweep in enumerate(itertools.islice(sweeps, wanted.stop), 1):
            if count > first and (count - 1 - first) % (wanted.step or 1) == 0:
                grey = reflectance(sweep) if with_reflectance else None
                yield Stamp(count - 1, sweep.start_us, sweep.sweep_us, grey), sweep.time_map()
        if count <= first:
            raise _none_selected(path, count)


def open_input(path: Path, selection: slice, reader: dict[str, Any]) -> TimeMapInput | RecordingInput:
    """`selection` picks scans by their position, without negative numbers. `reader` is for `open_events`."""
    if not path.exists():
        raise EslError(
            f"{path} does not exist. Give a recording, a time map (.npy) or a folder of time maps."
        )
    if holds_time_maps(path):
        return TimeMapInput(path, selection, reader.get("size"))
    return RecordingInput(path, selection, reader)


def _none_selected(path: Path, count: int) -> EslError:
    if not count:
        return EslError(f"{path} holds no whole scan. Record for longer, with the projector in view.")
    return EslError(
        f"{path} holds scans 0 to {count - 1}, and --scans selects none of them. Change the range."
    )

"""One way into every event file, whose format is found from its content."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.contents import Contents, Hints
from esl_jax.formats.events.detect import open_contents
from esl_jax.limits import MAX_SENSOR_SIDE

# Real sensors send a rare event from beyond their edge. More than this means a wrong size or a damaged file.
_STRAY_SHARE, _STRAY_ALLOWANCE = 1e-3, 100


class ReaderOptions(TypedDict, total=False):
    """The keywords of `open_events`, for functions that pass them on."""

    size: tuple[int, int] | None
    topic: str | None
    columns: str | None
    time_unit: str | None


class Recording:
    """An event file, from `open_events`. It holds nothing open between readings.

    Attributes:
        format: the name of the format, such as "EVT3".
        width, height: the sensor's, in pixels; None if neither the file nor the caller states them.
        progress: the share of the file that the latest reading has passed, from 0 to 1.
        details: what else is known, such as the topic read or the count of skipped words.
    """

    def __init__(self, path: Path, contents: Contents, size: tuple[int, int] | None) -> None:
        if size and contents.size and size != contents.size:
            raise EslError(
                f"{path} was recorded with a {_text(contents.size)} sensor, not {_text(size)}. "
                "Leave out --camera, and use the rig of that camera."
            )
        size = contents.size or size
        if size and not all(0 < side <= MAX_SENSOR_SIDE for side in size):
            raise EslError(
                f"{path} cannot come from a {_text(size)} sensor: a side is 1 to {MAX_SENSOR_SIDE} pixels. "
                "Correct the size in the file or in --camera."
            )
        self.path, self.format, self._contents = path, contents.format, contents
        self.width: int | None = size[0] if size else None
        self.height: int | None = size[1] if size else None
        self.details: dict[str, Any] = contents.details
        self.progress = 0.0

    def chunks(self) -> Iterator[Chunk]:
        """Read from the beginning, in bounded memory. Every event lies on the sensor."""
        width, height = self.width or MAX_SENSOR_SIDE, self.height or MAX_SENSOR_SIDE
        self.progress, count, strays, example = 0.0, 0, 0, Events.empty()
        try:
            for chunk, progress in self._contents.read():
                self.progress, events = progress, chunk.events
                if len(events) and (events.x.max() >= width or events.y.max() >= height):
                    outside = (events.x >= width) | (events.y >= height)
                    at = np.flatnonzero(outside)
                    example = example or events[at[:1]]
                    excess = strays + np.arange(len(at)) - _STRAY_SHARE * (count + at)
                    if not self._contents.size or excess.max() >= _STRAY_ALLOWANCE:
                        raise self._outside(example)
                    strays += len(at)
                    chunk = Chunk(events[~outside], chunk.triggers)
                count += len(events)
                if len(chunk.events) or len(chunk.triggers):
                    yield chunk
        except OSError as error:
            raise _unreadable(self.path, error) from error
        self.progress = 1.0
        if not count:
            raise EslError(
                f"{self.path} ({self.format}) holds no events. Check the recording, or make it again."
            )
        if strays > _STRAY_SHARE * count:
            raise self._outside(example)
        if strays:
            self.details["events_outside"] = strays
            warnings.warn(
                f"{self.path} has {strays} of its {count} events outside its {width}x{height} sensor, "
                f"the first at x = {example.x[0]}, y = {example.y[0]}. "
                "They were left out; the file may be damaged.",
                EslWarning,
                stacklevel=2,
            )

    def _outside(self, example: Events) -> EslError:
        if self._contents.size:
            where, remedy = f"its {_text(self._contents.size)} sensor", "Correct the size that it states"
        elif self.width:
            where, remedy = f"the {self.width}x{self.height} sensor", "Give the true size with --camera WxH"
        else:
            where, remedy = f"any sensor of up to {MAX_SENSOR_SIDE} pixels a side", "Check its format"
        swapped = " and check that x and y are not swapped (--columns)" if "columns" in self.details else ""
        return EslError(
            f"{self.path} has events outside {where}, the first at x = {example.x[0]}, y = {example.y[0]}. "
            f"{remedy}{swapped}; if that is right, the file is damaged."
        )


def open_events(
    path: str | Path,
    *,
    size: tuple[int, int] | None = None,
    topic: str | None = None,
    columns: str | None = None,
    time_unit: str | None = None,
) -> Recording:
    """Open a RAW, DAT, AEDAT4, Event Stream, ROS bag, HDF5, NumPy or text file of events.

    Args:
        path: the file, or a ROS 2 bag's folder.
        size: the sensor's (width, height), for a file that does not state it. One that does must agree.
        topic: the bag's topic, the HDF5 group or the AEDAT4 stream, where a file holds several cameras.
        columns: the order of a table's columns, such as "x,y,p,t"; "_" skips one.
        time_unit: "s", "ms", "us" or "ns", for a table whose times leave it in doubt.
    """
    path = Path(path)
    try:
        contents = open_contents(path, Hints(topic, columns, time_unit))
    except OSError as error:
        raise _unreadable(path, error) from error
    return Recording(path, contents, (size[0], size[1]) if size else None)


def _unreadable(path: Path, error: OSError) -> EslError:
    return EslError(f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions.")


def _text(size: tuple[int, int]) -> str:
    return f"{size[0]}x{size[1]}"

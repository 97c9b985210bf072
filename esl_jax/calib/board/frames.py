"""Frames to calibrate from: ordinary images, or pictures made of the rate and the times of events."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from esl_jax.calib.board.shading import shading
from esl_jax.calib.firings import Firings
from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.events.recording import Recording, open_events
from esl_jax.rigs.checks import checked_size

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")
RECORDING_SUFFIXES = (".raw", ".dat", ".h5", ".hdf5", ".aedat4", ".bag", ".es", ".gz", ".txt", ".csv")
PREVIEW_NAME = "preview.png"
_NO_FRAME = re.compile(rf"^\.|^{PREVIEW_NAME}$|_report\.png$")
_SHORTEST_SPAN_US = 16_667  # a lone stripe is drawn in an instant, but only once a scan


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """So that capture_2 comes before capture_10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda m: m[0].zfill(20), path.name.lower()))


def frame_files(folder: Path) -> list[Path]:
    """A folder's images and recordings, without hidden files, previews and the pictures of reports."""
    files = (path for path in folder.iterdir() if path.suffix.lower() in IMAGE_SUFFIXES + RECORDING_SUFFIXES)
    return in_natural_order(path for path in files if not _NO_FRAME.search(path.name))


def write_frame(path: Path, frame: np.ndarray) -> None:
    """As a 16-bit PNG. Hot pixels are clipped, so that a viewer shows the rest."""
    top = 1.5 * float(cv2.medianBlur(frame.astype(np.float32), 3).max()) or 1.0
    levels = np.rint(np.minimum(frame / top, 1) * 65535).astype(np.uint16)
    write_atomically(path, cv2.imencode(".png", levels)[1].tobytes())


def read_frame(path: Path, **reader: Any) -> np.ndarray:
    """A (height, width) float32 frame: an image's grey levels, or a recording's ON events a second."""
    if is_image(path):
        return _read_image(path)
    recording = open_events(path, **reader)
    return event_rate(_chunks_or_none(recording), *sensor_size(recording))


def read_pictures(path: Path, **reader: Any) -> np.ndarray:
    """The frames (kinds, height, width) that may show the board: an image, or as `event_pictures`."""
    frame = read_frame(path, **reader)
    return frame[None] if is_image(path) else np.stack([frame, shading(read_firings(path, **reader))])


def read_firings(path: Path, **reader: Any) -> Firings:
    recording = open_events(path, **reader)
    return Firings.of(_chunks_or_none(recording), *sensor_size(recording))


def event_pictures(chunks: Sequence[Chunk], width: int, height: int) -> np.ndarray:
    """(2, height, width): the rate of events, in which dark squares may stay silent, and their earliness."""
    return np.stack([event_rate(chunks, width, height), shading(Firings.of(chunks, width, height))])


def sensor_size(recording: Recording) -> tuple[int, int]:
    if recording.width is None or recording.height is None:
        raise EslError(f"{recording.path} does not state its sensor's size. Give it, as in --camera 640x480.")
    return recording.width, recording.height


def event_rate(chunks: Iterable[Chunk], width: int, height: int) -> np.ndarray:
    """ON events a second (height, width). The laser makes a lit pixel fire on every scan."""
    counts, first_us, last_us = np.zeros((height, width), np.float32), np.inf, -np.inf
    for events in (chunk.events for chunk in chunks if len(chunk.events)):
        pixel = events.y[events.on].astype(np.int64) * width + events.x[events.on]
        np.add.at(counts.reshape(-1), pixel, np.float32(1))
        first_us, last_us = min(first_us, events.t_us[0]), max(last_us, events.t_us[-1])
    return counts * np.float32(1e6 / max(last_us - first_us, _SHORTEST_SPAN_US))


def _chunks_or_none(recording: Recording) -> Iterator[Chunk]:
    """The reader refuses a file with no events, but a quiet camera records just that under a black frame."""
    chunk = None
    try:
        for chunk in recording.chunks():
            yield chunk
    except EslError:
        if chunk is not None or recording.progress < 1:
            raise


def _read_image(path: Path) -> np.ndarray:
    # Through memory, since imread fails on accents on Windows. A turn by EXIF would move the sensor's axes.
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = cv2.imdecode(np.fromfile(path, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise EslError(f"{path} is damaged or is no image. Capture it again.")
    checked_size(image.shape[1], image.shape[0], "camera", str(path))
    return image.astype(np.float32)

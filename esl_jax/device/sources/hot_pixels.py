"""Pixels that fire without light: finding them, their file, and leaving their events out."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.text import read_small_text

VERSION = 1
LEAST_RATE_HZ = 10.0  # of both polarities. Such a pixel fires early in about one scan of thirty
_LEAST_SECONDS = 0.5
_SIGMAS = 7  # above the sensor's usual count, which chance then reaches on no pixel of a million
_MOST_SHARE = 0.005  # of the pixels; more mean light
_NEIGHBOURS = [(dy, dx) for dy in range(3) for dx in range(3) if (dy, dx) != (1, 1)]
_WHOLE = r"([0-9]{1,5})(?:\.00?)?"
_PIXEL = re.compile(rf"{_WHOLE}(?: +|\s*[,;\t]\s*){_WHOLE}[\s,;]*(?:[%#].*)?")
# A comment, which a spreadsheet's "#value!" is not, the names of the columns, or nothing.
_NO_PIXEL = re.compile(r"%.*|#(?![a-z/0]+[!?]?[,;\t]).*|(x[\s,;]+y)?[\s,;]*")
_HEADER = re.compile(r"[%#][\s,;]*(version|geometry)[\s,;]+([0-9]{1,5}(?:x[0-9]{1,5})?)[\s,;]*")


@dataclass(frozen=True)
class HotPixels:
    """The busiest come first, since a sensor can silence only a few."""

    path: Path
    x: NDArray[np.intp]  # (n,)
    y: NDArray[np.intp]  # (n,)
    size: tuple[int, int] | None  # the sensor's (width, height), if the file states it

    def check(self, width: int, height: int) -> None:
        if self.size not in (None, (width, height)) or (self.x >= width).any() or (self.y >= height).any():
            raise EslError(
                f"{self.path} is not a mask for this {width}x{height} sensor. "
                "Make one for this camera with `esl calibrate mask`."
            )


class PixelFilter:
    """Leaves out the events of hot pixels, but for the first `masked`, which send none."""

    def __init__(self, hot: HotPixels, width: int, height: int, masked: int = 0) -> None:
        hot.check(width, height)
        self._width, self._sound = np.int32(width), np.ones(height * width, bool)
        self._sound[hot.y[masked:] * width + hot.x[masked:]] = False

    def __call__(self, chunk: Chunk) -> Chunk:
        sound = self._sound.take(chunk.events.y * self._width + chunk.events.x)
        return chunk if sound.all() else Chunk(chunk.events[sound], chunk.triggers)


class DarkCounts(NamedTuple):
    counts: NDArray[np.int64]  # (height, width) events
    seconds: float


def count_events(chunks: Iterable[Chunk], width: int, height: int) -> DarkCounts:
    counts, span_us, last_us = np.zeros(height * width, np.int64), 0, None
    for chunk in chunks:
        if len(events := chunk.events):
            np.add.at(counts, events.y * np.intp(width) + events.x, 1)
            span_us += max(int(events.t_us[-1] - (events.t_us[0] if last_us is None else last_us)), 0)
            last_us = events.t_us[-1]
    return DarkCounts(counts.reshape(height, width), span_us * 1e-6)


def find_hot_pixels(dark: DarkCounts, name: str, path: Path) -> HotPixels:
    """Those that fire often, and far more often than the sensor's usual pixel. `name` is the source's."""
    counts, (height, width) = dark.counts, dark.counts.shape
    if dark.seconds < _LEAST_SECONDS and counts.sum() > 100:
        raise EslError(
            f"{name} gave {dark.seconds:.2f} s of events, too little to tell hot pixels from noise. "
            "Give at least a second of darkness."
        )
    usual, least = float(np.median(counts)), LEAST_RATE_HZ * max(dark.seconds, 1)
    hot = counts >= max(least, usual + _SIGMAS * (usual + 1) ** 0.5)
    # Faults of the sensor lie alone, and light falls on patches.
    padded = np.pad(hot, 1).astype(np.uint8)
    crowded = hot & (sum(padded[dy : dy + height, dx : dx + width] for dy, dx in _NEIGHBOURS) >= 6)
    if usual >= least or hot.mean() > _MOST_SHARE or crowded.sum() > 10:
        raise EslError(
            f"{name} is not dark: {np.count_nonzero(counts >= least)} pixels fire over "
            f"{LEAST_RATE_HZ:g} times a second. Switch the projector off and cap the lens. If that is done, "
            "raise the thresholds."
        )
    y, x = np.nonzero(hot)
    order = np.argsort(-counts[y, x], kind="stable")
    return HotPixels(path, x[order], y[order], (width, height))


def save_hot_pixels(hot: HotPixels, dark: DarkCounts, overwrite: bool) -> None:
    height, width = dark.counts.shape
    lines = ["% esl-jax hot pixels, as: x y", f"% version {VERSION}", f"% geometry {width}x{height}"]
    lines += [
        f"{x} {y}  % {dark.counts[y, x] / max(dark.seconds, _LEAST_SECONDS):.0f} events/s"
        for x, y in zip(hot.x, hot.y, strict=True)
    ]
    write_atomically(hot.path, "\n".join([*lines, ""]).encode(), overwrite)


def load_hot_pixels(path: Path) -> HotPixels:
    pixels: dict[tuple[int, int], None] = {}
    header: dict[str, str] = {}
    for number, line in enumerate(read_small_text(path, "mask file").split("\n"), 1):
        line = re.sub(r"[^\S\t]", " ", line).replace('"', "").strip().lower()
        if match := _PIXEL.fullmatch(line):
            pixels[int(match[1]), int(match[2])] = None
        elif match := _HEADER.fullmatch(line):
            header[match[1]] = match[2]
        elif not _NO_PIXEL.fullmatch(line):
            raise EslError(
                f"{path}, line {number}: {line[:60]!r} is not a pixel. "
                "Write its x and y, as in '412 97', or start a comment with %."
            )
    if header.get("version", "1") != str(VERSION):
        raise EslError(
            f"{path} has format version {header['version']}, and this release reads {VERSION}. "
            "Upgrade esl-jax."
        )
    if not (pixels or header):
        raise EslError(f"{path} holds no pixels. Make a mask with `esl calibrate mask`.")
    width, _, height = header.get("geometry", "").partition("x")
    x, y = np.array(list(pixels), np.intp).reshape(-1, 2).T
    return HotPixels(path, x, y, (int(width), int(height)) if height else None)

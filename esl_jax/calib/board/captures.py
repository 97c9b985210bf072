"""Saved Gray-code captures: a folder a pose, with a file a pattern and the settings that were used."""

import json
import math
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from esl_jax.calib.board.checkerboard import Board
from esl_jax.calib.board.frames import frame_files, in_natural_order
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.errors import EslError
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.text import read_small_text

SETTINGS_NAME = "capture.json"
_VERSION = 1
_FLAGS = {"projector": "--projector", "step": "--step", "board": "--board", "square_m": "--square"}


@dataclass(frozen=True)
class CaptureSettings:
    """What a capture was made with. None marks what is not known."""

    projector: tuple[int, int] | None = None  # width, height
    step: int | None = None
    board: tuple[int, int] | None = None  # inner corners
    square_m: float | None = None


@dataclass(frozen=True)
class Capture:
    """One pose of the board."""

    folder: Path
    files: tuple[Path, ...]  # in the order of `code`
    code: GrayCode
    board: Board

    @property
    def white(self) -> Path:
        return self.files[-2]


def capture_folders(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise EslError(f"{folder} is not a folder. Give the folder that holds capture_0, capture_1, ...")
    return in_natural_order(
        p for p in folder.iterdir() if p.is_dir() and p.name.lower().startswith("capture_")
    )


def pattern_files(folder: Path) -> list[Path]:
    return [path for path in frame_files(folder) if re.fullmatch(r"graycode_\d+", path.stem, re.IGNORECASE)]


def white_files(folder: Path) -> list[Path]:
    """The white frame of each capture in a folder, whatever its settings."""
    return [path for capture in capture_folders(folder) for path in pattern_files(capture)[-2:-1]]


def find_captures(folder: Path, given: CaptureSettings) -> list[Capture]:
    """The captures in a folder. Their stored settings must agree with each other and with those given."""
    folders = capture_folders(folder)
    if not folders:
        raise EslError(
            f"{folder} holds no capture_* folders. Give the folder that holds capture_0, capture_1, ..., "
            "or capture some with --live."
        )
    code, board = complete(agreed_settings(folders, given), folder)
    return [Capture(each, _checked_files(each, code), code, board) for each in folders]


def agreed_settings(folders: list[Path], given: CaptureSettings) -> CaptureSettings:
    """Fill what was not given from what the captures store, and name any mismatch."""
    merged: dict[str, tuple[Any, Path | None]] = {
        key: (value, None) for key, value in asdict(given).items() if value is not None
    }
    for path in (folder / SETTINGS_NAME for folder in folders if (folder / SETTINGS_NAME).exists()):
        for key, stored in asdict(_read_settings(path)).items():
            if stored is None:
                continue
            value, origin = merged.setdefault(key, (stored, path))
            if _spelled(value) != _spelled(stored):
                other = f"{origin} has" if origin else "this command has"
                remedy = "Keep such captures in separate folders" if origin else "Use the stored value"
                raise EslError(
                    f"{path} says that the capture was made with {_FLAGS[key]} {_spelled(stored)}, but "
                    f"{other} {_spelled(value)}. {remedy}, or correct the file if it is wrong."
                )
    return CaptureSettings(**{key: value for key, (value, _) in merged.items()})


def complete(settings: CaptureSettings, folder: Path) -> tuple[GrayCode, Board]:
    """The patterns and the board, or an error that names the flags still needed."""
    if settings.projector is None:
        raise _lacking(settings, folder, ("projector", "board", "square_m"))
    step = 1 if settings.step is None else settings.step
    return GrayCode(*settings.projector, step), board_of(settings, folder)


def board_of(settings: CaptureSettings, folder: Path) -> Board:
    if settings.board is None or settings.square_m is None:
        raise _lacking(settings, folder, ("board", "square_m"))
    return Board(*settings.board, settings.square_m)


def _lacking(settings: CaptureSettings, folder: Path, needed: tuple[str, ...]) -> EslError:
    missing = [_FLAGS[key] for key in needed if getattr(settings, key) is None]
    return EslError(
        f"{folder} stores no value for {' or '.join(missing)}. "
        "Give what is missing, as in: --board 9x7 --square 20mm --projector 1920x1080"
    )


def write_settings(folder: Path, settings: CaptureSettings) -> None:
    known = {key: value for key, value in asdict(settings).items() if value is not None}
    write_atomically(folder / SETTINGS_NAME, json.dumps({"version": _VERSION, **known}).encode() + b"\n")


def _read_settings(path: Path) -> CaptureSettings:
    text = read_small_text(path, "capture's settings file")
    remedy = "Correct it, or delete it and give the settings as flags."
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise EslError(f"{path} is not JSON ({error}). {remedy}") from error
    if not isinstance(document, dict) or document.pop("version", None) != _VERSION:
        raise EslError(
            f'{path} lacks "version": {_VERSION}. If a newer esl-jax wrote it, update this one. {remedy}'
        )
    for key, value in document.items():
        if key in ("projector", "board"):
            valid = isinstance(value, list) and [type(side) for side in value] == [int, int]
        else:
            kind = {"step": int, "square_m": float}.get(key)
            valid = isinstance(value, int | float) and type(value) is kind and 0 < value < math.inf
        if not valid and not (value is None and key in _FLAGS):
            raise EslError(f"{path} has the setting {key!r} = {value!r:.40}, which is not valid. {remedy}")
    values: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in document.items()}
    return CaptureSettings(**values)


def _spelled(value: object) -> str:
    """As the flag takes it."""
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    return f"{value * 1e3:g}mm" if isinstance(value, float) else str(value)


def _checked_files(folder: Path, code: GrayCode) -> tuple[Path, ...]:
    files = pattern_files(folder)
    numbers = [int(path.stem.split("_")[1]) for path in files]
    for path, number, before in zip(files[1:], numbers[1:], numbers, strict=False):
        if number != before + 1:
            cause = "has the number of another file" if number == before else f"follows number {before}"
            raise EslError(f"{path} {cause}. Each pattern needs exactly one file: capture this pose again.")
    if len(files) != len(code):
        steps = (step for step in (1, 2, 4, 8, 16) if 4 * step <= min(code.width, code.height))
        fits = [step for step in steps if len(GrayCode(code.width, code.height, step)) == len(files)]
        raise EslError(
            f"{folder} holds {len(files)} graycode_* files, but {code} has {len(code)} patterns, white and "
            "black included. "
            + (f"That many fit --step {fits[0]}." if fits else "Check --projector and --step.")
        )
    return tuple(files)

"""Time maps in .npy files: the phase of each pixel's event, with 0 or NaN for none."""

import re
import tokenize
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from esl_jax.errors import EslError
from esl_jax.limits import MAX_SENSOR_SIDE

_LEAST_SIDE = 16  # a narrower array is a table of events
_MOST_OVERSHOOT = 0.1  # values further outside 0 to 1 are in another unit; no event is dropped by it
_LONGEST_SWEEP_S = 0.02
_STRIDE_PX, _FEWEST_STEPS = 4, 100
_NEAREST_DEPTH_M = 0.1
_STEADY = 0.5  # the mean sign of a time map's steps: three in four go the laser's way
_LEAST_SWEEP_IN_VIEW = 0.4  # from one side of the image to the other
_AS_PHASE = (
    "Save (t - sweep start) / sweep length as floats, with 0 or NaN for no event, or give the recording."
)


def holds_time_maps(path: Path) -> bool:
    """Whether `path` is for `find_time_maps`, and not a recording."""
    if path.is_dir():  # a ROS 2 bag is a folder too
        return not any(item.suffix.lower() in (".db3", ".mcap") for item in path.iterdir())
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(256)
    shape = re.search(rb"'shape': *\(([0-9, ]*)\)", head)  # from the header alone: the rest may be cut off
    sides = re.findall(rb"[0-9]+", shape[1]) if shape else []
    return (
        head.startswith(np.lib.format.MAGIC_PREFIX) and sum(int(side) >= _LEAST_SIDE for side in sides) >= 2
    )


def find_time_maps(path: str | Path) -> list[Path]:
    """The files of time maps, in natural order: scan2 before scan10.

    Args:
        path: one file, or a folder that holds .npy files or `scans_np`.
    """
    path = Path(path)
    if not path.exists():
        raise EslError(f"{path} does not exist. Give a time map (.npy) or a folder of them.")
    if not path.is_dir():
        return [path]
    folder = next(
        (item for item in path.iterdir() if item.name.lower() == "scans_np" and item.is_dir()), path
    )
    # Hidden files are unfinished ones, or the `._` companions that macOS leaves.
    files = [item for item in folder.iterdir() if item.suffix.lower() == ".npy" and item.name[0] != "."]
    if not files:
        raise EslError(
            f"{folder} holds no time maps (.npy) and no scans_np. Give a folder that does, or a recording."
        )
    return sorted(files, key=_natural_order)


def load_time_map(path: str | Path) -> NDArray[np.float32]:
    """The (height, width) phase, NaN for no event. Times in any other unit are refused.

    Args:
        path: a .npy file of phases, with NaN or 0 for no event.
    """
    path = Path(path)
    stored = _open(path).squeeze()
    if stored.ndim != 2 or max(stored.shape) > MAX_SENSOR_SIDE or stored.dtype.kind not in "fiu":
        raise EslError(
            f"{path} is not a time map: it holds {stored.dtype} of shape {stored.shape}. Give one "
            f"(height, width) array of floats a file, at most {MAX_SENSOR_SIDE} a side."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        time_map = np.array(stored, np.float32, order="C")
    lit = np.isfinite(time_map) & (time_map != 0)
    values, time_map = time_map[lit], np.where(lit, time_map, np.float32(np.nan))
    if _looks_like_depth(time_map, values, path):
        raise EslError(
            f"{path} looks like a depth map: its values, from {values.min():.6g} to {values.max():.6g}, are "
            "not the times of a laser that sweeps across the image. Give the recording, or its time maps."
        )
    _check_is_phase(values, stored, path)
    return time_map


def _open(path: Path) -> np.ndarray:
    """Mapped, so that a header which claims a huge array costs nothing."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise EslError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from error
    except (ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError) as error:
        raise EslError(
            f"{path} is cut short, damaged or not a .npy file of numbers. Copy it or save it again."
        ) from error


def _looks_like_depth(image: np.ndarray, values: np.ndarray, path: Path) -> bool:
    """Times grow steadily in one direction, whatever the scene. Depths below 1 m pass every other test."""
    if values.size < _FEWEST_STEPS * _STRIDE_PX**2:
        return False
    coarse = image[::_STRIDE_PX, ::_STRIDE_PX].astype(float)
    sample = coarse[np.isfinite(coarse)]
    steps = [each[np.isfinite(each)] for each in (np.diff(coarse, axis=axis) for axis in (0, 1))]
    if min(map(len, steps)) < _FEWEST_STEPS:
        return False
    low, high = np.quantile(sample, [0.01, 0.99])
    if low < _NEAREST_DEPTH_M:
        return False
    axis = int(np.argmax([abs(np.sign(each).mean()) for each in steps]))
    steady = abs(np.sign(steps[axis]).mean()) > _STEADY
    if (
        high <= 1 + _MOST_OVERSHOOT and high - low > _LONGEST_SWEEP_S
    ):  # a slanted plane is steady too, but gentle
        steady &= abs(np.median(steps[axis])) * coarse.shape[axis] > _LEAST_SWEEP_IN_VIEW
    return not steady or path.name.lower().startswith("depth")


def _check_is_phase(values: np.ndarray, stored: np.ndarray, path: Path) -> None:
    if not values.size:
        return
    low, high = float(values.min()), float(values.max())
    found = f"{path} holds values from {low:.6g} to {high:.6g}"
    if stored.dtype.kind != "f" or np.mean(np.abs(values - 0.5) > 0.5 + _MOST_OVERSHOOT) > 0.01:
        guess = " They look like microseconds." if high > 300 else ""
        raise EslError(f"{found} ({stored.dtype}), not the sweep's phase from 0 to 1.{guess} {_AS_PHASE}")
    # The laser cannot light a twentieth of the image in a fiftieth of its sweep.
    crowded = high - low < _LONGEST_SWEEP_S and values.size > stored.size / 20
    if crowded or (high < _LONGEST_SWEEP_S and values.size > 100):
        raise EslError(f"{found}, which look like seconds and not the sweep's phase from 0 to 1. {_AS_PHASE}")


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name

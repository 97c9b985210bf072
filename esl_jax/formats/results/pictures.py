"""Depth as a picture: colours for people, millimetres for programs."""

from pathlib import Path

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from esl_jax.errors import EslError
from esl_jax.formats.atomic import write_atomically

MAX_PNG_DEPTH_M = 65.535
_BACKGROUND = 24
_SCALE_WIDTH = 96
_LEAST_HEIGHT = 160
_FILL_PX = 7
_FONT = (cv2.FONT_HERSHEY_SIMPLEX, 0.42, (235, 235, 235), 1, cv2.LINE_AA)
# Entry 0 is for no depth. Turbo's ends are left out, since they are nearly as dark.
_COLOURS = cv2.applyColorMap(np.linspace(245, 12, 256).astype(np.uint8)[:, None], cv2.COLORMAP_TURBO)
_COLOURS[0] = _BACKGROUND


def colour_depth(depth: ArrayLike, near: float, far: float) -> NDArray[np.uint8]:
    """(height, width) metres to (height, width, 3) BGR: red at `near`, blue at `far`, dark for no depth."""
    if not -np.inf < near < far < np.inf:
        raise EslError(f"Colours cannot run from {near} m to {far} m. Give the nearer limit first.")
    depth = np.asarray(depth, np.float32)
    level = np.clip((depth - np.float32(near)) * np.float32(254 / (far - near)) + 1.5, 1, 255)
    return np.asarray(cv2.applyColorMap(np.fmax(level, 0).astype(np.uint8), _COLOURS), np.uint8)


def depth_limits(depth: ArrayLike) -> tuple[float, float]:
    """Near and far, in metres, that span a scan without its few outliers."""
    values = np.asarray(depth)[np.isfinite(depth)]
    if not values.size:
        return 0.0, 1.0
    near, far = np.percentile(values, [0.5, 99.5]).tolist()
    margin = max(0.02 - (far - near), 0) / 2
    return near - margin, far + margin


def depth_picture(depth: ArrayLike, limits: tuple[float, float] | None = None) -> NDArray[np.uint8]:
    """The coloured depth with a scale in metres on its right, as BGR.

    Args:
        depth: (height, width) Z in the camera's frame in metres, NaN for none.
        limits: (near, far) in metres, the ends of the scale. None takes them from the depth.
    """
    return scaled_picture(depth, limits or depth_limits(depth), "m")


def scaled_picture(
    values: ArrayLike, limits: tuple[float, float], unit: str, red_is_least: bool = True
) -> NDArray[np.uint8]:
    """The same for any quantity."""
    near, far = limits

    def coloured(values: ArrayLike) -> NDArray[np.uint8]:
        return colour_depth(values if red_is_least else near + far - np.asarray(values), near, far)

    colours = coloured(values)
    picture = _blank(*colours.shape[:2])
    picture[: colours.shape[0], : colours.shape[1]] = colours
    top, bottom, left = 16, len(picture) - 16, colours.shape[1] + 8
    picture[top:bottom, left : left + 14] = coloured(np.linspace(far, near, bottom - top)[:, None])
    step = _tick_step((far - near) / min((bottom - top) / 28, 10))
    decimals = max(0, -int(np.floor(np.log10(step) + 1e-9)))
    for tick in np.arange(np.ceil(near / step), np.floor(far / step) + 1) * step:
        y = round(top + (far - tick) / (far - near) * (bottom - top - 1))
        picture[y, left + 14 : left + 19] = _FONT[2]
        cv2.putText(picture, f"{tick + 0.0:.{decimals}f} {unit}", (left + 23, y + 4), *_FONT)
    return picture


def on_background(colours: np.ndarray, shown: np.ndarray) -> NDArray[np.uint8]:
    """(height, width, 1 or 3) colours where they are `shown`, in a picture of `depth_picture`'s size."""
    height, width = shown.shape
    picture = _blank(height, width)
    np.copyto(picture[:height, :width], colours, where=shown[..., None])
    return picture


def depth_to_millimetres(depth: ArrayLike) -> NDArray[np.uint16]:
    """Metres to 16-bit millimetres. 0 stands for no depth, and for depth that 16 bits cannot hold."""
    millimetres = np.rint(np.asarray(depth, np.float32) * np.float32(1000))
    return np.where((millimetres > 0) & (millimetres <= 65535), millimetres, 0).astype(np.uint16)


def reflectance_to_grey(reflectance: ArrayLike) -> NDArray[np.uint8]:
    """0 to 1 as greys from 1 to 255. 0 stands for a pixel that the laser did not light."""
    return np.nan_to_num(np.rint(1 + 254 * np.clip(np.asarray(reflectance), 0, 1))).astype(np.uint8)


def point_greys(reflectance: ArrayLike) -> NDArray[np.uint8]:
    """(height, width, 3) colours for points. One that was filled in takes the grey of its lit neighbours."""
    grey = reflectance_to_grey(reflectance)
    total, lit = (cv2.blur(image.astype(np.float32), (_FILL_PX, _FILL_PX)) for image in (grey, grey > 0))
    around = np.rint(total / np.maximum(lit, 0.5 / _FILL_PX**2)).clip(0, 255).astype(np.uint8)
    return np.repeat(np.where(grey > 0, grey, around)[..., None], 3, -1)


def write_png(path: Path, image: np.ndarray) -> None:
    """Encoded in memory, since `cv2.imwrite` is silent about a full disk."""
    write_atomically(path, cv2.imencode(".png", image)[1].tobytes())


def _blank(height: int, width: int) -> NDArray[np.uint8]:
    return np.full((max(height, _LEAST_HEIGHT), width + _SCALE_WIDTH, 3), _BACKGROUND, np.uint8)


def _tick_step(least: float) -> float:
    power = 10.0 ** np.floor(np.log10(least))
    return next(float(factor * power) for factor in (1, 2, 5, 10, 20) if factor * power >= least)

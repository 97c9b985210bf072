"""The pulses of light that reach each pixel in one sweep: its own, a neighbouring surface's, a reflection."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.simulate.physical.sensor import PhysicalSensor
from esl_jax.simulate.render import Rendering, mirrored_light, trace
from esl_jax.simulate.shapes import Shape

REACH = 4.5  # sigmas; further from its centre, the spot is too faint to matter
_NARROWEST_SPOT_PX = 0.005  # stands in for none, whose light would be infinite
_FAINTEST = 0.05  # of the room's light, at a pulse's peak
_BLACKEST = 0.005  # no surface is darker, so every photoreceptor has some current
_NORMAL_CDF = np.linspace(-6, 6, 601), [(1 + math.erf(x / 2**0.5)) / 2 for x in np.linspace(-6, 6, 601)]


class Beam(NamedTuple):
    sigma_px: float  # in the projector's pixels
    sigma_us: float
    lines_per_us: float  # negative if the laser moves toward smaller coordinates
    slow: int  # which of (u, v) counts the lines

    @classmethod
    def of(cls, rig: Rig, sensor: PhysicalSensor, sweep_us: float) -> "Beam":
        slow = 0 if rig.raster.slow_axis == "x" else 1
        speed = (rig.projector.width, rig.projector.height)[slow] / sweep_us
        sigma_px = max(sensor.spot_px, _NARROWEST_SPOT_PX) * float(rig.projector.fx / rig.camera.fx)
        return cls(sigma_px, sigma_px / speed, -speed if rig.raster.slow_reversed else speed, slow)


class Flashes(NamedTuple):
    """Each is (n,), and a pixel may have several."""

    pixel: np.ndarray  # y * width + x
    passage_us: np.ndarray  # from laser-on to the spot's centre; outside the sweep beyond the raster
    peak_lux: np.ndarray  # for a white picture
    room_lux: np.ndarray
    projector_pixel: np.ndarray  # (n, 2)
    direct: np.ndarray  # bool: from the pixel's own surface, inside the raster


def find_flashes(
    rig: Rig,
    scene: Sequence[Shape],
    sensor: PhysicalSensor,
    speckle: np.ndarray,
    start_s: float,
    period_us: float,
) -> tuple[Flashes, Rendering]:
    """The pulses, and the rendering with the spot's skirt. `speckle` (height * width,) scales the laser."""
    sweep_us = rig.timing.typical_sweep_us
    spot = Beam.of(rig, sensor, sweep_us)
    seen, surfaces = trace(rig, scene, start_s, sweep_us, REACH * spot.sigma_px)
    albedo, place = surfaces.albedo, seen.projector_pixel.reshape(-1, 2)
    phase, light = seen.phase.ravel(), np.nan_to_num(seen.brightness.ravel())

    own = np.flatnonzero(np.isfinite(phase))
    pixel, source, share = _across_edges(seen, sensor, spot, sweep_us)
    mirror = mirrored_light(rig, scene, seen, surfaces, start_s, sweep_us)
    source = np.concatenate([own, source])
    brightness = np.concatenate([light[source] * np.append(np.ones(len(own)), share), mirror.brightness])
    pixel = np.concatenate([own, pixel, mirror.pixel])
    # A pixel in a shadow is taken to be as bright as the neighbour whose light it gets.
    albedo = np.where(np.isnan(albedo[pixel]), albedo[np.append(source, mirror.pixel)], albedo[pixel])
    place = np.concatenate([place[source], mirror.projector_pixel])
    passage_us = sweep_us * np.append(phase[source], mirror.phase)

    length = (rig.projector.width, rig.projector.height)[1 - spot.slow]
    inside_px = length / 2 - np.abs(place[:, 1 - spot.slow] - (length - 1) / 2)
    peak_lux = sensor.laser_lux * period_us / (spot.sigma_us * (2 * np.pi) ** 0.5)
    peak_lux = peak_lux * brightness * speckle[pixel] * np.interp(inside_px / spot.sigma_px, *_NORMAL_CDF)
    room_lux = sensor.room_lux * np.maximum(albedo, _BLACKEST)
    direct = (
        (np.arange(len(pixel)) < len(own)) & (inside_px > 0) & (np.abs(passage_us / sweep_us - 0.5) < 0.5)
    )
    kept = direct | (peak_lux > _FAINTEST * room_lux)
    return Flashes(*(part[kept] for part in (pixel, passage_us, peak_lux, room_lux, place, direct))), seen


def _across_edges(
    seen: Rendering, sensor: PhysicalSensor, spot: Beam, sweep_us: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels that the lens's blur lights from another surface, the pixel there, and the share that arrives.

    On one surface, the blur is a part of the spot's width already.
    """
    blur_px = max(sensor.blur_share * sensor.spot_px, 1e-3)
    (height, width), phase = seen.phase.shape, seen.phase.astype(np.float32)
    pitch_us = spot.sigma_us / max(sensor.spot_px, _NARROWEST_SPOT_PX)
    found: list[tuple[np.ndarray, ...]] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for axis, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        unmixed = np.ones(phase.shape, bool)
        for steps in range(1, int(3.5 * blur_px + 0.5) + 1):
            move = np.array([[1, 0, -sign * steps * axis], [0, 1, -sign * steps * (1 - axis)]], float)
            other = cv2.warpAffine(phase, move, (width, height), flags=cv2.INTER_NEAREST, borderValue=np.nan)
            alike = np.abs(other - phase) * sweep_us < 2 * spot.sigma_us + 2 * steps * pitch_us
            mixed = unmixed & np.isfinite(other) & ~alike
            unmixed &= ~mixed
            pixel = np.flatnonzero(mixed)
            share = np.interp((0.5 - steps) / blur_px, *_NORMAL_CDF)
            found.append((pixel, pixel + sign * steps * (1 if axis else width), np.full(len(pixel), share)))
    pixels, sources, shares = map(np.concatenate, zip(*found, strict=True))
    return pixels, sources, shares


def blurred_picture(picture: np.ndarray, spot: Beam) -> np.ndarray:
    """The picture as the spot spreads it along each line. Across lines, `pixels` follows it in time."""
    across, along = max(0.15 * spot.sigma_px, 0.01), max(spot.sigma_px, 0.01)  # half of a step in time
    sigma_x, sigma_y = (across, along) if spot.slow == 0 else (along, across)
    return cv2.GaussianBlur(np.ascontiguousarray(picture, np.float32), (0, 0), sigma_x, sigmaY=sigma_y)

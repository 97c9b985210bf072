"""Our own description of a rig as plain values: the content of a rig file, and part of a solver file."""

import dataclasses
from typing import Any

import numpy as np

from esl_jax.core.geometry.rig import Lens, Raster, Rig
from esl_jax.core.timing import Response, Timing
from esl_jax.errors import EslError
from esl_jax.optics import COUNTS, RADTAN, Optics
from esl_jax.rigs.checks import checked_lens, checked_rig, checked_rotation, checked_size
from esl_jax.rigs.distortion import read_distortion
from esl_jax.rigs.fields import Fields
from esl_jax.rigs.response import read_response, response_document
from esl_jax.rigs.terms import METRES_PER_UNIT, SCAN_DIRECTIONS

FORMAT = "esl-jax rig"
VERSION = 2  # adds `timing.lead_us`, `response`, and lenses other than the one of five coefficients
_POSE_DIRECTIONS = ("camera-to-projector", "projector-to-camera")
_CLOCK = ("rate_hz", "sweep_us", "trigger_latency_us", "trigger_edge", "lead_us")
_MOST_LEAD_US = 5000.0
_INTRINSICS = ("fx", "fy", "cx", "cy")


def rig_to_document(rig: Rig) -> dict[str, Any]:
    """Dicts, lists, text and numbers only, ready for YAML, JSON or msgpack.

    It has the lowest version that holds the rig, so that earlier releases open it if they can use it.
    """
    slow_scan, fast_scan = scan_directions(rig.raster)
    timing = {key: getattr(rig.timing, key) for key in _CLOCK}
    if timing["lead_us"] is None:
        del timing["lead_us"]
    response = {"response": response_document(rig.timing.response)} if rig.timing.response else {}
    camera, projector = Optics.of(rig.camera), Optics.of(rig.projector)
    plain = camera.is_plumb_bob and projector.is_plumb_bob and not response and "lead_us" not in timing
    return {
        "format": FORMAT,
        "version": 1 if plain else VERSION,
        "camera": camera.intrinsics(),
        "projector": projector.intrinsics(),
        "pose": {
            "direction": _POSE_DIRECTIONS[0],
            "unit": "m",
            "R": _plain(rig.R),
            "T": _plain(np.ravel(rig.T)),
        },
        "raster": {
            "slow_scan": slow_scan,
            "fast_scan": fast_scan,
            "time_curve": _plain(rig.raster.time_curve),
        },
        "timing": {key: v if v is None or isinstance(v, str) else float(v) for key, v in timing.items()},
        **response,
    }


def rig_from_document(document: dict[str, Any], name: str = "the rig") -> Rig:
    """The inverse of `rig_to_document`. Messages about a faulty document begin with `name`."""
    if not isinstance(document, dict):
        raise EslError(f"{name} does not describe a rig. Make the file again.")
    return read_document(Fields(document, name))[0]


def read_document(fields: Fields, unit: str | None = None) -> tuple[Rig, str]:
    """The rig, and the unit that T was read in: `unit`, or else the document's."""
    fields.choice("format", [FORMAT])
    if fields.number("version") not in range(1, VERSION + 1):
        raise fields.error("version", f"is not 1 to {VERSION}, which this release reads. Upgrade esl-jax.")
    fields.allow_only("format", "version", "camera", "projector", "pose", "raster", "timing", "response")
    camera, projector = _read_lens(fields, "camera"), _read_lens(fields, "projector")
    pose = fields.section("pose")
    pose.allow_only("direction", "unit", "R", "T")
    unit = unit or pose.choice("unit", METRES_PER_UNIT)
    rig = Rig(
        camera,
        projector,
        checked_rotation(pose.numbers("R", 9).reshape(3, 3), fields.file),
        pose.numbers("T", 3) * METRES_PER_UNIT[unit],
        _read_raster(fields.section("raster")),
        _read_timing(fields.section("timing", optional=True), read_response(fields)),
    )
    if pose.choice("direction", _POSE_DIRECTIONS) != _POSE_DIRECTIONS[0]:
        rig = with_inverted_pose(rig)
    return checked_rig(rig, fields.file), unit


def with_inverted_pose(rig: Rig) -> Rig:
    return dataclasses.replace(rig, R=rig.R.T, T=-rig.R.T @ rig.T)


def scan_directions(raster: Raster) -> tuple[str, str]:
    """The names of the slow and the fast direction."""
    names = {direction: name for name, direction in SCAN_DIRECTIONS.items()}
    fast_axis = "y" if raster.slow_axis == "x" else "x"
    return names[raster.slow_axis, raster.slow_reversed], names[fast_axis, raster.fast_reversed]


def with_scan_directions(raster: Raster, slow: str | None, fast: str | None, name: str) -> Raster:
    """Replace the directions that are given. The slow one decides which axis is which."""
    for direction in (slow, fast):
        if direction is not None and direction not in SCAN_DIRECTIONS:
            raise EslError(f"{direction!r} is not a scan direction. Give {' or '.join(SCAN_DIRECTIONS)}.")
    if slow:
        axis, backward = SCAN_DIRECTIONS[slow]
        raster = dataclasses.replace(raster, slow_axis=axis, slow_reversed=backward)
    if fast:
        axis, backward = SCAN_DIRECTIONS[fast]
        if axis == raster.slow_axis:
            raise EslError(
                f"{name}: the slow scan ({scan_directions(raster)[0]}) and the fast scan ({fast}) run along "
                "the same axis. Make one of them horizontal and the other vertical."
            )
        raster = dataclasses.replace(raster, fast_reversed=backward)
    return raster


def _plain(numbers: Any) -> Any:
    return np.asarray(numbers, np.float64).tolist()


def _read_lens(document: Fields, device: str) -> Lens:
    fields = document.section(device)
    fields.allow_only("width", "height", *_INTRINSICS, "distortion", "model")
    size = checked_size(fields.number("width"), fields.number("height"), device, fields.file)
    fx, fy, cx, cy = map(fields.number, _INTRINSICS)
    model = fields.choice("model", COUNTS, RADTAN)
    distortion = read_distortion(fields, "distortion", model)
    return checked_lens(Lens(*size, fx, fy, cx, cy, distortion, model), device, fields.file)


def _read_raster(fields: Fields) -> Raster:
    fields.allow_only("slow_scan", "fast_scan", "time_curve")
    raster = Raster(time_curve=fields.numbers("time_curve")) if "time_curve" in fields else Raster()
    slow, fast = (fields.choice(key, SCAN_DIRECTIONS) for key in ("slow_scan", "fast_scan"))
    return with_scan_directions(raster, slow, fast, fields.file)


def _read_timing(fields: Fields, response: Response) -> Timing:
    fields.allow_only(*_CLOCK)
    rate_hz = fields.number("rate_hz") if "rate_hz" in fields else Timing.rate_hz
    if not 1 <= rate_hz <= 10_000:
        raise fields.error("rate_hz", f"is {rate_hz:g}. Give the scans a second, from 1 to 10000.")
    sweep_us, period_us = fields.optional_number("sweep_us"), 1e6 / rate_hz
    if sweep_us is not None and not period_us / 50 <= sweep_us <= period_us:
        raise fields.error(
            "sweep_us",
            f"is {sweep_us:g}, and one period is {period_us:.0f} us. "
            "Give the lit part of a period in microseconds, or null to have it measured.",
        )
    edge = fields.choice("trigger_edge", ("rising", "falling"), Timing.trigger_edge)
    lead_us = fields.optional_number("lead_us")
    if lead_us is not None and abs(lead_us) > _MOST_LEAD_US:
        raise fields.error(
            "lead_us",
            f"is {lead_us:g}, far more than a spot's width. Give microseconds, such as 100, or null.",
        )
    return Timing(rate_hz, sweep_us, fields.optional_number("trigger_latency_us"), edge, lead_us, response)

"""Rig files in, in any dialect, and out, in our own format. See docs/rig-files.md."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.atomic import write_atomically
from esl_jax.rigs.checks import lens_doubts, warn_of_doubts
from esl_jax.rigs.dialects import Size, find_dialect, read_camera, read_dialect, with_other_half
from esl_jax.rigs.document import (
    read_document,
    rig_from_document,
    rig_to_document,
    with_inverted_pose,
    with_scan_directions,
)
from esl_jax.rigs.fields import Fields
from esl_jax.rigs.plain_rig import PlainRig
from esl_jax.rigs.terms import METRES_PER_UNIT, SCAN_DIRECTIONS
from esl_jax.rigs.text import read_fields

_REMARKS = {
    "camera": "pixels; pixel centres are whole numbers",
    "projector": "its image as calibrated",
    "distortion": "in OpenCV's order",
    "model": "that of cv2.fisheye; without this key, that of cv2.projectPoints",
    "direction": "X_projector = R @ X_camera + T",
    "unit": f"of T: {', '.join(METRES_PER_UNIT)}",
    "raster": f"in the projector's image: {', '.join(SCAN_DIRECTIONS)}",
    "slow_scan": "from line to line",
    "fast_scan": "along a line",
    "time_curve": "Chebyshev coefficients; [] is a mirror of constant speed",
    "timing": "null: not measured",
    "sweep_us": "from the first lit line to the last",
    "trigger_latency_us": "from a trigger edge to the sweep's start",
    "lead_us": "how long before the spot's centre pixels fire",
    "response": "how late a pixel fires, against what it does next; from `esl calibrate response`",
    "off_us": "from its first ON event to its first OFF event",
    "repeat_us": "from its first ON event to its second",
    "repeats": "the number of its further ON events",
}


def load_rig(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    camera_size: Size | None = None,
    projector_size: Size | None = None,
    slow_scan: str | None = None,
    fast_scan: str | None = None,
    invert_pose: bool = False,
) -> Rig:
    """Read a rig file: ours, or another program's (docs/rig-files.md lists them).

    Args:
        path: the file, or "demo" for the demo rig.
        unit: of T ("m", "cm", "mm" or "in"), in place of the one that the file or its dialect implies.
        camera_size, projector_size: (width, height), for a file that lacks them; else they must agree.
        slow_scan, fast_scan: the laser's directions, such as "left-to-right", in place of the file's.
        invert_pose: the file's R and T lead from the projector to the camera.
    """
    return load_described_rig(path, unit, camera_size, projector_size, slow_scan, fast_scan, invert_pose)[0]


def load_described_rig(
    path: str | os.PathLike[str],
    unit: str | None = None,
    camera_size: Size | None = None,
    projector_size: Size | None = None,
    slow_scan: str | None = None,
    fast_scan: str | None = None,
    invert_pose: bool = False,
) -> tuple[Rig, str]:
    """`load_rig`, with a line that tells the user how the file was understood."""
    if unit is not None and unit not in METRES_PER_UNIT:
        raise EslError(f"{unit!r} is not a unit of length here. Give {' or '.join(METRES_PER_UNIT)}.")
    fields = _open(path)
    if _is_ours(fields):
        kind, (rig, unit) = "esl-jax", read_document(fields, unit)
    elif dialect := find_dialect(fields):
        kind, (rig, unit) = dialect.name, read_dialect(fields, dialect, unit, camera_size, projector_size)
    else:
        raise _unknown_dialect(fields)
    check_size(rig.camera, camera_size, "camera", fields.file)
    check_size(rig.projector, projector_size, "projector", fields.file)
    rig = dataclasses.replace(rig, raster=with_scan_directions(rig.raster, slow_scan, fast_scan, fields.file))
    rig = with_inverted_pose(rig) if invert_pose else rig
    warn_of_doubts(rig, fields.file)
    return rig, f"Rig {fields.file} ({kind} format): {describe_rig(rig, unit)}"


def identify(path: Path) -> tuple[str, bool]:
    """The name of a calibration's format, and whether it holds a whole rig."""
    fields = _open(path)
    if _is_ours(fields):
        return "esl-jax", True
    if dialect := find_dialect(fields):
        return dialect.name, dialect.projector is not None
    raise _unknown_dialect(fields)


def describe_rig(rig: Rig, unit: str = "m") -> str:
    return PlainRig.of(rig).describe(unit)


def load_lens(path: str | os.PathLike[str], *, size: Size | None = None) -> Lens:
    """The camera of a rig file, or the first in a file from Kalibr, ROS, OpenCV, Metavision, DV or DSEC.

    Args:
        path: the calibration file.
        size: (width, height) in pixels, for a file that lacks it; else it must agree.
    """
    fields = _open(path)
    if _is_ours(fields):
        lens = read_document(fields)[0].camera
    elif dialect := find_dialect(fields):
        lens = read_camera(fields, dialect, size)
    else:
        raise _unknown_dialect(fields)
    check_size(lens, size, "camera", fields.file)
    for doubt in lens_doubts(lens, "camera"):
        warnings.warn(f"{path}: {doubt}", EslWarning, stacklevel=2)
    return lens


def demo_rig() -> Rig:
    """A made-up rig like the paper's: a 640x480 camera, and a 1080x1920 projector 12 cm beside it."""
    return load_rig(_demo_path())


def save_rig(rig: Rig, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write our own format, with every digit kept. A rig that could not be read back is refused.

    Args:
        path: the YAML file to write.
        overwrite: replace a file that exists, which is otherwise refused.
    """
    document = rig_to_document(rig)
    rig_from_document(document, f"The rig for {path}")
    write_atomically(Path(path), "".join(_lines(document, "")).lstrip().encode(), overwrite)


def check_size(lens: Lens, size: Size | None, device: str, name: str) -> None:
    """Refuse data, or a flag, of another size than the one that was calibrated."""
    if size is not None and tuple(size) != (lens.width, lens.height):
        swapped = tuple(size) == (lens.height, lens.width)
        raise EslError(
            f"{name} is for a {device} of {lens.width}x{lens.height} pixels, but the input or "
            f"--{device} says {size[0]}x{size[1]}. "
            + (
                "Width and height are swapped: flags give the width first, arrays and shapes the rows."
                if swapped
                else f"Use the calibration of this {device}, at this resolution."
            )
        )


def _open(path: str | os.PathLike[str]) -> Fields:
    is_demo = os.fspath(path) == "demo" and not Path(path).is_file()
    fields = dataclasses.replace(read_fields(_demo_path() if is_demo else Path(path)), file=str(path))
    return fields if _is_ours(fields) else with_other_half(fields, Path(path))


def _demo_path() -> Path:
    in_wheel = Path(__file__).with_name("demo.yaml")
    return in_wheel if in_wheel.exists() else Path(__file__).parents[2] / "calib" / "demo.yaml"


def _is_ours(fields: Fields) -> bool:
    return "pose" in fields or "raster" in fields or ("format" in fields and "version" in fields)


def _unknown_dialect(fields: Fields) -> EslError:
    keys = ", ".join(key[:30] for key in list(fields.tree)[:6])
    return EslError(
        f"{fields.file} is not a calibration in a known dialect (its keys begin: {keys}). "
        "docs/rig-files.md lists the dialects, and shows our own format to copy the numbers into."
    )


def _lines(document: dict[str, Any], indent: str) -> list[str]:
    """YAML with remarks, which PyYAML cannot write."""
    lines = []
    for key, value in document.items():
        remark = f"  # {_REMARKS[key]}" if key in _REMARKS else ""
        if isinstance(value, dict):
            lines += [(indent or "\n") + f"{key}:{remark}\n", *_lines(value, indent + "  ")]
        elif key == "R":
            lines += [f"{indent}R:\n", *(f"{indent}  - {_scalar_or_list(row)}\n" for row in value)]
        else:
            lines.append(f"{indent}{key}: {_scalar_or_list(value)}{remark}\n")
    return lines


def _scalar_or_list(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_scalar_or_list, value))}]"
    if isinstance(value, float) and "." not in repr(value):
        return repr(value).replace("e", ".0e")  # to other YAML readers, 1e-05 is a word
    return "null" if value is None else str(value)

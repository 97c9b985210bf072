"""Other programs' calibration files, one row of a table each.

All that hold a pose mean `X_projector = R @ X_camera + T`.
"""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from esl_jax.core.geometry.rig import Lens, Raster, Rig
from esl_jax.errors import EslError
from esl_jax.rigs.checks import checked_lens, checked_rig, checked_rotation, checked_size
from esl_jax.rigs.distortion import read_distortion, stated_model
from esl_jax.rigs.fields import Fields
from esl_jax.rigs.terms import METRES_PER_UNIT
from esl_jax.rigs.text import read_fields

Size = tuple[int, int]  # width, height


class Keys(NamedTuple):
    """Where a lens stands in a file. Keys with a space between them share the numbers out."""

    intrinsics: str  # the 3x3 matrix
    distortion: str
    size: str = ""  # width, height
    under: str = ""  # the sections that lead to it, with dots between; * is the first one that has the keys
    listed: bool = False  # the intrinsics are fx, fy, cx, cy
    rows_first: bool = False  # the size is height, width


class Dialect(NamedTuple):
    name: str
    camera: Keys
    projector: Keys | None = None  # None for a camera alone
    pose: tuple[str, str] = ("R", "T")
    unit: str | None = None  # of T; None if the file does not tell
    marks: tuple[str, ...] = ()  # one of these keys sets it apart from the next dialect with the same keys
    model_keys: tuple[str, ...] = ()  # that name the lens model, besides the usual ones
    fast_reversed: bool = False
    two_files: bool = False  # the lenses are in one named "intrinsics", the pose in one named "extrinsics"


def _shaped(*keys: str) -> tuple[Keys, Keys]:
    """The camera's and the projector's matrix and distortion, with sizes as the paper's code writes them."""
    return (
        Keys(keys[0], keys[1], "img_shape", rows_first=True),
        Keys(keys[2], keys[3], "proj_shape", rows_first=True),
    )


_ESL = _shaped("cam_K", "cam_kc", "proj_K", "proj_kc")
_PROCAM = _shaped("cam_int", "cam_dist", "proj_int", "proj_dist")
_XMAPS = _shaped(
    "camera_intrinsic_matrix",
    "camera_distortion_coefficients",
    "projector_intrinsic_matrix",
    "projector_distortion_coefficients",
)
_XMAPS_POSE = ("relative_rotation", "relative_translation")
_OPENCV = Keys("camera_matrix", "distortion_coefficients", "image_width image_height")
# fmt: off
_DIALECTS = (
    Dialect("Moreno-Taubin", *_ESL, unit="mm", marks=("cam_error", "proj_error", "stereo_error")),
    Dialect("ESL", *_ESL, unit="cm", marks=("img_shape", "proj_shape", "rms", "R1")),
    Dialect("ESL (cm) or Moreno-Taubin (mm)", *_ESL),
    # X-maps' copy of the ESL rig has the paper's raster. Its own files are for the Nebra, which scans upward.
    Dialect("X-maps", *_XMAPS, _XMAPS_POSE, "m", marks=("proj_shape", "R1")),
    Dialect("X-maps", *_XMAPS, _XMAPS_POSE, "m", fast_reversed=True),
    Dialect("procam-calibration", *_PROCAM, ("roration", "translation"), "mm", marks=("roration",)),
    Dialect("procam-calibration", *_PROCAM, ("rotation", "translation"), "mm"),
    Dialect("SLStudio", Keys("Kc", "kc", "frameWidth frameHeight"), Keys("Kp", "kp", "screenResX screenResY"),
            ("Rp", "Tp"), "mm", marks=("Rp", "Tp")),
    Dialect("Huang's toolbox", Keys("camK", "camKc"), Keys("prjK", "prjKc"), unit="mm"),
    Dialect("OpenCV's stereo sample", Keys("M1", "D1"), Keys("M2", "D2"), two_files=True),
    Dialect("Kalibr", Keys("intrinsics", "distortion_coeffs", "resolution", "cam0", listed=True)),
    Dialect("DSEC", Keys("camera_matrix", "distortion_coeffs", "resolution", "intrinsics.cam0", listed=True)),
    Dialect("ROS or OpenCV", _OPENCV),
    Dialect("Metavision or ROS", Keys("K", "D", "width height"), marks=("D",), model_keys=("type",)),
    Dialect("DV", Keys("focalLength principalPoint", "distortionCoefficients", "resolution", "cameras.C0",
            listed=True)),
    Dialect("DV", _OPENCV._replace(under="*"), marks=("use_fisheye_model", "calibration_error", "type")),
)
# fmt: on
_HALVES = {"in": "ex", "ex": "in"}


def find_dialect(fields: Fields) -> Dialect | None:
    for dialect in _DIALECTS:
        has_lens = any(_section(fields, keys) for keys in (dialect.camera, dialect.projector) if keys)
        if has_lens and (not dialect.marks or any(mark in fields for mark in dialect.marks)):
            return dialect
    return None


def with_other_half(fields: Fields, path: Path) -> Fields:
    """The file and its companion as one, if they are the two files of a dialect. Else the file alone."""
    own = find_dialect(fields)
    if own and (not own.two_files or own.pose[0] in fields):
        return fields
    if match := re.fullmatch(r"(.*)(in|ex)(trinsic.*)", path.name.lower()):
        wanted = match[1] + _HALVES[match[2]] + match[3]
        for other in path.parent.glob("*"):
            if other.name.lower() == wanted:
                tree = read_fields(other).tree | fields.tree
                both = dataclasses.replace(fields, tree=tree, file=f"{fields.file} with {other.name}")
                return both if (dialect := find_dialect(both)) and dialect.two_files else fields
    if not own and all(key in fields for key in ("R", "T", "R1", "P1")):
        raise _half_missing(fields, "lenses")
    return fields


def read_dialect(
    fields: Fields, dialect: Dialect, unit: str | None, camera_size: Size | None, projector_size: Size | None
) -> tuple[Rig, str]:
    """The rig, and the unit that T was read in. The sizes serve where the file has none."""
    if dialect.projector is None:
        raise EslError(
            f"{fields.file} describes a camera alone, with no projector. "
            "Make a rig file with `esl calibrate`."
        )
    if dialect.two_files and dialect.pose[0] not in fields:
        raise _half_missing(fields, "R and T")
    rotation = checked_rotation(fields.numbers(dialect.pose[0], 9).reshape(3, 3), fields.file)
    translation = fields.numbers(dialect.pose[1], 3)
    unit = unit or dialect.unit
    if unit is None:
        raise EslError(
            f"{fields.file} is in the format of {dialect.name}, and does not tell the unit of T, whose "
            f"length is {np.linalg.norm(translation):.4g}. Give the unit of the board's squares with --unit."
        )
    sizes = _sizes(
        fields,
        camera=_stated_size(fields, dialect.camera) or camera_size,
        projector=_stated_size(fields, dialect.projector) or projector_size,
    )
    rig = Rig(
        _lens(fields, dialect, dialect.camera, sizes["camera"], "camera"),
        _lens(fields, dialect, dialect.projector, sizes["projector"], "projector"),
        rotation,
        translation * METRES_PER_UNIT[unit],
        Raster(fast_reversed=dialect.fast_reversed),
    )
    return checked_rig(rig, fields.file), unit


def read_camera(fields: Fields, dialect: Dialect, size: Size | None) -> Lens:
    sizes = _sizes(fields, camera=_stated_size(fields, dialect.camera) or size)
    return _lens(fields, dialect, dialect.camera, sizes["camera"], "camera")


def _half_missing(fields: Fields, what: str) -> EslError:
    return EslError(
        f"{fields.file} is one of the two files of OpenCV's stereo sample, and lacks the {what}. Put both in "
        "one folder, with names that differ only in `intrinsics` and `extrinsics`."
    )


def _section(fields: Fields, keys: Keys) -> Fields | None:
    """The part of the file that holds a lens, if it does."""
    found = [fields]
    for name in filter(None, keys.under.split(".")):
        found = [inner for outer in found for inner in outer.sections(name)]
    return next((section for section in found if keys.intrinsics.split()[0] in section), None)


def _shared_out(fields: Fields, keys: str, count: int) -> np.ndarray:
    return np.concatenate([fields.numbers(key, count // len(keys.split())) for key in keys.split()])


def _stated_size(fields: Fields, keys: Keys) -> tuple[float, ...] | None:
    section = _section(fields, keys) or fields
    if not any(key in section for key in keys.size.split()):
        return None
    return tuple(_shared_out(section, keys.size, 2)[:: -1 if keys.rows_first else 1])


def _sizes(fields: Fields, **sizes: tuple[float, ...] | None) -> dict[str, Size]:
    if missing := [device for device, size in sizes.items() if size is None]:
        raise EslError(
            f"{fields.file} does not state the size of the {' or the '.join(missing)}. Give the pixels as "
            f"calibrated, with {' and '.join(f'--{device} WIDTHxHEIGHT' for device in missing)}."
        )
    return {
        device: checked_size(size[0], size[1], device, fields.file) for device, size in sizes.items() if size
    }


def _lens(file: Fields, dialect: Dialect, keys: Keys, size: Size, device: str) -> Lens:
    fields = _section(file, keys) or file
    model = stated_model((fields, file), dialect.model_keys)
    if keys.listed:
        fx, fy, cx, cy = _shared_out(fields, keys.intrinsics, 4).tolist()
    else:
        matrix = fields.numbers(keys.intrinsics, 9).reshape(3, 3)
        if np.abs([matrix[0, 1], matrix[1, 0], *(matrix[2] - (0, 0, 1))]).max() > 1e-6:
            raise fields.error(
                keys.intrinsics,
                "is not of the form [fx, 0, cx, 0, fy, cy, 0, 0, 1]. "
                "Transpose it if it comes from MATLAB, and calibrate without skew.",
            )
        (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    if model is None:
        return checked_lens(Lens(*size, fx, fy, cx, cy), device, file.file)
    distortion = read_distortion(fields, keys.distortion, model, padded=True)
    return checked_lens(Lens(*size, fx, fy, cx, cy, distortion, model), device, file.file)

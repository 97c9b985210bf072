"""Other programs' calibration files. All that hold a pose mean `X_projector = R @ X_camera + T`."""

from typing import NamedTuple

import numpy as np

from esl_jax.core.geometry.rig import Lens, Raster, Rig
from esl_jax.errors import EslError
from esl_jax.rigs.checks import checked_lens, checked_rig, checked_rotation, checked_size
from esl_jax.rigs.fields import Fields
from esl_jax.rigs.terms import METRES_PER_UNIT

Size = tuple[int, int]  # width, height


class Dialect(NamedTuple):
    name: str
    unit: str | None  # of T
    camera: tuple[str, str]  # the keys of the matrix and of the distortion
    projector: tuple[str, str]
    pose: tuple[str, str]
    marks: tuple[str, ...] = ()  # one of these keys sets it apart from the next dialect with the same keys
    fast_reversed: bool = False


_ESL = (("cam_K", "cam_kc"), ("proj_K", "proj_kc"), ("R", "T"))
_XMAPS = (
    ("camera_intrinsic_matrix", "camera_distortion_coefficients"),
    ("projector_intrinsic_matrix", "projector_distortion_coefficients"),
    ("relative_rotation", "relative_translation"),
)
_PROCAM = (("cam_int", "cam_dist"), ("proj_int", "proj_dist"))
_DIALECTS = (
    Dialect("Moreno-Taubin", "mm", *_ESL, marks=("cam_error", "proj_error", "stereo_error")),
    Dialect("ESL", "cm", *_ESL, marks=("img_shape", "proj_shape", "rms", "R1")),
    Dialect("ESL or Moreno-Taubin", None, *_ESL),
    # X-maps' copy of the ESL rig has the paper's raster. Its own files are for the Nebra, which scans upward.
    Dialect("X-maps", "m", *_XMAPS, marks=("proj_shape", "R1")),
    Dialect("X-maps", "m", *_XMAPS, fast_reversed=True),
    Dialect("procam-calibration", "mm", *_PROCAM, ("roration", "translation"), marks=("roration",)),
    Dialect("procam-calibration", "mm", *_PROCAM, ("rotation", "translation")),
)


def find_dialect(fields: Fields) -> Dialect | None:
    for dialect in _DIALECTS:
        has_lens = dialect.camera[0] in fields or dialect.projector[0] in fields
        if has_lens and (not dialect.marks or any(mark in fields for mark in dialect.marks)):
            return dialect
    return None


def read_dialect(
    fields: Fields, dialect: Dialect, unit: str | None, camera_size: Size | None, projector_size: Size | None
) -> tuple[Rig, str]:
    """The rig, and the unit that T was read in. The sizes serve where the file has none."""
    rotation = checked_rotation(fields.numbers(dialect.pose[0], 9).reshape(3, 3), fields.file)
    translation = fields.numbers(dialect.pose[1], 3)
    unit = unit or dialect.unit
    if unit is None:
        raise EslError(
            f"{fields.file} does not tell the unit of T, whose length is {np.linalg.norm(translation):.4g}: "
            "ESL writes cm and Moreno-Taubin mm under the same keys. Give it with --unit."
        )
    sizes = _sizes(
        fields,
        camera=_shape(fields, "img_shape") or camera_size,
        projector=_shape(fields, "proj_shape") or projector_size,
    )
    rig = Rig(
        _lens(fields, dialect.camera, sizes["camera"], "camera"),
        _lens(fields, dialect.projector, sizes["projector"], "projector"),
        rotation,
        translation * METRES_PER_UNIT[unit],
        Raster(fast_reversed=dialect.fast_reversed),
    )
    return checked_rig(rig, fields.file), unit


def read_camera(fields: Fields, size: Size | None) -> Lens | None:
    """The camera of a dialect, or of a file that holds a camera alone. None for any other file."""
    if dialect := find_dialect(fields):
        sizes = _sizes(fields, camera=_shape(fields, "img_shape") or size)
        return _lens(fields, dialect.camera, sizes["camera"], "camera")
    if "cam0" in fields:
        return _kalibr_camera(fields.section("cam0"))
    if "camera_matrix" in fields:  # ROS, and OpenCV's calibration sample
        fields.choice("distortion_model", ("plumb_bob", "rational_polynomial"), "plumb_bob")
        keys, size_keys = ("camera_matrix", "distortion_coefficients"), ("image_width", "image_height")
    elif "K" in fields and "D" in fields:  # Metavision
        for key in ("type", "distortion_model"):
            fields.choice(key, ("pinhole", "plumb_bob"), "pinhole")
        keys, size_keys = ("K", "D"), ("width", "height")
    else:
        return None
    stated = tuple(map(fields.number, size_keys)) if size_keys[0] in fields else None
    return _lens(fields, keys, _sizes(fields, camera=stated or size)["camera"], "camera")


def holds_camera_alone(fields: Fields) -> bool:
    return "cam0" in fields or "camera_matrix" in fields or ("K" in fields and "D" in fields)


def _kalibr_camera(fields: Fields) -> Lens:
    fields.choice("camera_model", ("pinhole",))
    plain = fields.choice("distortion_model", ("radtan", "none")) == "none"
    width, height = fields.numbers("resolution", 2)
    fx, fy, cx, cy = fields.numbers("intrinsics", 4).tolist()
    distortion = np.zeros(5) if plain else _distortion(fields, "distortion_coeffs")
    size = checked_size(width, height, "camera", fields.file)
    return checked_lens(Lens(*size, fx, fy, cx, cy, distortion), "camera", fields.file)


def _shape(fields: Fields, key: str) -> tuple[float, ...] | None:
    """Stored as (rows, columns)."""
    return tuple(fields.numbers(key, 2)[::-1]) if key in fields else None


def _sizes(fields: Fields, **sizes: tuple[float, ...] | None) -> dict[str, Size]:
    if missing := [device for device, size in sizes.items() if size is None]:
        raise EslError(
            f"{fields.file} does not state the size of the {' or the '.join(missing)}. Give the pixels as "
            f"calibrated, with {' and '.join(f'--{device} WIDTHxHEIGHT' for device in missing)}."
        )
    return {
        device: checked_size(size[0], size[1], device, fields.file) for device, size in sizes.items() if size
    }


def _lens(fields: Fields, keys: tuple[str, str], size: Size, device: str) -> Lens:
    matrix = fields.numbers(keys[0], 9).reshape(3, 3)
    if np.abs([matrix[0, 1], matrix[1, 0], *(matrix[2] - (0, 0, 1))]).max() > 1e-6:
        raise fields.error(
            keys[0],
            "is not of the form [fx, 0, cx, 0, fy, cy, 0, 0, 1]. "
            "Transpose it if it comes from MATLAB, and calibrate without skew.",
        )
    return checked_lens(Lens.from_matrix(*size, matrix, _distortion(fields, keys[1])), device, fields.file)


def _distortion(fields: Fields, key: str) -> np.ndarray:
    coefficients = fields.numbers(key, 4, 5, 8, 12, 14)
    if coefficients[5:].any():
        raise fields.error(
            key,
            "has coefficients beyond k1, k2, p1, p2, k3. Calibrate with OpenCV's five-coefficient model, "
            "or check the list for decimal commas.",
        )
    return np.append(coefficients, 0.0)[:5]

"""The files by which a folder of results describes itself."""

import json
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from esl_jax import __version__
from esl_jax.errors import EslWarning
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.results import output_folder as names
from esl_jax.optics import Optics

_FORMAT, _VERSION = "esl-jax results", 1
_CONTENTS = {
    "npy": "Z in metres on the camera's own pixels, NaN for none",
    "sigma": "the standard deviation of Z in metres, on the camera's own pixels",
    "png": "Z in millimetres on the camera's own pixels, 0 for none",
    "undistorted": "Z in metres on the pixels of a pinhole with the camera's matrix, NaN for none",
    "undistorted_png": "Z in millimetres on the pixels of that pinhole, 0 for none",
    "ply": "points in metres, with colours, normals, sigma in metres and any reflectance from 0 to 1",
    "picture": "depth in colour, with its scale",
    "reflectance": "greys from 1 to 255 on the camera's own pixels, 0 for unlit",
    "projector": "Z in the projector's frame in metres, on its pixels, NaN for none",
    "rectified": "Z along the rectified axis in centimetres, on the camera's own pixels, 0 for none",
    "video": "depth in colour, with its scale",
    "timestamps": "each sweep's start on the camera's clock, and its length, in microseconds",
    "bag": "a rosbag2 in MCAP, in metres, on the pixels of a pinhole with the camera's matrix",
}


def describe_folder(
    folder: names.OutputFolder, lens: Optics, kinds: Collection[str], about: dict[str, Any]
) -> None:
    """`about` is what `describe_setup` gives, and whatever else the record should say."""
    files = {kind: name.format("NNNNN") for kind, name in (names.SCAN_FILES | names.RUN_FILES).items()}
    record = {
        "format": _FORMAT,
        "version": _VERSION,
        "esl_jax": __version__,
        "frame": "the camera's: x right, y down, z forward; pixel centres at whole numbers",
        "files": {files[kind]: content for kind, content in _CONTENTS.items() if kind in kinds},
        "camera": lens.intrinsics(),
        **about,
    }
    write_atomically(folder.file(names.RECORD), json.dumps(record, indent=2).encode() + b"\n")
    matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    if "undistorted" in kinds:
        pinhole = {"width": lens.width, "height": lens.height, "intrinsic_matrix": matrix.T.ravel().tolist()}
        write_atomically(folder.file(names.PINHOLE), json.dumps(pinhole).encode() + b"\n")  # Open3D's form
    path = folder.file(names.CAMERA_INFO)
    if path.exists():
        message = f"{path} is not from an earlier run, so it is kept, and may not describe these results."
        warnings.warn(f"{message} {names.RECORD} does.", EslWarning, stacklevel=2)
    else:
        write_atomically(path, _camera_info(lens, matrix).encode())


def _camera_info(lens: Optics, matrix: np.ndarray) -> str:
    def block(name: str, values: np.ndarray) -> str:
        # YAML 1.1 takes 1e-05 for text, so numbers are written out.
        data = ", ".join(np.format_float_positional(value, trim="0") for value in values.flat)
        return f"{name}:\n  rows: {values.shape[0]}\n  cols: {values.shape[1]}\n  data: [{data}]\n"

    return (
        f"{names.OUR_COMMENT} Undistorted depth has the projection matrix, and no distortion.\n"
        f"image_width: {lens.width}\nimage_height: {lens.height}\ncamera_name: esl\n"
        + block("camera_matrix", matrix)
        + f"distortion_model: {lens.ros_model}\n"
        + block("distortion_coefficients", np.array([lens.distortion]))
        + block("rectification_matrix", np.eye(3))
        + block("projection_matrix", np.hstack([matrix, np.zeros((3, 1))]))
    )

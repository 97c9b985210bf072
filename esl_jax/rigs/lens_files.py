"""A camera's lens as a ROS camera_info file, which `load_lens` and many other programs read."""

from pathlib import Path

import numpy as np
import yaml

from esl_jax.core.geometry.rig import Lens
from esl_jax.formats.atomic import write_atomically
from esl_jax.optics import Optics


def save_lens(lens: Lens, path: Path, overwrite: bool = False) -> None:
    document = {
        "image_width": lens.width,
        "image_height": lens.height,
        "camera_name": "esl",
        "camera_matrix": _matrix(lens.matrix),
        "distortion_model": Optics.of(lens).ros_model,
        "distortion_coefficients": _matrix(np.asarray(lens.distortion, float)[None]),
        "rectification_matrix": _matrix(np.eye(3)),
        "projection_matrix": _matrix(lens.matrix @ np.eye(3, 4)),
    }
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=200)
    write_atomically(path, text.encode(), overwrite)


def _matrix(values: np.ndarray) -> dict[str, object]:
    return {"rows": values.shape[0], "cols": values.shape[1], "data": values.ravel().tolist()}

"""What made a scan, as plain values that streams, bags and folders carry along."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from esl_jax import __version__
from esl_jax.core.options import Options
from esl_jax.errors import EslError
from esl_jax.optics import Optics


class Projector(NamedTuple):
    """Its lens, and its pose in the camera's frame."""

    lens: Optics
    xyzw: np.ndarray  # (4,) a unit quaternion
    position: np.ndarray  # (3,) metres


def describe_setup(rig_document: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """This release's version, the rig as in a rig file, and every option of the solver with its default."""
    every = vars(Options()) | dict(options)
    return {"esl_jax": __version__, "rig": rig_document, "options": {k: _plain(v) for k, v in every.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else "custom"


def projector_of(setup: Mapping[str, Any] | None) -> Projector | None:
    """None for a scan that does not know its rig, such as one from a stream of the first release."""
    if not setup or not setup.get("rig"):
        return None
    try:
        pose = setup["rig"]["pose"]
        to_camera = np.array(pose["R"], float).reshape(3, 3).T
        position = -to_camera @ np.array(pose["T"], float).reshape(3)
        return Projector(Optics.of(setup["rig"]["projector"]), _quaternion(to_camera), position)
    except (KeyError, TypeError, ValueError) as error:
        raise EslError("The scans' description of their rig cannot be read. Record them again.") from error


def _quaternion(rotation: np.ndarray) -> np.ndarray:
    """As the leading eigenvector of Davenport's matrix, which holds at every angle."""
    skew, trace = rotation - rotation.T, np.trace(rotation)
    axis = np.array([[skew[2, 1], skew[0, 2], skew[1, 0]]])
    matrix = np.block([[rotation + rotation.T - trace * np.eye(3), axis.T], [axis, trace]])
    xyzw = np.linalg.eigh(matrix)[1][:, -1]
    return -xyzw if xyzw[3] < 0 else xyzw

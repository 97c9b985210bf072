"""What `esl info` says of a calibration. Telling one from other files needs no JAX."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.errors import EslError
from esl_jax.formats.text import read_small_text
from esl_jax.optics import RADTAN, Optics

# Below any remarks, such a file begins with a key, a tag or a brace. A table of events seldom does.
_START = re.compile(r"(?:\s*+(?:[#%`/]|---).*+)*+\s*+(?:[<{]|\w+ *:)")


def summarise_calibration(
    path: Path, unit: str | None, camera_size: tuple[int, int] | None, projector_size: tuple[int, int] | None
) -> dict[str, Any] | None:
    """A rig or a camera alone, ours or another program's. None for any other file."""
    try:
        text = read_small_text(path, "rig file") if path.is_file() else ""
    except EslError:
        return None
    if not _START.match(text):
        return None
    from esl_jax.rigs.document import rig_to_document
    from esl_jax.rigs.files import identify, load_lens, load_rig

    try:
        name, is_rig = identify(path)
    except EslError:
        if re.search(r"(?i)esl-jax rig|opencv[-_]|camera_matrix|focalLength", text):
            raise
        return None
    if not is_rig:
        lens = Optics.of(load_lens(path, size=camera_size)).intrinsics()
        return {"format": f"{name} camera", **summarise_lens(lens, "camera")}
    rig = load_rig(path, unit=unit, camera_size=camera_size, projector_size=projector_size)
    return {"format": f"{name} rig", **summarise_rig(rig_to_document(rig))}


def summarise_rig(document: dict[str, Any]) -> dict[str, Any]:
    """From the content of a rig file as we write it, which solver files and streams carry too."""
    pose, raster = document["pose"], document["raster"]
    return {
        **summarise_lens(document["camera"], "camera"),
        **summarise_lens(document["projector"], "projector"),
        "baseline_m": round(math.hypot(*pose["T"]), 6),
        "T_m": pose["T"],
        "rotation_deg": round(math.degrees(math.acos(np.clip((np.trace(pose["R"]) - 1) / 2, -1, 1))), 4),
        "slow_scan": raster["slow_scan"],
        "fast_scan": raster["fast_scan"],
        "has_time_curve": bool(raster["time_curve"]),
        **document["timing"],
        "has_response": "response" in document,
    }


def summarise_lens(intrinsics: dict[str, Any], device: str) -> dict[str, Any]:
    return {
        device: "{width}x{height}".format(**intrinsics),
        f"{device}_model": intrinsics.get("model", RADTAN),
        **{f"{device}_{key}": intrinsics[key] for key in ("fx", "fy", "cx", "cy", "distortion")},
    }

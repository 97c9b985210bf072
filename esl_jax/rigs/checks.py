"""What can be told about a rig from its numbers alone. `name` is the file that messages blame."""

import warnings

import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.errors import EslError, EslWarning
from esl_jax.limits import MAX_PROJECTOR_SIDE, MAX_SENSOR_SIDE
from esl_jax.optics import Optics

_ROTATION_TOLERANCE = 2e-3  # admits a matrix typed with three decimals
_USUAL_BASELINE_M = (0.015, 1.0)
_LEAST_ANGLE_TO_LINES_DEG = 25.0


def checked_size(width: float, height: float, device: str, name: str) -> tuple[int, int]:
    limit = MAX_SENSOR_SIDE if device == "camera" else MAX_PROJECTOR_SIDE
    if not all(2 <= side <= limit and side == int(side) for side in (width, height)):
        raise EslError(
            f"{name}: a {device} of {width:g}x{height:g} pixels is not supported. "
            f"Give whole numbers from 2 to {limit}."
        )
    return int(width), int(height)


def checked_lens(lens: Lens, device: str, name: str) -> Lens:
    if min(lens.fx, lens.fy) < 10:
        raise EslError(
            f"{name}: the {device}'s focal lengths are {lens.fx:g} and {lens.fy:g}. "
            "Give them in pixels (not millimetres), and positive."
        )
    return lens


def checked_rotation(matrix: np.ndarray, name: str) -> np.ndarray:
    """The (3, 3) matrix, made exact if it is a rotation whose digits were rounded."""
    error = np.abs(matrix.T @ matrix - np.eye(3)).max()
    if error > _ROTATION_TOLERANCE:
        raise EslError(
            f"{name}: R is not a rotation: its rows are not orthonormal (off by {error:.2g}). "
            "Look for a mistyped digit or sign, and keep at least four decimals."
        )
    if np.linalg.det(matrix) < 0:
        raise EslError(
            f"{name}: R is a reflection, not a rotation: its determinant is -1. "
            "Look for a negated or swapped row or column."
        )
    left, _, right = np.linalg.svd(matrix)
    return matrix if error < 1e-6 else left @ right


def checked_rig(rig: Rig, name: str) -> Rig:
    """Refuse a rig that can give no depth."""
    if rig.baseline < 1e-9:
        raise EslError(f"{name}: T is zero, and without a baseline there is no depth. Give the real T.")
    curve = np.asarray(rig.raster.time_curve)
    phase = np.linspace(0, 1, 513)
    if len(curve):
        offset = chebyshev.chebval(2 * phase - 1, curve)
        if np.diff(phase + offset).min() <= 0 or np.abs(offset).max() > 0.5:
            raise EslError(
                f"{name}: the time curve makes the laser run backward or leave the raster. "
                "Check it for decimal commas, fit it again, or set it to []."
            )
    return rig


def warn_of_doubts(rig: Rig, name: str) -> None:
    """Warn about a rig that is possible, but more likely a mistake."""
    doubts = [
        _odd_baseline(rig),
        _baseline_along_lines(rig),
        *lens_doubts(rig.camera, "camera"),
        *lens_doubts(rig.projector, "projector"),
    ]
    for doubt in filter(None, doubts):
        warnings.warn(f"{name}: {doubt}", EslWarning, stacklevel=3)


def lens_doubts(lens: Lens, device: str) -> list[str]:
    doubts = []
    size = f"{lens.width}x{lens.height}"
    # A projector throws its image off its axis, so its principal point may lie near an edge or just past it.
    reach = 0.3 if device == "camera" else 0.85
    if max(abs(float(lens.cx) / lens.width - 0.5), abs(float(lens.cy) / lens.height - 0.5)) > reach:
        doubts.append(
            f"the {device}'s principal point ({lens.cx:.0f}, {lens.cy:.0f}) is far from the middle of its "
            f"{size} pixels. Check that this is the size (width first) and pixel scale of the calibration."
        )
    if folds_over(lens):
        doubts.append(
            f"the {device}'s distortion folds over inside its {size} pixels, so depth near the corners is "
            "missing or wrong. Calibrate again with points near the corners, or with fewer coefficients."
        )
    return doubts


def _odd_baseline(rig: Rig) -> str | None:
    if _USUAL_BASELINE_M[0] <= rig.baseline <= _USUAL_BASELINE_M[1]:
        return None
    return (
        f"a baseline of {rig.baseline:.3g} m is unusual, and depth scales with it. "
        "If it is not the distance between the two lenses, give the unit of T with --unit."
    )


def _baseline_along_lines(rig: Rig) -> str | None:
    lens = rig.projector
    middle = np.array([(lens.width / 2 - lens.cx) / lens.fx, (lens.height / 2 - lens.cy) / lens.fy])
    epipolar = np.abs(rig.T[:2] - middle * rig.T[2])  # the way that a change of depth moves a point
    across, along = epipolar if rig.raster.slow_axis == "x" else epipolar[::-1]
    angle = np.degrees(np.arctan2(across, along))
    if angle >= _LEAST_ANGLE_TO_LINES_DEG:
        return None
    return (
        f"the baseline runs along the laser's lines ({angle:.0f} degrees from them), so an event's time says "
        "little about depth. Turn the projector by 90 degrees and calibrate again, or, if its lines run "
        "the other way, say so with --slow-scan."
    )


def folds_over(lens: Lens) -> bool:
    """Pixels beyond the place where the distortion turns back have no ray."""
    pixels = np.stack(np.meshgrid(np.linspace(0, lens.width - 1, 9), np.linspace(0, lens.height - 1, 9)), -1)
    return bool(np.isnan(Optics.of(lens).rays(pixels)).any())

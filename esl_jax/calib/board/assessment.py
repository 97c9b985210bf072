"""The reports of the camera and Gray-code steps. Each pose in turn is left out of a second fit."""

import warnings
from collections.abc import Sequence

import cv2
import numpy as np

from esl_jax.calib.board.lens_fit import board_pose, project_board, refit_lens
from esl_jax.calib.board.stereo_fit import adjust, reproject
from esl_jax.calib.board.views import BoardView
from esl_jax.calib.report import PoseError, Report, coverage_grid
from esl_jax.core.geometry.rig import Lens, Rig
from esl_jax.errors import EslWarning
from esl_jax.optics import Optics
from esl_jax.rigs.checks import lens_doubts, warn_of_doubts

_MAX_FOLDS = 12
_ENOUGH_POSES = 6
_ENOUGH_COVERAGE = 0.5
_LARGE_ERROR_PX = 1.0
_OFF_CENTRE = 0.08  # of the projector's longer side
_MORE_POSES = (
    "add poses that are closer, more tilted and nearer the image's corners, and run this step again."
)


def lens_report(lens: Lens, views: Sequence[BoardView], notes: Sequence[str], metric: bool) -> Report:
    folds = [
        refit_lens([view.points for view in rest], [view.camera_px for view in rest], lens)
        for rest in _without_each(views)
    ]
    poses = [
        PoseError(view.name, lens_error(lens, view), lens_error(folds[index % len(folds)], view))
        for index, view in enumerate(views)
    ]
    focal_sigma = _jackknife(np.array([fold.fx for fold in folds]))
    covered = _coverage(lens, [view.camera_px for view in views])
    boards = [board_pose(lens, view.points, view.camera_px) for view in views]
    rms, distance_m = _overall(poses, views), float(np.median(boards, axis=0)[5]) if metric else 1.0
    return Report(
        "Camera",
        (_describe("Camera", lens, focal_sigma), f"RMS error: {rms:.2f} px over {len(views)} poses.", *notes),
        tuple(poses),
        "px",
        {"camera": covered},
        depth_error_m=float(distance_m * focal_sigma / lens.fx),  # depth scales with the focal length
        distance_m=distance_m,
        next_step="run `esl calibrate graycode`, with this file as --lens.",
        next_step_if_poor=_MORE_POSES,
        doubts=(
            *_doubts(poses, covered, "camera", _LARGE_ERROR_PX),
            *map(_sentence, lens_doubts(lens, "camera")),
        ),
    )


def rig_report(rig: Rig, views: Sequence[BoardView], notes: Sequence[str], keep_camera: bool) -> Report:
    folds = [adjust(rig, rest, keep_camera) for rest in _without_each(views)]
    poses, misplaced = [], []
    for index, view in enumerate(views):
        fold = folds[index % len(folds)]
        poses.append(PoseError(view.name, rig_error(rig, view), rig_error(fold, view)))
        board = reproject(fold, view)[0]
        misplaced.append(_depths(fold, view) - view.points @ cv2.Rodrigues(board[:3])[0][2] - board[5])
    depths = np.array([np.concatenate([_depths(fold, view) for view in views]) for fold in folds])
    # A held-out board absorbs an error of scale by moving, but the folds' spread shows it.
    depth_error_m = float(np.hypot(_jackknife(depths), _rms(np.concatenate(misplaced))))
    focals = np.array([(fold.camera.fx, fold.projector.fx) for fold in folds])
    coverage = {
        "camera": _coverage(rig.camera, [view.camera_px for view in views]),
        "projector": _coverage(rig.projector, [view.projector_px for view in views]),
    }
    findings = (
        _describe("Camera", rig.camera, None if keep_camera else _jackknife(focals[:, 0])),
        _describe("Projector", rig.projector, _jackknife(focals[:, 1])),
        f"Baseline: {rig.baseline:.4f} m. Check it with a ruler: a wrong --square scales every depth.",
        f"Stereo RMS: {_overall(poses, views):.2f} px over {depths.shape[1]} corners in {len(views)} poses.",
    )
    large_px = _LARGE_ERROR_PX * max(rig.projector.fx / rig.camera.fx / 2, 1)  # half are projector pixels
    with warnings.catch_warnings(record=True, action="always", category=EslWarning) as odd:
        warn_of_doubts(rig, "Check the rig")
    return Report(
        "Projector and pose",
        (*findings, *notes),
        tuple(poses),
        "px",
        coverage,
        depth_error_m=depth_error_m,
        distance_m=float(np.median(depths)),
        next_step="run `esl calibrate timing` on this rig, which measures the laser's direction and speed.",
        next_step_if_poor=_MORE_POSES,
        doubts=(
            *_doubts(poses, coverage["projector"], "projector", float(large_px)),
            *(str(each.message) for each in odd),
            *_swapped_size(rig.projector, views),
        ),
        scope="if the given lens is right" if keep_camera else "",
    )


def lens_error(lens: Lens, view: BoardView) -> float:
    """The RMS distance in pixels between the corners and the best-placed board."""
    pixels = project_board(lens, view.points, board_pose(lens, view.points, view.camera_px))[0]
    return _rms(np.linalg.norm(pixels - view.camera_px, axis=-1))


def rig_error(rig: Rig, view: BoardView) -> float:
    """The same over both devices, as `cv2.stereoCalibrate` counts it."""
    return _rms(np.linalg.norm(reproject(rig, view)[1], axis=-1))


def _without_each(views: Sequence[BoardView]) -> list[list[BoardView]]:
    folds = min(len(views), _MAX_FOLDS)
    return [[view for index, view in enumerate(views) if index % folds != fold] for fold in range(folds)]


def _jackknife(estimates: np.ndarray) -> float:
    """The standard error of a fit, from its value in each fold (folds, ...); an RMS over further axes."""
    return float(np.sqrt((len(estimates) - 1) * estimates.var(axis=0).mean()))


def _depths(rig: Rig, view: BoardView) -> np.ndarray:
    """Z (n,) of the corners, where each camera ray meets the projector's."""
    seen, lit = Optics.of(rig.camera).rays(view.camera_px), Optics.of(rig.projector).rays(view.projector_px)
    normal = np.cross(seen @ rig.R.T, lit)
    # A corner beyond a fold of the lens has no ray, and counts as wholly wrong.
    return np.nan_to_num((np.cross(lit, rig.T) * normal).sum(-1) / (normal * normal).sum(-1))


def _coverage(lens: Lens, corners: Sequence[np.ndarray]) -> np.ndarray:
    covered = np.zeros((lens.height, lens.width), np.uint8)
    for pixels in corners:
        cv2.fillConvexPoly(covered, cv2.convexHull(np.rint(pixels).astype(np.int32)), (1,))
    return coverage_grid(np.argwhere(covered)[:, ::-1], lens.width, lens.height)


def _doubts(poses: Sequence[PoseError], covered: np.ndarray, device: str, large_px: float) -> list[str]:
    doubts = []
    if len(poses) < _ENOUGH_POSES:
        doubts.append(f"{len(poses)} poses are few. Add some: about 10 are usual.")
    if covered.mean() < _ENOUGH_COVERAGE:
        doubts.append(
            f"The board covered only {covered.mean():.0%} of the {device}'s image, and distortion is a "
            "guess elsewhere. Add poses near its edges and corners."
        )
    if (worst := max(poses, key=lambda pose: pose.fitted)).fitted > large_px:
        doubts.append(
            f"The error reaches {worst.fitted:.1f} px, in {worst.name}. Check that the board is flat and "
            "still, and that focus and mounts stayed the same throughout."
        )
    return doubts


def _swapped_size(lens: Lens, views: Sequence[BoardView]) -> list[str]:
    """If only boards near one corner of the picture are lit, only the principal point is left to tell."""
    size, centre = np.array([lens.width, lens.height]), np.array([lens.cx, lens.cy])
    fits = all((view.projector_px < size[::-1]).all() for view in views)
    # A projector throws its picture off its axis along the short side only.
    off_given, off_swapped = (abs(centre[axis] / size.max() - 0.5) for axis in (size.argmax(), size.argmin()))
    if not fits or off_swapped > off_given - _OFF_CENTRE:
        return []
    return [
        f"The boards and the principal point suit a projector of {lens.height}x{lens.width} better than one "
        f"of {lens.width}x{lens.height}. Check --projector, which is width x height."
    ]


def _describe(device: str, lens: Lens, focal_sigma: float | None) -> str:
    spread = "as given" if focal_sigma is None else f"+-{focal_sigma:.1f}"
    return (
        f"{device}: {lens.width}x{lens.height}, fx {lens.fx:.1f} ({spread}), fy {lens.fy:.1f}, "
        f"centre ({lens.cx:.1f}, {lens.cy:.1f})."
    )


def _overall(poses: Sequence[PoseError], views: Sequence[BoardView]) -> float:
    return _rms(np.repeat([pose.fitted for pose in poses], [len(view.points) for view in views]))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]

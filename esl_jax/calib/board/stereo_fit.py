"""Both lenses and the pose between them, adjusted together.

A corner is found in the camera and only carried into the projector, so both share its error.
OpenCV's stereo solver takes the two as independent, and cannot hold one lens fixed. Here the
projector's residual counts only for what the camera's does not explain, which is far less.
"""

import dataclasses
from collections.abc import Sequence

import cv2
import numpy as np

from esl_jax.calib.board.lens_fit import (
    board_pose,
    fit_lens,
    fitted_terms,
    lens_numbers,
    project_board,
    with_numbers,
)
from esl_jax.calib.board.views import BoardView
from esl_jax.core.geometry.rig import Lens, Raster, Rig
from esl_jax.rigs.checks import folds_over

_STEPS = 30
_OUTLIER_SIGMAS = 3.0
_MOST_LOSS = 1.1  # by which the RMS error may grow when a term is dropped


def fit_stereo(
    views: Sequence[BoardView], projector_size: tuple[int, int], where: str, lens: Lens | None = None
) -> Rig:
    """The rig that explains the views. A camera `lens`, if given, is kept as it is."""
    points = [view.points for view in views]
    camera = lens or fit_lens(points, [view.camera_px for view in views], views[0].camera_size, where)
    projector = fit_lens(points, [view.projector_px for view in views], projector_size, where)
    rotations, shifts = [], []
    for view in views:
        seen = board_pose(camera, view.points, view.camera_px)
        lit = board_pose(projector, view.points, view.projector_px)
        rotations.append(cv2.Rodrigues(lit[:3])[0] @ cv2.Rodrigues(seen[:3])[0].T)
        shifts.append(lit[3:] - rotations[-1] @ seen[3:])
    left, _, right = np.linalg.svd(np.median(rotations, axis=0))
    # A laser projector draws its long lines fast. The timing step measures the order.
    raster = Raster(slow_axis="x" if projector.width < projector.height else "y")
    rig = Rig(camera, projector, left @ right, np.median(shifts, axis=0), raster)
    return _without_needless_folds(adjust(rig, views, lens is not None), views, lens is not None)


def _without_needless_folds(rig: Rig, views: Sequence[BoardView], keep_camera: bool) -> Rig:
    """Boards that keep to the middle of an image leave k2 a guess, which can fold the corners over."""
    for device in ("projector",) if keep_camera else ("camera", "projector"):
        lens = getattr(rig, device)
        if folds_over(lens):
            bare = dataclasses.replace(lens, distortion=lens.distortion * [1, 0, 1, 1, 0])
            trial = adjust(dataclasses.replace(rig, **{device: bare}), views, keep_camera)
            before, after = (
                np.linalg.norm(np.concatenate([reproject(each, view)[1] for view in views]))
                for each in (rig, trial)
            )
            rig = trial if after < _MOST_LOSS * before else rig
    return rig


def adjust(rig: Rig, views: Sequence[BoardView], keep_camera: bool) -> Rig:
    """Levenberg-Marquardt from a rig that is nearly right. High terms of zero stay zero.

    The unknowns are the camera's lens, the projector's, its pose (6), then each board's pose (6).
    """
    poses = [board_pose(rig.camera, view.points, view.camera_px) for view in views]
    between = [cv2.Rodrigues(np.asarray(rig.R))[0].ravel(), rig.T]
    unknowns = np.concatenate([lens_numbers(rig.camera), lens_numbers(rig.projector), *between, *poses])
    lenses = fitted_terms(rig.camera) & (not keep_camera), fitted_terms(rig.projector)
    free = np.concatenate([*lenses, np.ones(6 + 6 * len(views), bool)])
    residuals, slopes = _linearise(rig, unknowns, views)
    damping = 1e-6
    for _ in range(_STEPS):
        weights = _weights(residuals)
        errors = (weights * residuals).ravel()
        jacobian = (weights[..., None] * slopes[..., free]).reshape(len(errors), -1)
        normal, trial = jacobian.T @ jacobian, unknowns.copy()
        trial[free] -= np.linalg.solve(normal + damping * np.diag(np.diag(normal)), jacobian.T @ errors)
        attempt = _linearise(rig, trial, views)
        gain = 1 - np.square(weights * attempt[0]).sum() / np.square(errors).sum()
        if gain > 0:
            unknowns, (residuals, slopes) = trial, attempt
        if abs(gain) < 1e-5 and damping <= 1e-8:
            break
        damping = max(damping / 30, 1e-12) if gain > 0 else damping * 30
    return _rig(rig, unknowns)


def reproject(rig: Rig, view: BoardView) -> tuple[np.ndarray, np.ndarray]:
    """The board's pose (6,) that suits both devices best, and its residuals (n, 2 devices, 2) in pixels."""
    pose = board_pose(rig.camera, view.points, view.camera_px)
    for _ in range(5):
        residuals, slopes = _view_terms(rig, view, pose)
        pose = pose - np.linalg.lstsq(slopes[..., -6:].reshape(-1, 6), residuals.ravel())[0]
    return pose, _view_terms(rig, view, pose)[0]


def _view_terms(rig: Rig, view: BoardView, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals (n, 2, 2), and their slopes (n, 2, 2, m) in the shared unknowns and the board's pose."""
    turn = cv2.Rodrigues(np.asarray(rig.R))[0].ravel()
    rotation, shift, *parts = cv2.composeRT(pose[:3], pose[3:], turn, np.asarray(rig.T))
    chain = np.block([parts[:4], parts[4:]])  # the composed pose, in the board's pose and then the rig's
    seen, by_camera = project_board(rig.camera, view.points, pose)
    lit, by_projector = project_board(rig.projector, view.points, np.concatenate([rotation, shift]).ravel())
    camera_end, projector_end, shared = _ends(rig)
    slopes = np.zeros((len(seen), 2, 2, shared + 6))
    slopes[:, 0, :, :camera_end], slopes[:, 0, :, shared:] = by_camera[..., 6:], by_camera[..., :6]
    slopes[:, 1, :, camera_end:projector_end] = by_projector[..., 6:]
    slopes[:, 1, :, projector_end:] = by_projector[..., :6] @ np.roll(chain, 6, axis=1)
    return np.stack([seen - view.camera_px, lit - view.projector_px], axis=1), slopes


def _linearise(rig: Rig, unknowns: np.ndarray, views: Sequence[BoardView]) -> tuple[np.ndarray, np.ndarray]:
    """Independent residuals (corners, 2, 2) of all views, and their slopes (corners, 2, 2, unknowns)."""
    rig, all_residuals, all_slopes = _rig(rig, unknowns), [], []
    shared = _ends(rig)[2]
    for index, view in enumerate(views):
        own = slice(shared + 6 * index, shared + 6 * index + 6)
        residuals, slopes = _view_terms(rig, view, unknowns[own])
        along_board = slopes[..., -3:] @ cv2.Rodrigues(unknowns[own][:3])[0][:, :2]
        carry = along_board[:, 1] @ np.linalg.inv(along_board[:, 0])  # projector pixels a camera pixel
        residuals[:, 1] -= (carry @ residuals[:, 0, :, None])[..., 0]
        slopes[:, 1] -= carry @ slopes[:, 0]
        spread = np.zeros((*residuals.shape, len(unknowns)))
        spread[..., :shared], spread[..., own] = slopes[..., :shared], slopes[..., shared:]
        all_residuals.append(residuals)
        all_slopes.append(spread)
    return np.concatenate(all_residuals), np.concatenate(all_slopes)


def _weights(residuals: np.ndarray) -> np.ndarray:
    """One over each device's noise, and less for outliers (Cauchy): (corners, 2, 1)."""
    lengths = np.linalg.norm(residuals, axis=-1, keepdims=True)
    noise = np.maximum(np.median(lengths, axis=0), 1e-3)
    return 1 / np.hypot(noise, lengths / _OUTLIER_SIGMAS)


def _ends(rig: Rig) -> list[int]:
    """Where the camera's lens, the projector's and its pose end among the unknowns."""
    return np.cumsum([4 + len(rig.camera.distortion), 4 + len(rig.projector.distortion), 6]).tolist()


def _rig(like: Rig, unknowns: np.ndarray) -> Rig:
    camera, projector, pose, _ = np.split(unknowns, _ends(like))
    return dataclasses.replace(
        like,
        camera=with_numbers(like.camera, camera),
        projector=with_numbers(like.projector, projector),
        R=cv2.Rodrigues(pose[:3])[0],
        T=pose[3:].copy(),
    )

"""One lens from views of a board, and the poses that cannot determine one."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from esl_jax.calib.board.views import BoardView
from esl_jax.core.geometry.rig import Lens
from esl_jax.errors import EslError
from esl_jax.optics import EQUIDISTANT, FITTED_MODELS, RADTAN, Optics

MIN_POSES = 3
_DISTINCT_DEGREES = 5.0
_MAX_FOCAL_DOUBT = 0.05
_K3_GAIN = 0.9  # the highest terms run wild where no corner was, so they must earn their place
_USUAL_TERMS = {RADTAN: (0, 2, 3), EQUIDISTANT: (0, 1)}  # the coefficients that are always fitted
_FISHEYE_FOCALS = np.geomspace(0.22, 3.0, 14)  # over the image's longer side
_STEPS = 80
_TILT = (
    "Tilt the board by 20 to 40 degrees, in another direction each time, and let it fill more of the view."
)


class _Fit(NamedTuple):
    rms: float
    lens: Lens
    rotations: Sequence[np.ndarray]
    focal_sigma: float


def check_views(views: Sequence[BoardView], where: str, notes: Sequence[str]) -> None:
    """`notes` say why other poses were left out."""
    if len(views) < MIN_POSES:
        raise EslError(
            f"{where} gives too few usable poses of the board: {len(views)}. A lens needs at least "
            f"{MIN_POSES}, and 10 are better. Capture more." + "".join(f"\n  {note}" for note in notes[:5])
        )
    for view in views:
        if view.camera_size != views[0].camera_size:
            sizes = ["{}x{}".format(*each.camera_size) for each in (view, views[0])]
            raise EslError(
                f"{where}: {view.name} is {sizes[0]}, but {views[0].name} is {sizes[1]}. "
                "Capture every pose with the same camera."
            )


def fit_lens(
    points: Sequence[np.ndarray],
    pixels: Sequence[np.ndarray],
    size: tuple[int, int],
    where: str,
    model: str = RADTAN,
) -> Lens:
    """The lens that takes each pose's board points (n, 3) to its pixels (n, 2).

    `where` names the input, and `model` is a key of `FITTED_MODELS`.
    """
    try:
        rms, lens, rotations, focal_sigma = _fit(points, pixels, size, *FITTED_MODELS[model])
    except (cv2.error, np.linalg.LinAlgError) as error:
        raise EslError(f"{where}: the poses are too similar to determine a lens. {_TILT}") from error
    normals = np.array([cv2.Rodrigues(rotation)[0][:, 2] for rotation in rotations])
    apart = np.degrees(np.arccos(np.clip(np.abs(normals @ normals.T), 0, 1))) >= _DISTINCT_DEGREES
    triples = itertools.combinations(range(len(normals)), 3)
    if not any(apart[a, b] and apart[a, c] and apart[b, c] for a, b, c in triples):
        raise EslError(
            f"{where}: the poses are too similar. No three of the {len(normals)} differ in tilt by "
            f"{_DISTINCT_DEGREES:g} degrees, and sliding a board tells nothing of the focal length. {_TILT}"
        )
    if not focal_sigma < _MAX_FOCAL_DOUBT * lens.fx:
        raise EslError(
            f"{where}: the poses are too similar, or their corners too poor (RMS {rms:.2f} px): they leave "
            f"the focal length uncertain by more than {_MAX_FOCAL_DOUBT:.0%}. {_TILT}"
        )
    return lens


def refit_lens(points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], like: Lens) -> Lens:
    """The same model from some of the poses, however poorly they determine it."""
    if len(like.distortion) == 5:
        return _calibrate(points, pixels, (like.width, like.height), free_k3=bool(like.distortion[4])).lens
    return _adjust(points, pixels, like, fitted_terms(like)).lens


def lens_numbers(lens: Lens) -> np.ndarray:
    """fx, fy, cx, cy and the distortion."""
    return np.array([lens.fx, lens.fy, lens.cx, lens.cy, *lens.distortion], float)


def with_numbers(like: Lens, numbers: np.ndarray) -> Lens:
    fx, fy, cx, cy = numbers[:4].tolist()
    return dataclasses.replace(like, fx=fx, fy=fy, cx=cx, cy=cy, distortion=numbers[4:].copy())


def fitted_terms(lens: Lens) -> np.ndarray:
    """Which of a lens's numbers a further fit may change: a high term of zero stays zero."""
    numbers = lens_numbers(lens)
    term = np.arange(len(numbers)) - 4
    return (term < 0) | np.isin(term, _USUAL_TERMS[lens.model]) | (numbers != 0)


def board_pose(lens: Lens, points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The board's Rodrigues vector and translation in the lens's frame, as one array (6,)."""
    if len(lens.distortion) == 5:
        _, rotation, shift = cv2.solvePnP(points, pixels, lens.matrix, np.asarray(lens.distortion, float))
        return np.concatenate([rotation, shift]).ravel()
    # OpenCV's own undistortion fails on wide lenses. Start from rays, and finish in pixels.
    rays = Optics.of(lens).rays(pixels)
    seen = np.isfinite(rays[:, 2])
    if seen.sum() < len(seen) / 2:
        raise EslError("The lens gives no ray to most corners of a board. Give this camera's own lens file.")
    pose = np.concatenate(cv2.solvePnP(points[seen], rays[seen, :2], np.eye(3), np.zeros(5))[1:]).ravel()
    for _ in range(3):
        at, slopes = project_board(lens, points, pose)
        pose = pose - np.linalg.lstsq(slopes[..., :6].reshape(-1, 6), (at - pixels).ravel())[0]
    return pose


def project_board(lens: Lens, points: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (n, 2), and their slopes (n, 2, 6 + m) in the pose and in the lens's m numbers."""
    arguments = pose[:3], pose[3:], lens.matrix, np.asarray(lens.distortion, float)
    if lens.model == EQUIDISTANT:
        pixels, slopes = cv2.fisheye.projectPoints(points.astype(float)[:, None], *arguments)
        slopes = np.roll(slopes[:, :14], 6, axis=1)  # there the pose follows the lens, and then comes a skew
    else:
        pixels, slopes = cv2.projectPoints(points, *arguments)
    return pixels.reshape(-1, 2), slopes.reshape(len(points), 2, -1)


def _fit(
    points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], size: tuple[int, int], model: str, count: int
) -> _Fit:
    if count == 5:
        plain, full = (_calibrate(points, pixels, size, free_k3) for free_k3 in (False, True))
        return full if full.rms < _K3_GAIN * plain.rms else plain
    start = _ideal_fisheye(points, pixels, size)
    plain = _adjust(points, pixels, start, fitted_terms(start))
    if model == EQUIDISTANT:
        full = _adjust(points, pixels, plain.lens, np.ones(8, bool))
        return full if full.rms < _K3_GAIN * plain.rms else plain
    # A fisheye follows a lens of any width, so it is the safer start for a ratio too.
    return _adjust(points, pixels, _as_ratio(plain.lens, pixels, count), np.ones(4 + count, bool))


def _ideal_fisheye(points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], size: tuple[int, int]) -> Lens:
    """The centred lens without distortion whose focal length suits the boards best."""

    def error(lens: Lens) -> float:
        if any(np.isnan(Optics.of(lens).rays(each)).any() for each in pixels):
            return np.inf
        poses = [board_pose(lens, *view) for view in zip(points, pixels, strict=True)]
        return float(np.square(_linearise(points, pixels, lens, poses)[0]).sum())

    centre = (size[0] - 1) / 2, (size[1] - 1) / 2
    focals = (max(size) * _FISHEYE_FOCALS).tolist()
    return min((Lens(*size, focal, focal, *centre, np.zeros(4), EQUIDISTANT) for focal in focals), key=error)


def _as_ratio(lens: Lens, pixels: Sequence[np.ndarray], count: int) -> Lens:
    """A radtan lens of `count` coefficients that bends the rays of these pixels nearly as `lens` does."""
    at = np.concatenate(pixels)
    r2 = np.square(Optics.of(lens).rays(at)[:, :2]).sum(-1)
    bent2 = np.square((at - (lens.cx, lens.cy)) / (lens.fx, lens.fy)).sum(-1)
    r2, scale = r2[r2 > 0], np.sqrt(bent2[r2 > 0] / r2[r2 > 0])
    distortion = np.zeros(count)
    distortion[[0, 5]] = np.linalg.lstsq(np.column_stack([r2, -scale * r2]), scale - 1)[0]
    return dataclasses.replace(lens, distortion=distortion, model=RADTAN)


def _adjust(points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], lens: Lens, free: np.ndarray) -> _Fit:
    """Levenberg-Marquardt on the `free` numbers of a lens and the boards' poses.

    OpenCV's fisheye solver has no damping, and stops with an error on ordinary sets of poses.
    """
    poses = np.array([board_pose(lens, *view) for view in zip(points, pixels, strict=True)])
    own, free = len(free), np.append(free, np.ones(poses.size, bool))
    errors, slopes = _linearise(points, pixels, lens, poses)
    damping = 1e-4
    for _ in range(_STEPS):
        normal, step = slopes[:, free].T @ slopes[:, free], np.zeros(len(free))
        step[free] = np.linalg.solve(normal + damping * np.diag(np.diag(normal)), slopes[:, free].T @ errors)
        trial = with_numbers(lens, lens_numbers(lens) - step[:own]), poses - step[own:].reshape(-1, 6)
        attempt = _linearise(points, pixels, *trial)
        gain = 1 - np.square(attempt[0]).sum() / np.square(errors).sum()
        # A ratio can chase noise with a pole that a zero all but cancels, which tears a ring in the image.
        if gain > 0 and not _has_pole(trial[0]):
            (lens, poses), (errors, slopes) = trial, attempt
            if gain < 1e-4 and damping <= 1e-8:
                break
            damping = max(damping / 10, 1e-9)
        else:
            damping *= 10
    variance = np.square(errors).sum() / max(len(errors) - free.sum(), 1)
    scaled = slopes[:, free] / (lengths := np.linalg.norm(slopes[:, free], axis=0))
    spread = np.diag(np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(lengths)))) / lengths**2
    rms = float(np.sqrt(2 * np.square(errors).mean()))
    return _Fit(rms, lens, list(poses[:, :3]), float(np.sqrt(variance * spread[:2].max())))


def _has_pole(lens: Lens) -> bool:
    roots = np.roots([*lens.distortion[5:8][::-1], 1])
    corner2 = (lens.width / lens.fx) ** 2 + (lens.height / lens.fy) ** 2  # twice the way to a corner, squared
    return bool(((roots.imag == 0) & (roots.real > 0) & (roots.real < corner2)).any())


def _linearise(
    points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], lens: Lens, poses: Iterable[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """All residuals (2 n,), and their slopes in the lens's numbers and then in each pose."""
    errors, blocks, own = [], [], 4 + len(lens.distortion)
    for index, pose in enumerate(poses):
        at, slopes = project_board(lens, points[index], pose)
        block = np.zeros((at.size, own + 6 * len(points)))
        block[:, :own] = slopes[..., 6:].reshape(at.size, own)
        block[:, own + 6 * index : own + 6 * index + 6] = slopes[..., :6].reshape(at.size, 6)
        errors.append((at - pixels[index]).ravel())
        blocks.append(block)
    return np.concatenate(errors), np.concatenate(blocks)


def _calibrate(
    points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], size: tuple[int, int], free_k3: bool
) -> _Fit:
    rms, matrix, distortion, rotations, _, sigmas, *_ = cv2.calibrateCameraExtended(
        [each.astype(np.float32) for each in points],
        [each.astype(np.float32) for each in pixels],
        size,
        np.eye(3),
        np.zeros(5),
        flags=0 if free_k3 else cv2.CALIB_FIX_K3,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 60, 1e-9),
    )
    return _Fit(rms, Lens.from_matrix(*size, matrix, distortion), rotations, float(sigmas[:2].max()))

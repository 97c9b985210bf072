"""One lens from views of a board, by OpenCV's solver, and the poses that cannot determine one."""

import itertools
from collections.abc import Sequence

import cv2
import numpy as np

from esl_jax.calib.board.views import BoardView
from esl_jax.core.geometry.rig import Lens
from esl_jax.errors import EslError

MIN_POSES = 3
_DISTINCT_DEGREES = 5.0
_MAX_FOCAL_DOUBT = 0.05
_K3_GAIN = 0.9  # k3 runs wild where no corner was, so it must earn its place
_TILT = (
    "Tilt the board by 20 to 40 degrees, in another direction each time, and let it fill more of the view."
)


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
    points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], size: tuple[int, int], where: str
) -> Lens:
    """The lens that takes each pose's board points (n, 3) to its pixels (n, 2). `where` names the input."""
    try:
        rms, lens, rotations, focal_sigma = _calibrate(points, pixels, size, free_k3=False)
        with_k3 = _calibrate(points, pixels, size, free_k3=True)
    except cv2.error as error:
        raise EslError(f"{where}: the poses are too similar to determine a lens. {_TILT}") from error
    if with_k3[0] < _K3_GAIN * rms:
        rms, lens, rotations, focal_sigma = with_k3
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
    return _calibrate(points, pixels, (like.width, like.height), free_k3=like.distortion[4] != 0)[1]


def board_pose(lens: Lens, points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The board's Rodrigues vector and translation in the lens's frame, as one array (6,)."""
    _, rotation, shift = cv2.solvePnP(points, pixels, lens.matrix, np.asarray(lens.distortion, float))
    return np.concatenate([rotation, shift]).ravel()


def project_board(lens: Lens, points: np.ndarray, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (n, 2), and their slopes (n, 2, 15) in the pose (6), fx, fy, cx, cy and the distortion (5)."""
    pixels, slopes = cv2.projectPoints(
        points, pose[:3], pose[3:], lens.matrix, np.asarray(lens.distortion, float)
    )
    return pixels.reshape(-1, 2), slopes.reshape(-1, 2, 15)


def _calibrate(
    points: Sequence[np.ndarray], pixels: Sequence[np.ndarray], size: tuple[int, int], free_k3: bool
) -> tuple[float, Lens, Sequence[np.ndarray], float]:
    rms, matrix, distortion, rotations, _, sigmas, *_ = cv2.calibrateCameraExtended(
        [each.astype(np.float32) for each in points],
        [each.astype(np.float32) for each in pixels],
        size,
        np.eye(3),
        np.zeros(5),
        flags=0 if free_k3 else cv2.CALIB_FIX_K3,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 60, 1e-9),
    )
    return rms, Lens.from_matrix(*size, matrix, distortion), rotations, float(sigmas[:2].max())

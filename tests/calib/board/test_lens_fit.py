"""Calibration of the lens models other than the one of five coefficients, on corners that OpenCV projects."""

import cv2
import numpy as np
import opencv_reference as reference
import pytest
from sample_rigs import full_rig

from esl_jax import Lens
from esl_jax.calib import load_lens
from esl_jax.calib.board.lens_fit import fit_lens, refit_lens
from esl_jax.calib.board.stereo_fit import fit_stereo
from esl_jax.calib.board.views import BoardView

POINTS = 0.03 * np.array([(x - 4, y - 2.5, 0) for y in range(6) for x in range(9)])
FULL = np.array([0.5, 0.1, 2e-3, -1e-3, 0.01, 0.8, 0.2, 0.03, 4e-3, -1e-3, -3e-3, 2e-3, 0.03, -0.02])
LENSES = {
    "equidistant": Lens(640, 480, 290.0, 291.0, 330.0, 232.0, np.array([-0.05, 0.01, 0, 0]), "equidistant"),
    "rational": Lens(640, 480, 420.0, 418.0, 322.0, 238.0, FULL[:8]),
    "thin-prism": Lens(640, 480, 420.0, 418.0, 322.0, 238.0, FULL[:12]),
    "tilted": Lens(640, 480, 420.0, 418.0, 322.0, 238.0, FULL),
}


def boards(lens, count, distances, rng):
    """The corners (n, 3) of boards that lie all over the image."""
    while count:
        ray = reference.rays(lens, rng.uniform(0, [lens.width, lens.height]))[0]
        turn = cv2.Rodrigues(rng.normal(0, 0.35, 3) + 0.6 * np.cross([0, 0, 1], ray / np.linalg.norm(ray)))[0]
        corners = POINTS @ turn.T + rng.uniform(*distances) * ray / np.linalg.norm(ray)
        pixels = reference.project(lens, corners)
        if corners[:, 2].min() > 0.05 and ((pixels > 0) & (pixels < [lens.width, lens.height])).all():
            count -= 1
            yield corners


def seen(lens, corners, rng, noise=0.05):
    return reference.project(lens, corners) + rng.normal(0, noise, (len(corners), 2))


@pytest.mark.parametrize("model", LENSES)
def test_each_model_is_recovered(model, seed=0):
    true, rng = LENSES[model], np.random.default_rng(seed)
    pixels = [seen(true, corners, rng) for corners in boards(true, 16, (0.25, 0.45), rng)]
    lens = fit_lens([POINTS] * 16, pixels, (640, 480), "boards", model)
    assert (lens.model, len(lens.distortion)) == (true.model, len(true.distortion))
    at = np.concatenate(pixels)
    for found in (lens, refit_lens([POINTS] * 13, pixels[:13], lens)):
        rays = [reference.rays(each, at) for each in (true, found)]
        a, b = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in rays)
        left, _, right = np.linalg.svd(a.T @ b)  # the pose takes up a turn of the whole camera
        assert true.fx * np.sqrt(np.square(a @ left @ right - b).sum(1).mean()) < 0.25


@pytest.mark.parametrize("model", ["equidistant", "tilted"])
def test_a_rig_is_calibrated_around_a_given_lens(model):
    rig, rng = full_rig(camera=LENSES[model]), np.random.default_rng(1)
    views = []
    for lit in boards(rig.projector, 10, (0.7, 1.0), rng):
        pixels = seen(rig.camera, (lit - rig.T) @ rig.R, rng, 0.02), seen(rig.projector, lit, rng)
        views.append(BoardView("pose", (640, 480), POINTS, *pixels))
    found = fit_stereo(views, (1080, 1920), "boards", rig.camera)
    assert found.camera.model == rig.camera.model
    np.testing.assert_array_equal(found.camera.distortion, rig.camera.distortion)
    np.testing.assert_allclose(found.T, rig.T, atol=1.5e-3)
    assert found.projector.fx == pytest.approx(rig.projector.fx, rel=3e-3)


def test_the_command_fits_a_fisheye_to_pictures(esl, tmp_path):
    true = LENSES["equidistant"]
    rays = reference.rays(true, np.mgrid[:640, :480].T).reshape(480, 640, 3)
    for number, corners in enumerate(boards(true, 8, (0.25, 0.35), np.random.default_rng(2))):
        # From the corners' own frame, in squares, to the camera's.
        frame = np.column_stack([corners[1] - corners[0], corners[9] - corners[0], corners[0]])
        x, y, w = np.moveaxis(rays @ np.linalg.inv(frame).T, -1, 0)
        x, y = x / w, y / w
        squares = np.tanh(6 * np.sin(np.pi * x)) * np.tanh(6 * np.sin(np.pi * y))
        image = np.where((w > 0) & (abs(x - 4) < 5) & (abs(y - 2.5) < 3.5), squares, 1)
        cv2.imwrite(str(tmp_path / f"{number}.png"), (128 + 100 * image).astype(np.uint8))
    esl("calibrate", "camera", tmp_path, "--model", "equidistant", "--out", tmp_path / "lens.yaml")
    lens = load_lens(tmp_path / "lens.yaml")
    assert (lens.model, lens.fx, lens.cx) == (
        "equidistant",
        pytest.approx(290, abs=2),
        pytest.approx(330, abs=2),
    )
    again = "calibrate", "camera", tmp_path / "lens.yaml", "--out", tmp_path / "copy.yaml"
    assert "cannot convert" in esl(*again, "--model", "rational", status=2).stderr
    assert "640x480 (equidistant)" in esl(*again).stdout

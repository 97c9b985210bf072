import cv2
import jax
import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax.core.geometry.projector_view import camera_rays, projector_depth
from esl_jax.simulate import Plane, Sphere, render

RIG = small_rig()
view = jax.jit(projector_depth)


def cast_from_projector(scene):
    """The exact answer, on every fourth pixel."""
    lens = RIG.projector
    pixels = np.stack(np.meshgrid(np.arange(0.0, lens.width, 4), np.arange(0.0, lens.height, 4)), -1)
    rays = cv2.undistortPoints(pixels.reshape(-1, 1, 2), lens.matrix, lens.distortion)[:, 0]
    rays = np.column_stack([rays, np.ones(len(rays))]) @ RIG.R
    distances = [shape.distance(-RIG.R.T @ RIG.T, rays, np.zeros(len(rays))) for shape in scene]
    return np.min(distances, 0).reshape(pixels.shape[:2])


@pytest.mark.parametrize("turn", [0.0, 0.7, -0.7])
def test_a_wall_has_no_holes_though_events_drop_out(turn):
    scene = [Plane(centre=(0, 0, 1), rotation=(0.2, turn, 0))]
    depth = render(RIG, scene).depth.astype(np.float32)
    depth[np.random.default_rng(0).random(depth.shape) < 0.05] = np.nan
    seen = np.asarray(view(RIG, depth))
    assert seen.shape == (1920, 1080)
    assert np.isfinite(seen).all()
    error = np.abs(seen[::4, ::4] - cast_from_projector(scene))
    assert np.median(error) < 1.2e-3
    assert error.max() < 0.01


def test_steps_stay_sharp_and_hidden_surfaces_are_not_invented():
    scene = [Plane(centre=(0, 0, 1.2)), Sphere(centre=(0, 0, 0.6), radius=0.07)]
    seen, exact = np.asarray(view(RIG, render(RIG, scene).depth))[::4, ::4], cast_from_projector(scene)
    assert not ((seen > 0.7) & (seen < 1.1)).any()
    assert np.mean(np.abs(seen - exact)[exact < 0.7] < 0.01) > 0.95
    assert np.mean(np.abs(seen - exact) > 0.01) < 0.005
    assert 0.02 < np.isnan(seen).mean() < 0.15  # the wall that the ball hides from the camera


def test_no_depth_and_given_rays():
    assert np.isnan(view(RIG, np.full((240, 320), np.nan, np.float32))).all()
    depth = np.ones((240, 320), np.float32)
    np.testing.assert_allclose(
        view(RIG, depth, jax.jit(camera_rays)(RIG.camera)), view(RIG, depth), atol=1e-3
    )

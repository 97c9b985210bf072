import dataclasses

import cv2
import numpy as np
import pytest
from sample_rigs import small_rig
from wall_scenes import POSES, errors_mm, knocked, view, wall

from esl_jax.calib.walls.refine import refine_rig
from esl_jax.core.geometry.rig import Raster
from esl_jax.errors import EslError
from esl_jax.simulate import make_scene

TRUE = small_rig()


@pytest.fixture(scope="module")
def walls():
    return [view(TRUE, wall(*pose), seed, scans=12) for seed, pose in enumerate(POSES)]


@pytest.fixture(scope="module")
def boards(walls):
    normals = (cv2.Rodrigues(np.array([pitch, yaw, 0]))[0][:, 2] for _, pitch, yaw in POSES)
    return [
        dataclasses.replace(each, known_plane=normal / (normal[2] * pose[0]))
        for each, normal, pose in zip(walls, normals, POSES, strict=True)
    ]


def error_mm(rig):
    return np.median(np.abs(errors_mm(rig, TRUE, make_scene("still-life", TRUE, 0.6))))


def with_projector(rig, **changes):
    return dataclasses.replace(rig, projector=dataclasses.replace(rig.projector, **changes))


@pytest.mark.parametrize("device", ["camera", "projector"])
@pytest.mark.parametrize("axis", [(0, 1, 0), (0, 0, 1), (1, -1, 1)])
def test_a_knock_is_repaired_to_twice_the_original_error(walls, axis, device):
    broken = knocked(TRUE, axis, device)
    rig, report = refine_rig(broken, walls)
    assert error_mm(broken) > 5 * error_mm(TRUE)
    assert error_mm(rig) < 2 * error_mm(TRUE)
    assert rig.baseline == pytest.approx(TRUE.baseline, rel=1e-12)
    assert "Lens: kept" in report.text()


def test_a_sound_rig_is_left_alone(walls):
    rig, report = refine_rig(TRUE, walls)
    np.testing.assert_array_equal(rig.R, TRUE.R)
    assert report.next_step == "Keep the rig that you have."


def test_the_small_errors_of_a_real_calibration_do_not_set_the_lens_loose(walls):
    camera = dataclasses.replace(
        TRUE.camera, distortion=TRUE.camera.distortion + np.array([0.002, -0.006, 0, 0, 0])
    )
    rig, _ = refine_rig(knocked(small_rig(camera=camera), (0, 1, 0)), walls)
    assert rig.projector.fx == TRUE.projector.fx
    assert error_mm(rig) < 3


def everything_off():
    rig = with_projector(TRUE, fx=2415.0, fy=2425.0, cx=535.0, distortion=np.array([-0.03, 0.15, 0, 0, 0]))
    raster = Raster(time_curve=np.array([-0.002, -0.001, 0.002, 0.001]))
    return knocked(dataclasses.replace(rig, raster=raster, T=1.02 * rig.T), (1, 2, 1))


def test_with_boards_pose_lens_timing_and_scale_are_refined_together(boards):
    rig, report = refine_rig(everything_off(), boards)
    assert error_mm(everything_off()) > 10
    assert error_mm(rig) < 2 * error_mm(TRUE)
    assert rig.baseline == pytest.approx(TRUE.baseline, rel=0.005)
    assert "set by the boards" in report.text()


def test_without_boards_the_same_rig_is_flat_but_not_called_good(walls):
    rig, report = refine_rig(everything_off(), walls, baseline_m=TRUE.baseline)
    assert error_mm(rig) < 3e3 * report.depth_error_m
    assert report.held_out_error < 0.6
    assert "distance is uncertain" in report.text()


def test_a_wrong_curve_is_not_taken_for_a_knock(walls):
    start = small_rig(raster=Raster(time_curve=np.array([-0.002, -0.001, 0.002, 0.001])))
    rig, report = refine_rig(start, walls)
    assert error_mm(rig) < 2 * error_mm(TRUE)
    assert "Pose: kept" in report.text()


def test_the_baseline_fixes_the_scale_and_held_parts_stay(walls):
    start = knocked(small_rig(T=1.03 * TRUE.T), (0, 1, 0))
    rig, _ = refine_rig(start, walls, baseline_m=TRUE.baseline, hold=["lens", "timing"])
    assert error_mm(rig) < 2 * error_mm(TRUE)
    rig, report = refine_rig(start, walls, hold=["pose"])
    np.testing.assert_array_equal(rig.R, start.R)
    assert "Pose: kept, as --hold asks" in report.text()


def test_refusals(walls):
    with pytest.raises(EslError, match="wall 0 is the only pose"):
        refine_rig(TRUE, walls[:1])
    with pytest.raises(EslError, match="too alike"):
        refine_rig(TRUE, [view(TRUE, wall(0.6 + 0.01 * n, 0.02 * n), n, scans=1) for n in range(3)])
    with pytest.raises(EslError, match="far from the rig's"):
        refine_rig(TRUE, walls, baseline_m=120.0)
    with pytest.raises(EslError, match="nothing is left"):
        refine_rig(TRUE, walls, hold=["pose", "lens", "timing"])

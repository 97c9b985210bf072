"""The equidistant model and OpenCV's 8, 12 and 14 coefficients, from the formulas to depth."""

import dataclasses

import jax
import numpy as np
import opencv_reference as reference
import pytest
from sample_rigs import full_rig

import esl_jax
from esl_jax import EslError, Lens, core
from esl_jax.optics import Optics
from esl_jax.simulate import Plane, render

FULL = np.array([0.5, 0.1, 2e-3, -1e-3, 0.01, 0.8, 0.2, 0.03, 4e-3, -1e-3, -3e-3, 2e-3, 0.03, -0.02])
BEND = np.array([-0.048, 0.011, -0.055, 0.0215])
LENSES = {
    "5": full_rig().camera,
    **{str(count): Lens(640, 480, 420.0, 418.0, 322.0, 238.0, FULL[:count]) for count in (8, 12, 14)},
    "fisheye": Lens(346, 260, 226.0, 225.0, 173.0, 133.0, BEND, "equidistant"),
    "wide fisheye": Lens(512, 512, 260.0, 260.0, 255.0, 257.0, BEND[::-1] / 20, "equidistant"),
}


@pytest.mark.parametrize("name", LENSES)
def test_both_copies_of_the_formulas_agree_with_opencv(name):
    lens = LENSES[name]
    pixels = np.random.default_rng(0).uniform(0, [lens.width - 1, lens.height - 1], (500, 2))
    pixels[:3] = (lens.cx, lens.cy), (0, 0), (lens.width - 1, lens.height - 1)
    rays, optics = reference.rays(lens, pixels), Optics.of(lens)
    np.testing.assert_allclose(reference.project(lens, rays), pixels, atol=1e-5)
    np.testing.assert_allclose(optics.rays(pixels), rays, atol=1e-7)
    np.testing.assert_allclose(optics.project(3 * rays), pixels, atol=1e-5)
    np.testing.assert_allclose(jax.jit(core.unproject)(lens, pixels), rays, atol=2e-5, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(core.project)(lens, 3 * rays), pixels, atol=1e-3)


def test_a_fisheyes_slopes_are_right_and_finite_on_the_axis():
    lens = LENSES["fisheye"]
    pixels = np.array([[lens.cx, lens.cy], [20.0, 30.0]])
    slopes = jax.jit(jax.grad(lambda lens: core.unproject(lens, pixels).sum()))(lens)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    for step, slope in zip(1e-5 * np.eye(len(lens.distortion)), slopes.distortion, strict=True):
        moved = reference.rays(dataclasses.replace(lens, distortion=lens.distortion + step), pixels)
        assert slope == pytest.approx((moved - reference.rays(lens, pixels)).sum() / 1e-5, rel=0.01, abs=1e-3)


def test_pixels_beyond_a_right_angle_or_a_fold_have_no_ray():
    circle = Lens(512, 512, 150.0, 150.0, 255.0, 255.0, np.zeros(4), "equidistant")
    folded = dataclasses.replace(LENSES["5"], distortion=np.array([-1.5, 0, 0, 0, 0]))
    for lens in (circle, folded):
        for rays in (
            core.unproject(lens, [[0.0, 0], [300, 250]]),
            Optics.of(lens).rays([[0, 0], [300, 250]]),
        ):
            assert np.isnan(rays[0]).all() and np.isfinite(rays[1]).all()


def test_a_lens_ends_at_a_pole_unless_a_zero_cancels_it():
    def reach(*coefficients):
        return Optics.of(dataclasses.replace(LENSES["8"], distortion=np.array(coefficients))).reach

    assert reach(0, 0, 0, 0, 0, -0.25, 0, 0) == pytest.approx(2, abs=0.01)
    assert reach(-0.250001, 0, 0, 0, 0, -0.25, 0, 0) > 40
    assert reach(-1 / 3, 0, 0, 0, 0, 0, 0, 0) == pytest.approx(1, abs=0.01)


def test_unknown_models_and_counts_are_refused():
    with pytest.raises(EslError, match="'omni' is not a known lens model"):
        dataclasses.replace(LENSES["5"], model="omni")
    for changes in ({"model": "equidistant"}, {"distortion": np.zeros(4)}, {"distortion": np.zeros(6)}):
        for use in (Optics.of, lambda lens: core.project(lens, np.ones(3))):
            with pytest.raises(EslError, match="distortion coefficients"):
                use(dataclasses.replace(LENSES["5"], **changes))


def rig_of(camera, projector):
    """A camera of 160x120 pixels, and a projector with a throw far shorter than a real one's."""
    models = {"fisheye": (BEND, "equidistant"), "14": (FULL,), "8": (FULL[:8],)}
    return full_rig(
        camera=Lens(160, 120, 70.0 if camera == "fisheye" else 100.0, 100.0, 81.0, 59.0, *models[camera]),
        projector=Lens(1080, 1920, 1300.0, 1310.0, 530.0, 950.0, *models[projector]),
    )


@pytest.mark.parametrize("models", [("fisheye", "14"), ("8", "fisheye")])
def test_the_simulator_and_the_solver_agree_with_opencv_on_a_wall(models, tmp_path):
    rig = rig_of(*models)
    truth = render(rig, [Plane(centre=(0, 0, 0.8))])
    lit = np.isfinite(truth.depth)
    pixels = np.argwhere(lit)[:, ::-1].astype(float)
    assert len(pixels) > 5000
    np.testing.assert_allclose(truth.projector_pixel[lit], reference.transfer(rig, pixels, 0.8), atol=1e-3)

    time_map = np.full(lit.shape, np.nan, np.float32)
    time_map[lit] = reference.phase(rig, pixels, 0.8)
    esl_jax.save_rig(rig, tmp_path / "rig.yaml")
    assert "version: 2" in (tmp_path / "rig.yaml").read_text()
    rig = esl_jax.load_rig(tmp_path / "rig.yaml")
    np.testing.assert_allclose(jax.jit(core.triangulate)(rig, pixels, time_map[lit]), 0.8, atol=2e-5)


def test_a_native_solver_keeps_the_models(tmp_path):
    pytest.importorskip("iree.compiler")
    rig = rig_of("fisheye", "fisheye")
    truth = render(rig, [Plane(centre=(0, 0, 0.8))])
    lit, time_map = np.isfinite(truth.depth), truth.phase.astype(np.float32)
    esl_jax.export.export_solver(rig, tmp_path / "a.esl", "host", window=3)
    solver = esl_jax.export.load_solver(tmp_path / "a.esl")
    error = np.abs(np.asarray(solver(time_map).depth) - 0.8)[lit]
    assert np.isfinite(error).mean() > 0.97 and np.nanpercentile(error, 99) < 2e-3
    assert Optics.of(solver.intrinsics) == Optics.of(rig.camera)

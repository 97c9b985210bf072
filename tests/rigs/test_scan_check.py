import dataclasses
import functools
import subprocess
import sys

import cv2
import numpy as np
import pytest
from sample_rigs import full_rig, small_rig
from wall_scenes import BENT, knocked, record, wall

from esl_jax import EslError, EslWarning, Raster, demo_rig, load_rig
from esl_jax.device import find_sweeps, open_source
from esl_jax.device import scan as scan_live
from esl_jax.export import export_solver, load_solver
from esl_jax.formats import open_events
from esl_jax.rigs.document import rig_to_document, with_inverted_pose
from esl_jax.rigs.plain_rig import PlainRig
from esl_jax.rigs.scan_check import check_rig_fits_scan
from esl_jax.simulate import SCENES, PhysicalSensor, Plane, Sensor, make_scene, render, simulate_scans

RIG = small_rig()
UPSIDE_DOWN = np.diag([-1.0, -1, 1])
ON_ITS_SIDE = cv2.Rodrigues(np.array([0, 0, np.pi / 2]))[0]
MOUNTS = {
    "usual": RIG,
    "upside down": small_rig(R=UPSIDE_DOWN @ RIG.R, T=UPSIDE_DOWN @ RIG.T, raster=Raster("x", True)),
    "level": small_rig(
        projector=dataclasses.replace(RIG.projector, width=1920, height=1080, cx=950.0, cy=530.0),
        R=ON_ITS_SIDE @ RIG.R,
        T=ON_ITS_SIDE @ RIG.T,
        raster=Raster("y", time_curve=BENT.time_curve),
    ),
    "fisheye": small_rig(
        camera=dataclasses.replace(RIG.camera, model="equidistant", distortion=np.array([-0.05, 0.01, 0, 0]))
    ),
}


@functools.cache
def scan(scene="still-life", rig=RIG, sensor=Sensor()):  # noqa: B008
    return next(simulate_scans(rig, make_scene(scene, rig), sensor=sensor)).time_map()


def sized(rig, width, height):
    return dataclasses.replace(rig, projector=dataclasses.replace(rig.projector, width=width, height=height))


@pytest.mark.parametrize("mount", MOUNTS)
def test_numpy_geometry_agrees_with_the_ray_caster(mount):
    rig = MOUNTS[mount]
    truth, plain = render(rig, make_scene("still-life", rig)), PlainRig.from_document(rig_to_document(rig))
    y, x = (each[::50] for each in np.nonzero(np.isfinite(truth.depth)))
    landing = plain.land(plain.camera.rays(np.column_stack([x, y])), truth.phase[y, x])
    np.testing.assert_allclose(1 / landing.inverse_depth, truth.depth[y, x], rtol=0.005)  # a line's worth
    np.testing.assert_allclose(landing.along, truth.projector_pixel[y, x, 1 - plain.slow_axis], atol=0.2)


@pytest.mark.parametrize("mount", MOUNTS)
def test_every_mount_passes_and_is_refused_when_inverted(mount):
    rig = MOUNTS[mount]
    assert check_rig_fits_scan(rig, scan(rig=rig))
    with pytest.raises(EslError, match="Most likely R and T are inverted"):
        check_rig_fits_scan(with_inverted_pose(rig), scan(rig=rig))


@pytest.mark.parametrize("scene", SCENES)
def test_the_true_rig_passes_on_every_scene(scene):
    assert check_rig_fits_scan(RIG, scan(scene))
    assert check_rig_fits_scan(RIG, scan(scene, sensor=PhysicalSensor.gen3(spot_px=1.5)))


def test_the_steps_of_coarse_pixels_are_no_skew():
    scene, sensor = make_scene("fan", RIG, 0.96), PhysicalSensor.evk4(spot_px=0.8)
    for seed in range(4):
        assert check_rig_fits_scan(RIG, next(simulate_scans(RIG, scene, sensor=sensor, seed=seed)).time_map())


def test_light_that_ends_early_or_is_reflected_is_no_misfit():
    time_map, rows = scan(), np.arange(240)[:, None]
    assert check_rig_fits_scan(RIG, np.nan_to_num(time_map))
    assert check_rig_fits_scan(RIG, time_map, depth_range=(0.5, 0.55))
    assert check_rig_fits_scan(RIG, scan("room", sensor=Sensor(jitter_us=100, strays=0.3)))
    for top, bottom in ((60, 240), (0, 150), (40, 200)):  # a region of interest
        assert check_rig_fits_scan(RIG, np.where((rows >= top) & (rows < bottom), time_map, np.nan))
    row = render(RIG, make_scene("still-life", RIG)).projector_pixel[..., 1]
    assert check_rig_fits_scan(RIG, np.where(np.abs(row - 960) < 700, time_map, np.nan))  # black bars
    screen = Plane(centre=(0.05, 0, 0.7), rotation=(0.2, 0.3, 0.1), size=(2, 0.3))
    assert check_rig_fits_scan(RIG, render(RIG, [screen]).phase)
    glossy = scan("wall").copy()
    glossy[-14:] = glossy[-15:-29:-1]
    assert check_rig_fits_scan(RIG, glossy)


def test_darkness_and_noise_tell_nothing():
    wrong = small_rig(T=-RIG.T)
    assert not check_rig_fits_scan(wrong, np.full((240, 320), np.nan, np.float32))
    assert not check_rig_fits_scan(wrong, np.random.default_rng(0).random((240, 320), np.float32))


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (small_rig(T=RIG.T * 100), "another unit"),
        (small_rig(T=RIG.T / 10), "another unit"),
        (small_rig(T=-RIG.T), "T is inverted"),
        (small_rig(R=RIG.R.T), "R is transposed"),
        (small_rig(raster=Raster("x", slow_reversed=True)), "--slow-scan left-to-right, or"),
        (small_rig(raster=Raster("y")), "--slow-scan left-to-right, or"),
        (sized(RIG, 1920, 1080), "it is 1080x1920"),
        (sized(RIG, 720, 1280), "it is 1080x1920"),
        (small_rig(projector=dataclasses.replace(RIG.projector, cy=2500.0)), "this scanner's"),
    ],
)
def test_the_cause_is_named(wrong, cause):
    with pytest.raises(EslError, match=f"rig.yaml does not fit.*{cause}.*--ignore-misfit"):
        check_rig_fits_scan(wrong, scan(), name="rig.yaml")
    with pytest.warns(EslWarning, match=cause):
        assert check_rig_fits_scan(wrong, scan(), ignore_misfit=True)


def test_the_outline_shows_what_costs_no_event_its_depth():
    rig = full_rig()
    with pytest.warns(EslWarning, match="askew.*it is 1080x1920, not 1200x1920"):
        check_rig_fits_scan(sized(rig, 1200, 1920), scan(rig=rig))
    for axis in ((1, 0, 0), (0, 0, 1)):
        with pytest.warns(EslWarning, match="knocked"):
            check_rig_fits_scan(knocked(rig, axis, degrees=1), scan(rig=rig))


def test_a_solver_of_another_rig_is_refused_without_jax(tmp_path):
    record(tmp_path / "wall.raw", RIG, wall(0.7), scans=3)
    export_solver(with_inverted_pose(RIG), tmp_path / "wrong.esl", method="pointwise")
    solver = load_solver(tmp_path / "wrong.esl")
    with pytest.raises(EslError, match=r"solver's rig does not fit.*inverted.*`esl export`"):
        list(scan_live(tmp_path / "wall.raw", solver))
    with open_source(tmp_path / "wall.raw", speed=0) as source, pytest.warns(EslWarning, match="inverted"):
        assert list(scan_live(source, solver, ignore_misfit=True))
    program = "import sys, esl_jax.device.live.loop; print({'jax', 'cv2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_on_the_real_scan(data):
    path, time_map = data / "rigs/esl_calib.yaml", np.load(data / "city_of_lights/time_map.npy")
    assert check_rig_fits_scan(load_rig(path), time_map)
    for wrong, cause in (
        (load_rig(path, invert_pose=True), "R and T are inverted"),
        (load_rig(path, slow_scan="right-to-left"), "scan direction"),
        (sized(load_rig(path), 1200, 1920), "it is 1080x1920"),
    ):
        with pytest.raises(EslError, match=cause):
            check_rig_fits_scan(wrong, time_map)


@pytest.mark.parametrize("name", ["steps/recording", "physical/white_wall", "physical/grey_chart"])
def test_another_scanners_rig_gets_no_advice_that_fails(data, name):
    time_map = next(find_sweeps(open_events(data / f"{name}.raw").chunks(), 640, 480)).time_map()
    assert check_rig_fits_scan(load_rig(data / "rigs/esl_calib.yaml"), time_map)
    for wrong in (demo_rig(), with_inverted_pose(demo_rig())):
        with pytest.raises(EslError, match="none fits") as refusal:
            check_rig_fits_scan(wrong, time_map)
        assert "--invert-pose" not in str(refusal.value)


def test_ragged_outlines_raise_no_alarm(data):
    rig = load_rig(data / "rigs/esl_calib.yaml")
    for name in ("bunny", "motorcycle"):
        assert check_rig_fits_scan(rig, np.load(data / f"shapes/{name}.npz")["time_map"])
    for name in ("book_duck/rebuilt_a", "book_duck/rebuilt_b", "physical/motorcycle"):
        for sweep in find_sweeps(open_events(data / f"{name}.raw").chunks(), 640, 480):
            assert check_rig_fits_scan(rig, sweep.time_map())

import dataclasses

import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, EslWarning, Raster, load_rig
from esl_jax.rigs.scan_check import check_rig_fits_scan
from esl_jax.simulate import Sensor, make_scene, simulate_scans

RIG = small_rig()


def scan(scene="still-life", **keywords):
    return next(simulate_scans(RIG, make_scene(scene, RIG), **keywords)).time_map()


@pytest.fixture(scope="module")
def time_map():
    return scan()


def test_the_true_rig_passes(time_map):
    assert check_rig_fits_scan(RIG, time_map)
    assert check_rig_fits_scan(RIG, np.nan_to_num(time_map))
    assert check_rig_fits_scan(RIG, time_map, depth_range=(0.5, 0.55))
    assert check_rig_fits_scan(RIG, scan("floor"))
    assert check_rig_fits_scan(RIG, scan("room", sensor=Sensor(jitter_us=100, strays=0.3)))


def test_darkness_and_noise_tell_nothing():
    wrong = small_rig(T=-RIG.T)
    assert not check_rig_fits_scan(wrong, np.full((240, 320), np.nan, np.float32))
    assert not check_rig_fits_scan(wrong, np.random.default_rng(0).random((240, 320), np.float32))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"T": RIG.T * 100}, "another unit"),
        ({"T": RIG.T / 10}, "another unit"),
        ({"T": -RIG.T}, "T is inverted"),
        ({"R": RIG.R.T}, "R is transposed"),
        ({"raster": Raster("x", slow_reversed=True)}, "--slow-scan left-to-right, or"),
        ({"raster": Raster("y")}, "--slow-scan left-to-right, or"),
        ({"projector": dataclasses.replace(RIG.projector, width=1920, height=1080)}, "it is 1080x1920"),
        (
            {"projector": dataclasses.replace(RIG.projector, cy=2500.0)},
            "Check that the file is this scanner's",
        ),
    ],
)
def test_the_cause_is_named(time_map, changes, cause):
    with pytest.raises(EslError, match=f"rig.yaml does not fit.*{cause}"):
        check_rig_fits_scan(small_rig(**changes), time_map, name="rig.yaml")


def test_an_inverted_pose_that_still_gives_depth_is_noticed(time_map):
    with pytest.warns(EslWarning, match=r": \d% of.*R and T are inverted"):
        check_rig_fits_scan(small_rig(R=RIG.R.T, T=-RIG.R.T @ RIG.T), time_map)


def test_on_the_real_scan(data):
    path, time_map = data / "rigs/esl_calib.yaml", np.load(data / "city_of_lights/time_map.npy")
    assert check_rig_fits_scan(load_rig(path), time_map)
    with pytest.raises(EslError, match="R and T are inverted"):
        check_rig_fits_scan(load_rig(path, invert_pose=True), time_map)
    with pytest.raises(EslError, match="scan direction"):
        check_rig_fits_scan(load_rig(path, slow_scan="right-to-left"), time_map)

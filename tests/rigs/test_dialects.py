"""Other programs' calibrations, and their lens models. OpenCV's own parser gives the right values."""

import dataclasses
import json
import re
import shutil

import cv2
import numpy as np
import opencv_reference as reference
import pytest
import yaml
from sample_rigs import full_rig

from esl_jax import EslError, Lens, core, load_rig, save_rig
from esl_jax.calib import load_lens
from esl_jax.optics import Optics
from esl_jax.rigs.lens_files import save_lens

BEND = [-0.048, 0.011, -0.055, 0.0215]
FULL = [0.5, 0.1, 2e-3, -1e-3, 0.01, 0.8, 0.2, 0.03, 4e-3, -1e-3, -3e-3, 2e-3, 0.03, -0.02]
PLAIN = Lens(346, 260, 326.0, 325.0, 173.0, 133.0, np.array([*BEND, 0]))
FISHEYE = dataclasses.replace(PLAIN, distortion=np.array(BEND), model="equidistant")
MATRIX, LISTED = PLAIN.matrix.ravel().tolist(), [326, 325, 173, 133]
STEREO = {"unit": "cm", "camera_size": (1280, 720), "projector_size": (1280, 720)}


def stored(path, *keys):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
    return [storage.getNode(key).mat().squeeze() for key in keys]


def numbers(rig, metres_per_unit):
    lenses = [part for lens in (rig.camera, rig.projector) for part in (lens.matrix, lens.distortion)]
    return [*lenses, rig.R, rig.T / metres_per_unit]


def assert_all_close(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


def lens_from(tmp_path, tree):
    (tmp_path / "lens").write_text(json.dumps(tree))
    return Optics.of(load_lens(tmp_path / "lens"))


@pytest.mark.parametrize("name", ["opencv_fisheye.xml", "ros_equidistant.yaml"])
def test_real_fisheye_files_equal_cv2_fisheye(data, name):
    matrix, distortion = stored(
        data / "refused/opencv_fisheye.xml", "camera_matrix", "distortion_coefficients"
    )
    pixels = np.mgrid[0:346:23, 0:260:37].T.reshape(-1, 2).astype(float)
    expected = reference.rays(Lens.from_matrix(346, 260, matrix, distortion, "equidistant"), pixels)
    np.testing.assert_allclose(
        core.unproject(load_lens(data / "refused" / name), pixels), expected, atol=2e-5
    )


@pytest.mark.filterwarnings("ignore:.*folds over")
def test_dv_xml_with_and_without_its_fisheye_flag(data, tmp_path):
    path = data / "refused/dv_intrinsics.xml"
    lens = load_lens(path)
    assert (lens.width, lens.height, lens.fx, lens.distortion[4]) == pytest.approx(
        (346, 260, 325.7423, -0.187731)
    )
    text = path.read_text().replace("<use_fisheye_model>0", "<use_fisheye_model>1")
    (tmp_path / "a").write_text(text)
    with pytest.raises(EslError, match="5 values, but an equidistant lens has 4"):
        load_lens(tmp_path / "a")
    (tmp_path / "a").write_text(text.replace("-1.8773108214934181e-01", ""))
    assert load_lens(tmp_path / "a").model == "equidistant"


@pytest.mark.parametrize("half", ["intrinsics", "extrinsics"])
def test_either_file_of_the_stereo_sample_finds_the_other(data, tmp_path, half):
    paths = {name: data / f"refused/opencv_stereo_{name}.yml" for name in ("intrinsics", "extrinsics")}
    expected = stored(paths["intrinsics"], "M1", "D1", "M2", "D2") + stored(paths["extrinsics"], "R", "T")
    assert_all_close(numbers(load_rig(paths[half], **STEREO), 0.01), expected)
    with pytest.raises(EslError, match=r"7\.974.*--unit"):
        load_rig(paths[half])
    with pytest.raises(EslError, match="one of the two files"):
        load_rig(shutil.copy(paths[half], tmp_path), **STEREO)


def test_slstudio(data):
    path = data / "refused/slstudio.xml"
    rig = load_rig(path)
    assert_all_close(numbers(rig, 0.001), stored(path, "Kc", "kc", "Kp", "kp", "Rp", "Tp"))
    assert [(lens.width, lens.height) for lens in (rig.camera, rig.projector)] == [(1688, 1352), (1824, 1140)]


@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
def test_huangs_toolbox_in_any_letter_case(tmp_path, spell):
    rig, storage = full_rig(), cv2.FileStorage(str(tmp_path / "a.yml"), cv2.FILE_STORAGE_WRITE)
    for key, value in zip(("camK", "camKc", "prjK", "prjKc", "R", "T"), numbers(rig, 0.001), strict=True):
        storage.write(spell(key), value[None, :4] if key.endswith("Kc") else value)
    storage.write("camRes", np.array([[0.2, 0.3]]))
    storage.release()
    found = load_rig(tmp_path / "a.yml", camera_size=(640, 480), projector_size=(1080, 1920))
    assert_all_close(numbers(found, 1), numbers(rig, 1))


def test_our_own_keys_match_in_any_case_but_only_once(tmp_path):
    rig, path = full_rig(camera=FISHEYE), tmp_path / "rig.yaml"
    save_rig(rig, path)
    text = re.sub(r"(?m)^ *\w+:", lambda key: key[0].swapcase(), path.read_text())
    path.write_text(text)
    assert_all_close(numbers(load_rig(path), 1), numbers(rig, 1))
    assert load_rig(path).camera.model == "equidistant"
    path.write_text(text.replace("  FX:", "  fx: 300\n  FX:", 1))
    with pytest.raises(EslError, match="given twice"):
        load_rig(path)


def opencv(**more):
    keys = {"image_width": 346, "image_height": 260, "camera_matrix": MATRIX, "distortion_coefficients": BEND}
    return keys | more


def kalibr(model, camera_model="pinhole", key="intrinsics"):
    camera = {key: LISTED, "distortion_coeffs": BEND, "resolution": [346, 260]}
    return {"cam0": camera | {"camera_model": camera_model, "distortion_model": model}}


def dv_json(model):
    camera = {"focalLength": LISTED[:2], "principalPoint": LISTED[2:], "resolution": [346, 260]}
    camera |= {"distortionCoefficients": BEND, "distortionModel": model}
    return {"version": "2.0", "cameras": {"C0": camera}}


@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        ({key.title(): value for key, value in opencv().items()}, PLAIN),  # OpenCV's older sample
        (opencv(fisheye_model=0), PLAIN),
        (opencv(Fisheye_Model=1), FISHEYE),
        (opencv(distortion_model="equidistant", distortion_coefficients=[*BEND, 0]), FISHEYE),
        (opencv(distortion_model="rational_polynomial", distortion_coefficients=[*BEND, 0, 0, 0, 0]), PLAIN),
        (kalibr("equidistant"), FISHEYE),
        (kalibr("none"), dataclasses.replace(PLAIN, distortion=np.zeros(5))),
        ({"intrinsics": kalibr("radtan", key="camera_matrix"), "extrinsics": {}}, PLAIN),  # DSEC
        (dv_json("radialTangential"), PLAIN),
        (dv_json("equidistant"), FISHEYE),
        ({"width": 346, "height": 260, "k": MATRIX, "d": BEND, "distortion_model": "equidistant"}, FISHEYE),
    ],
)
def test_cameras_alone(tmp_path, tree, expected):
    assert lens_from(tmp_path, tree) == Optics.of(expected)
    with pytest.raises(EslError, match="a camera alone"):
        load_rig(tmp_path / "lens")


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        (opencv(distortion_model="double_sphere"), "'double_sphere', a lens model that is not supported"),
        (opencv(camera_model="omni"), "not supported"),
        (opencv(xi=1.2), "omnidirectional"),
        (opencv(fisheye_model=2), "not supported"),
        (opencv(fisheye_model=1, distortion_model="plumb_bob"), "different lens models"),
        (kalibr("fov"), "not supported"),
        (kalibr("radtan", "omni"), "not supported"),
        (dv_json("other"), "not supported"),
        ({"type": "scaramuzza", "width": 346, "height": 260, "K": MATRIX, "D": BEND}, "not supported"),
    ],
)
def test_an_unknown_model_is_refused(tmp_path, tree, cause):
    with pytest.raises(EslError, match=cause):
        lens_from(tmp_path, tree)


def test_an_unknown_model_is_refused_in_rigs_too(data, tmp_path):
    save_rig(full_rig(camera=FISHEYE), tmp_path / "ours")
    ours, theirs = (tmp_path / "ours").read_text(), (data / "rigs/esl_calib.yaml").read_text()
    for text in (ours.replace("model: equidistant", "model: omni"), theirs + "\ndistortion_model: omni\n"):
        (tmp_path / "a").write_text(text)
        with pytest.raises(EslError, match=r"'omni'.*not supported"):
            load_rig(tmp_path / "a")


@pytest.mark.parametrize(
    ("changes", "ros_model"),
    [
        ({}, "plumb_bob"),
        ({"distortion": np.array(BEND), "model": "equidistant"}, "equidistant"),
        *(({"distortion": np.array(FULL[:count])}, "rational_polynomial") for count in (8, 12, 14)),
    ],
)
def test_every_model_comes_back_from_our_files(tmp_path, changes, ros_model):
    lens = dataclasses.replace(PLAIN, **changes)
    save_lens(lens, tmp_path / "lens.yaml")
    save_rig(full_rig(camera=lens), tmp_path / "rig.yaml")
    assert yaml.safe_load((tmp_path / "lens.yaml").read_text())["distortion_model"] == ros_model
    assert yaml.safe_load((tmp_path / "rig.yaml").read_text())["version"] == (2 if changes else 1)
    for name in ("lens.yaml", "rig.yaml"):
        assert Optics.of(load_lens(tmp_path / name)) == Optics.of(lens)

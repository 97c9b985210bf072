import contextlib
import dataclasses
import json
import warnings
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_rigs import full_rig

from esl_jax import EslError, EslWarning, Lens, Raster, Timing, demo_rig, load_rig, save_rig
from esl_jax.core.timing import DelayCurve
from esl_jax.rigs.document import rig_from_document, rig_to_document
from esl_jax.rigs.files import load_lens

FIXTURE = Path(__file__).parents[1] / "fixtures" / "rig_v1.yaml"
FIXTURE_2 = FIXTURE.with_name("rig_v2.yaml")
TEXT = FIXTURE.read_text()
NEITHER = {"lead_us": None, "response": ()}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=120)


def assert_same(one, other):
    one, other = rig_to_document(one), rig_to_document(other)
    assert one["timing"] == other["timing"]
    for section in ("camera", "projector", "pose", "raster"):
        for key, value in one[section].items():
            if isinstance(value, str):
                assert value == other[section][key]
            else:
                np.testing.assert_allclose(value, other[section][key], atol=1e-12, err_msg=key)


@pytest.fixture
def load_text(tmp_path):
    def load(content, **keywords):
        path = tmp_path / "mon banc é.YAML"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_rig(path, **keywords)

    return load


@contextlib.contextmanager
def doubts_ignored():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EslWarning)
        yield


def test_version_1_still_opens():
    rig = load_rig(FIXTURE)
    assert (rig.camera.width, rig.camera.height, rig.camera.fy, rig.projector.cx) == (320, 240, 279.25, 630.5)
    assert rig.camera.distortion.tolist() == [-0.15, 0.09, 0.001, -0.002, 0.01]
    assert rig.R[1, 2] == -0.28
    np.testing.assert_allclose(rig.T, [0.005, 0.12, 0.01])
    assert (rig.raster.slow_axis, rig.raster.slow_reversed, rig.raster.fast_reversed) == ("y", True, False)
    assert rig.raster.time_curve.tolist() == [0.001, -0.002, 0.003]
    assert rig.timing == Timing(59.94, 12950.5, 310.0, "falling")


def test_version_2_still_opens_and_is_written_only_when_needed(tmp_path):
    rig = load_rig(FIXTURE_2)
    assert_same(dataclasses.replace(rig, timing=load_rig(FIXTURE).timing), load_rig(FIXTURE))
    off, repeat, count = rig.timing.response
    assert (rig.timing.lead_us, repeat.cue, count.at) == (120.5, "repeat_us", (0, 1, 2))
    assert off == DelayCurve("off_us", (270, 380, 1060, 2000), (-39.5, -9.25, 24, 39))
    for changes, version in (({}, 2), ({"lead_us": None}, 2), ({"response": ()}, 2), (NEITHER, 1)):
        timing = dataclasses.replace(rig.timing, **changes)
        save_rig(dataclasses.replace(rig, timing=timing), tmp_path / "rig.yaml", overwrite=True)
        assert load_rig(tmp_path / "rig.yaml").timing == timing
        saved = yaml.safe_load((tmp_path / "rig.yaml").read_text())
        assert saved["version"] == version
    first = yaml.safe_load(TEXT)
    assert saved.keys() == first.keys() and saved["timing"].keys() == first["timing"].keys()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("off_us:", "of_us:", "response.of_us` is not a known key"),
        ("[270.0, 380.0, 1060.0, 2000.0]", "[270,0, 380,0]", "off_us.at` needs two or more rising"),
        ("-9.25", "-9,25", "off_us.delay_us` holds 5 values and needs 4"),
        ("24.0", "24000", "Give microseconds"),
        ("repeats:", "off_us:", "given twice"),
        ("120.5", "120500", "lead_us` is 120500"),
    ],
)
def test_a_damaged_response_is_refused(load_text, old, new, message):
    with pytest.raises(EslError, match=message):
        load_text(FIXTURE_2.read_text().replace(old, new))


def test_demo_rig():
    assert_same(demo_rig(), full_rig())
    assert_same(load_rig("demo"), full_rig())


@settings(seeded, max_examples=30)
@given(
    st.lists(st.floats(-1, 1), min_size=12, max_size=12), st.sampled_from("xy"), st.booleans(), st.booleans()
)
def test_saving_keeps_every_digit(tmp_path_factory, numbers, axis, slow, fast):
    numbers = np.array(numbers)
    rig = full_rig(
        camera=Lens(346, 260, 300 + numbers[0], 300.0, 170.0, 130.0, numbers[:5] * 1e-4),
        R=cv2.Rodrigues(numbers[5:8])[0],
        T=numbers[8:11] + np.array([2, 0, 0]),
        raster=Raster(axis, slow, fast, numbers[9:] * 0.01),
    )
    path = tmp_path_factory.mktemp("rig") / "rig.yaml"
    save_rig(rig, path)
    with doubts_ignored():
        assert rig_to_document(load_rig(path)) == rig_to_document(rig) == yaml.safe_load(path.read_text())
    assert_same(rig_from_document(json.loads(json.dumps(rig_to_document(rig)))), rig)


def test_saving_loses_nothing(tmp_path):
    path = tmp_path / "rig.yaml"
    path.write_text("mine")
    with pytest.raises(EslError, match="already exists"):
        save_rig(full_rig(), path)
    with pytest.raises(EslError, match=r"pose\.T"):
        save_rig(full_rig(T=np.full(3, np.nan)), path, overwrite=True)
    assert path.read_text() == "mine"


def test_a_pose_may_be_given_from_the_projector(load_text):
    rig = load_rig(FIXTURE)
    for back in (
        load_text(TEXT.replace("camera-to-projector", "projector-to-camera")),
        load_text(TEXT, invert_pose=True),
    ):
        point = np.array([0.1, 0.2, 1.0])
        np.testing.assert_allclose(back.R @ (rig.R @ point + rig.T) + back.T, point)


def test_keywords_override_the_file(load_text):
    rig = load_text(TEXT.replace("5.0, 120.0, 10.0", "0.5, 12, 1"), unit="cm", slow_scan="top-to-bottom")
    np.testing.assert_allclose(rig.T, [0.005, 0.12, 0.01])
    assert not rig.raster.slow_reversed
    assert load_text(TEXT, fast_scan="right-to-left").raster.fast_reversed


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        ("# réglé à Zürich\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "  \n\n"),
        TEXT.replace("\n    ", "\n\t\t").replace("\n  ", "\n\t").replace(": ", ":\t"),
        TEXT.replace("  fx", "\tfx"),
        TEXT.replace("280.5", "280,5").replace("59.94", "59,94"),
        TEXT.replace("-0.28", "\u22120.28").replace("unit: mm", "unit: MM"),
        json.dumps(yaml.safe_load(TEXT), indent="\t"),
    ],
    ids=range(11),
)
def test_files_as_people_save_them(load_text, content):
    assert_same(load_text(content), load_rig(FIXTURE))


def test_a_rounded_rotation_is_made_exact():
    document = rig_to_document(full_rig())
    document["pose"]["R"] = np.round(document["pose"]["R"], 3).tolist()
    rotation = rig_from_document(document).R
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(rotation, full_rig().R, atol=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.96, -0.28", "0.96, 0.28", "not a rotation"),
        ("0.96, -0.28", "0.97, -0.28", "not a rotation"),
        ("[1.0, 0.0, 0.0]", "[-1.0, 0.0, 0.0]", "reflection"),
        ("5.0, 120.0, 10.0", "5,0, 120,0, 10,0", "decimal commas"),
        ("5.0, 120.0, 10.0", "5,0; 120,0; 10,0", "decimal commas"),
        ("0.001, -0.002, 0.003", "0,001, -0,002", "decimal commas"),
        ("1900.5", "1,900", "decimals or thousands"),
        ("5.0, 120.0, 10.0", "0, 0, 0", "T is zero"),
        ("280.5", ".nan", r"camera\.fx.*finite"),
        ("280.5", "8.5", "not millimetres"),
        ("width: 320", "width: 320.5", "whole numbers"),
        ("width: 320", "width: 100000", "4096"),
        ("  unit: mm\n", "", r"pose\.unit.*missing"),
        ("unit: mm", "unit: mm\n  unit: m", "twice"),
        ("unit: mm", "unit: furlong", "m or cm or mm"),
        ("sweep_us", "sweep_ms", "not a known key"),
        ("12950.5", "12.95", "microseconds"),
        ("12950.5", "20000", "one period"),
        ("left-to-right", "top-to-bottom", "same axis"),
        ("version: 1", "version: 3", "Upgrade"),
        ("# Version", "My rig\n# Version", "a title or a remark"),
    ],
)
def test_mistakes_are_named(load_text, old, new, cause):
    with pytest.raises(EslError, match=f"mon banc.*{cause}"):
        load_text(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("0.1 3 4 1\n0.2 3 5 0\n", "no keys"),
        ("colour: red", "known dialect"),
        (b"\x93NUMPY\x01\x00\x00\x00", "not text"),
        ("#" * (1 << 20) + "\n", "too large"),
        ("[" * 5000, "no keys"),
        ("a: &a [*a]", "no keys"),
        ("<a><b></a>", "not valid XML"),
    ],
    ids=range(8),
)
def test_foreign_files(load_text, content, cause):
    with pytest.raises(EslError, match=cause):
        load_text(content)


def test_a_size_must_agree_with_the_input():
    with pytest.raises(EslError, match=r"320x240.*640x480"):
        load_rig(FIXTURE, camera_size=(640, 480))
    with pytest.raises(EslError, match="swapped"):
        load_rig(FIXTURE, projector_size=(720, 1280))


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"raster": Raster("y")}, "along the laser's lines"),
        ({"T": np.array([1.2, 0, 0])}, "--unit"),
        ({"T": np.array([0.012, 0, 0])}, "--unit"),
        ({"projector": dataclasses.replace(full_rig().projector, distortion=np.eye(5)[0] * -0.8)}, "folds"),
    ],
)
def test_doubts(tmp_path, changes, doubt):
    save_rig(full_rig(**changes), tmp_path / "rig.yaml")
    with pytest.warns(EslWarning, match=doubt):
        load_rig(tmp_path / "rig.yaml")


def test_a_fold_beyond_the_raster_is_no_doubt(tmp_path):
    # With k1 alone the image ends at radius (2/3) / sqrt(-3 k1): 0.47 and 0.44 here. The corners reach 0.46.
    for k1, expectation in ((-0.67, contextlib.nullcontext()), (-0.75, pytest.warns(EslWarning))):
        lens = dataclasses.replace(full_rig().projector, distortion=np.eye(5)[0] * k1)
        save_rig(full_rig(projector=lens), tmp_path / "rig.yaml", overwrite=True)
        with expectation:
            assert load_rig(tmp_path / "rig.yaml").projector.distortion[0] == k1


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """One rig in our format, and in OpenCV's YAML, XML and JSON as OpenCV writes them."""
    folder, rig = tmp_path_factory.mktemp("samples"), full_rig(timing=Timing())
    save_rig(rig, folder / "ours.yaml")
    for suffix in ("yaml", "xml", "json"):
        storage = cv2.FileStorage(str(folder / f"opencv.{suffix}"), cv2.FILE_STORAGE_WRITE)
        for name, key, lens in (("cam", "img_shape", rig.camera), ("proj", "proj_shape", rig.projector)):
            storage.write(key, np.array([[lens.height], [lens.width]], float))
            storage.write(f"{name}_K", lens.matrix)
            storage.write(f"{name}_kc", lens.distortion[None])
        storage.write("R", rig.R)
        storage.write("T", 100 * rig.T[:, None])
        storage.release()
    return sorted(folder.iterdir())


def test_opencv_storage_of_every_kind(samples):
    for path in samples:
        assert_same(load_rig(path), full_rig(timing=Timing()))


@seeded
@given(
    st.integers(0, 3), st.floats(0, 1), st.integers(0, 2000), st.text('0-.,:[]{}<>&*!#"\\ \n\te', max_size=4)
)
def test_damage_gives_a_rig_or_our_error(samples, tmp_path_factory, which, where, length, insert):
    text = samples[which].read_text()
    at = int(where * len(text))
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text[:at] + insert + text[at + length :])
    with doubts_ignored(), contextlib.suppress(EslError):
        rig = load_rig(path)
        np.testing.assert_allclose(rig.R @ rig.R.T, np.eye(3), atol=1e-5)
        assert np.isfinite(rig.T).all()


def test_esl_and_xmaps_files_are_one_rig(data):
    rig = load_rig(data / "rigs/esl_calib.yaml")
    storage = cv2.FileStorage(str(data / "rigs/esl_calib.yaml"), cv2.FILE_STORAGE_READ)
    assert (rig.camera.width, rig.camera.height, rig.projector.width) == (640, 480, 1080)
    np.testing.assert_array_equal(rig.projector.matrix, storage.getNode("proj_K").mat())
    np.testing.assert_array_equal(rig.camera.distortion, storage.getNode("cam_kc").mat()[0])
    np.testing.assert_array_equal(rig.R, storage.getNode("R").mat())
    np.testing.assert_allclose(rig.T, [0.11174, -0.04325, -0.04687], atol=1e-5)
    assert_same(load_rig(data / "rigs/xmaps_ESL_calib_hhi.yaml"), rig)


def test_nebra(data):
    path = data / "rigs/xmaps_nebra_8_5mm.yaml"
    with pytest.raises(EslError, match="--camera WIDTHxHEIGHT and --projector"):
        load_rig(path)
    with pytest.warns(EslWarning, match="projector's distortion folds"):
        rig = load_rig(path, camera_size=(640, 480), projector_size=(720, 1280))
    assert (rig.raster.slow_axis, rig.raster.slow_reversed, rig.raster.fast_reversed) == ("x", False, True)
    # The file's two poses of one board settle which way its relative pose leads.
    tree = yaml.safe_load(path.read_text())
    camera, projector = (
        np.reshape(tree[f"{d}_extrinsic_matrix"]["data"], (3, 4)) for d in ("camera", "projector")
    )
    corner = np.array([0.1, 0.2, 0, 1])
    np.testing.assert_allclose(rig.R @ camera @ corner + rig.T, projector @ corner, atol=1e-6)


def test_millimetre_dialects(data, load_text):
    with pytest.warns(EslWarning) as doubts:
        rig = load_rig(data / "rigs/procam_calibration_result.xml", projector_size=(1024, 768))
    assert "pixel scale" in str(doubts[1].message)
    assert (rig.camera.width, rig.baseline, rig.R[1, 2]) == pytest.approx((1280, 0.6442, 0.07874), abs=1e-4)

    text, sizes = (
        (data / "rigs/moreno_taubin.yml").read_text(),
        {"camera_size": (346, 260), "projector_size": (1024, 768)},
    )
    with doubts_ignored():
        assert load_text(text, **sizes).baseline == pytest.approx(0.0643, abs=1e-4)
    with pytest.raises(EslError, match="--unit"):
        load_text(text[: text.index("cam_error")], **sizes)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("kalibr_camchain.yaml", (640, 480, 380.9229, 224.6741, 0.0021435)),
        ("ros_camera_info.yaml", (640, 480, 1168.68, 252.247, 0.0287906)),
        ("metavision_pinhole.json", (1280, 720, 1037.5434, 363.4521, -0.00070786)),
    ],
)
def test_cameras_alone(data, name, expected):
    lens = load_lens(data / "rigs" / name)
    assert (lens.width, lens.height, lens.fx, lens.cy, lens.distortion[3]) == pytest.approx(
        expected, rel=1e-5
    )
    with pytest.raises(EslError, match=r"camera alone.*esl calibrate"):
        load_rig(data / "rigs" / name)


@pytest.mark.parametrize(
    ("matrix", "distortion", "model", "cause"),
    [
        ("500, 0, 320, 0, 500, 240, 0, 0, 1", "0.1, 0, 0, 0", "fov", "not supported"),
        ("500, 0, 320, 0, 500, 240, 0, 0, 1", "-0,1, 0,02, 0,003, 0,004", "plumb_bob", "decimal commas"),
        ("500, 0, 0, 0, 500, 0, 320, 240, 1", "0, 0, 0, 0, 0", "plumb_bob", "Transpose"),
    ],
)
def test_other_lens_models_are_not_misread(tmp_path, matrix, distortion, model, cause):
    path = tmp_path / "camera.yaml"
    path.write_text(
        f"camera_matrix: [{matrix}]\ndistortion_coefficients: [{distortion}]\ndistortion_model: {model}"
    )
    with pytest.raises(EslError, match=cause):
        load_lens(path, size=(640, 480))


def test_the_camera_of_a_rig():
    assert load_lens(FIXTURE).fx == 280.5

"""What other programs make of our files: Open3D, OpenCV and a reader of bags."""

import dataclasses
import json

import cv2
import numpy as np
import pytest
import yaml
from sample_rigs import full_rig, small_rig

from esl_jax import EslError, EslWarning, Lens, Scan, save_rig
from esl_jax.calib import load_lens
from esl_jax.formats import RawWriter
from esl_jax.formats.results.bag import BagWriter, check_bag_target
from esl_jax.formats.results.output_folder import OutputFolder
from esl_jax.formats.results.ros_messages import RosNames
from esl_jax.formats.results.setup import describe_setup, projector_of
from esl_jax.formats.results.writer import ResultWriter, Stamp
from esl_jax.rigs.document import rig_to_document
from esl_jax.simulate import Plane, Sensor, simulate_scans

RIG = small_rig()
TILT = (0.2, 0.5, 0.0)
NORMAL = -cv2.Rodrigues(np.array(TILT))[0][:, 2]  # toward the camera
RATIONAL = [0.4, -0.1, 1e-3, -2e-3, 0.01, 0.6, -0.05, 0.02, 1e-3, 1e-5, -2e-3, 0, 0.01, -0.02]
LENSES = {
    "plumb_bob": RIG.camera,
    "rational_polynomial": dataclasses.replace(RIG.camera, distortion=np.array(RATIONAL)),
    "equidistant": Lens(320, 240, 200.0, 201.0, 158.0, 121.0, np.array([0.05, -0.01, 0, 0]), "equidistant"),
}


def opencv_rays(lens):
    pixels = np.mgrid[: lens.width, : lens.height].T.reshape(-1, 1, 2).astype(float)
    arguments, enough = (pixels, lens.matrix, lens.distortion), (cv2.TERM_CRITERIA_COUNT, 50, 0)
    if lens.model == "equidistant":
        ideal = cv2.fisheye.undistortPoints(*arguments)
    elif hasattr(cv2, "undistortPointsIter"):
        ideal = cv2.undistortPointsIter(*arguments, None, None, enough)
    else:
        ideal = cv2.undistortPoints(*arguments, criteria=enough)
    return np.dstack([ideal.reshape(lens.height, lens.width, 2), np.ones((lens.height, lens.width))])


def off_the_wall(points):
    """Metres before a tilted wall whose centre is at 0.8 m."""
    return (points - (0, 0, 0.8)) @ NORMAL


def card_before_wall(lens):
    """The card is 2 cm before the wall, and parallel to it."""
    gap = np.zeros((lens.height, lens.width))
    gap[60:150, 50:130] = 0.02
    depth = (gap + 0.8 * NORMAL[2]) / (opencv_rays(lens) @ NORMAL)
    depth[:, 230:] = depth[100, 170] = np.nan
    return depth.astype(np.float32)


def write(folder, kinds, rig=RIG, overwrite=False):
    depth = card_before_wall(rig.camera)
    grey = np.where(np.isfinite(depth), np.linspace(0.1, 1, 320, dtype=np.float32), np.nan)
    about = describe_setup(rig_to_document(rig), {"window": 5})
    with ResultWriter(OutputFolder(folder, overwrite), rig, kinds, about=about) as writer:
        for number in range(2):
            scan = Scan(depth, depth / 1000, np.isfinite(depth), depth < 0)
            writer.write(Stamp(number, 5e6 + 16667 * number, 13000.0, grey), scan)
    return depth, grey


def read_bag(path):
    """Each topic's messages, and its connection."""
    reading = pytest.importorskip("rosbags.highlevel")
    topics = {}
    with reading.AnyReader([path]) as bag:
        for connection, time_ns, data in bag.messages():
            message = bag.deserialize(data, connection.msgtype)
            stamp = getattr(message, "transforms", [message])[0].header.stamp
            assert stamp.sec * 10**9 + stamp.nanosec == time_ns
            topics.setdefault(connection.topic, []).append(message)
        return topics, {connection.topic: connection for connection in bag.connections}


def image(message):
    assert (message.encoding, message.is_bigendian, message.step) == ("32FC1", 0, 4 * message.width)
    return message.data.view("<f4").reshape(message.height, message.width)


def deprojected(depth, matrix):
    v, u = np.indices(depth.shape)
    return np.dstack([u, v, np.ones_like(u)]) @ np.linalg.inv(np.reshape(matrix, (3, 3))).T * depth[..., None]


def rotation(quaternion):
    x, y, z, w = (getattr(quaternion, name) for name in "xyzw")
    axis = np.array([x, y, z])
    return cv2.Rodrigues(axis / np.linalg.norm(axis) * 2 * np.arccos(w))[0]


@pytest.mark.parametrize("model", LENSES)
def test_the_pinhole_formula_puts_every_point_on_one_of_two_surfaces(tmp_path, model):
    lens = LENSES[model]
    distorted, _ = write(tmp_path, ["undistorted"], small_rig(camera=lens))
    info = yaml.safe_load((tmp_path / "camera_info.yaml").read_text())
    assert (info["distortion_model"], info["image_width"], info["image_height"]) == (model, 320, 240)
    assert info["distortion_coefficients"]["data"] == lens.distortion.tolist()
    assert load_lens(tmp_path / "camera_info.yaml").model == lens.model
    matrix = np.reshape(info["projection_matrix"]["data"], (3, 4))[:, :3]
    points = deprojected(np.load(tmp_path / "undistorted_00001.npy"), matrix)
    points = points[np.isfinite(points[..., 2])]
    off = off_the_wall(points)
    assert len(off) > 50_000 and (off > 0.01).sum() > 7000
    assert np.median(np.minimum(np.abs(off), np.abs(off - 0.02))) < 0.15 * 0.8 / lens.fx  # of a pixel's width
    # Each point has the very depth that the camera measured in its direction, so none lies between surfaces.
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    pixels = project(points[:, None], np.zeros(3), np.zeros(3), lens.matrix, lens.distortion)[0][:, 0]
    u, v = np.rint(pixels).astype(int).T
    np.testing.assert_array_equal(points[:, 2], distorted[v, u])


def test_what_the_camera_did_not_see_has_no_depth(tmp_path):
    cushion = dataclasses.replace(RIG.camera, distortion=np.array([0.3, 0, 0, 0, 0]))
    write(tmp_path, ["undistorted"], small_rig(camera=cushion))
    depth = np.load(tmp_path / "undistorted_00000.npy")
    assert np.isnan(depth[[0, -1, 120], 0]).all() and np.isfinite(depth[120, 20:200]).all()


def test_open3d_finds_the_geometry_in_our_png_and_ply(tmp_path):
    o3d = pytest.importorskip("open3d")
    depth, grey = write(tmp_path, ["undistorted", "ply"])
    pinhole = o3d.io.read_pinhole_camera_intrinsic(str(tmp_path / "undistorted_intrinsics.json"))
    picture = o3d.io.read_image(str(tmp_path / "undistorted_mm_00000.png"))
    off = off_the_wall(np.asarray(o3d.geometry.PointCloud.create_from_depth_image(picture, pinhole).points))
    assert len(off) > 50_000 and np.minimum(np.abs(off), np.abs(off - 0.02)).max() < 0.002

    cloud, known = o3d.t.io.read_point_cloud(str(tmp_path / "points_00000.ply")).point, np.isfinite(depth)
    off = off_the_wall(cloud.positions.numpy())
    assert len(off) == known.sum() and np.minimum(np.abs(off), np.abs(off - 0.02)).max() < 1e-5
    assert (cloud.normals.numpy() @ NORMAL).min() > np.cos(np.radians(0.5))  # beside the step too
    np.testing.assert_array_equal(cloud.sigma.numpy()[:, 0], depth[known] / 1000)
    np.testing.assert_array_equal(cloud.reflectance.numpy()[:, 0], grey[known])


def test_the_bag_follows_the_conventions_of_ros(tmp_path):
    pytest.importorskip("rosbags")
    write(tmp_path, ["bag", "undistorted"])
    topics, connections = read_bag(tmp_path / "bag")
    assert (tmp_path / "bag/bag.mcap").read_bytes().startswith(b"\x89MCAP0")
    (transforms,) = topics.pop("/tf_static")
    assert connections["/tf_static"].ext.offered_qos_profiles[0].durability.name == "TRANSIENT_LOCAL"
    headers = [messages[1].header for messages in topics.values()]
    assert {(h.frame_id, h.stamp.sec, h.stamp.nanosec) for h in headers} == {
        ("esl_camera_optical_frame", 5, (16667 + 6500) * 1000)
    }
    names = "depth/image_rect", "depth/camera_info", "points", "sigma", "reflectance"
    rect, info, cloud, sigma, grey = (topics.pop(f"/esl/{name}")[0] for name in names)
    assert not topics and not info.d.any() and (info.width, info.height) == (320, 240)
    np.testing.assert_array_equal(info.p.reshape(3, 4), np.c_[RIG.camera.matrix, np.zeros(3)])
    np.testing.assert_array_equal(image(rect), np.load(tmp_path / "undistorted_00000.npy"))
    np.testing.assert_array_equal(image(sigma), image(rect) / 1000)
    assert (cloud.height, cloud.width, cloud.is_dense, cloud.row_step) == (240, 320, False, 320 * 16)
    fields = [(field.name, field.offset, field.datatype, field.count) for field in cloud.fields]
    assert fields == [("x", 0, 7, 1), ("y", 4, 7, 1), ("z", 8, 7, 1), ("intensity", 12, 7, 1)]
    points = cloud.data.view("<f4").reshape(240, 320, 4)
    np.testing.assert_allclose(points[..., :3], deprojected(image(rect), info.k), atol=1e-6)
    np.testing.assert_array_equal(points[..., 3], image(grey))

    camera, projector = transforms.transforms
    assert (camera.header.frame_id, camera.child_frame_id) == ("esl_link", projector.header.frame_id)
    right_down_forward = [[0, -1, 0], [0, 0, -1], [1, 0, 0]]
    np.testing.assert_allclose(rotation(camera.transform.rotation).T, right_down_forward, atol=1e-9)
    at = [getattr(projector.transform.translation, name) for name in "xyz"]
    point = np.array([0.1, 0.2, 0.9])
    back = rotation(projector.transform.rotation) @ (RIG.R @ point + RIG.T) + at
    np.testing.assert_allclose(back, point, atol=1e-9)


def test_a_projector_upside_down_has_the_right_quaternion():
    turned = small_rig(R=np.diag([-1.0, -1, 1]))
    assert np.abs(projector_of({"rig": rig_to_document(turned)}).xyzw).round(9).tolist() == [0, 0, 1, 0]


def test_a_tilted_wall_from_events_to_the_bag(esl, tmp_path):
    pytest.importorskip("rosbags")
    rig = full_rig()
    save_rig(rig, tmp_path / "rig.yaml")
    with RawWriter(tmp_path / "wall.raw", 640, 480) as writer:
        for scan in simulate_scans(rig, [Plane(centre=(0, 0, 0.8), rotation=TILT)], 4, sensor=Sensor()):
            writer.write(scan.chunk)
    flags = "--calib", tmp_path / "rig.yaml", "--out", tmp_path / "out", "--save", "bag", "--scans", 3
    esl("depth", tmp_path / "wall.raw", *flags)
    topics, _ = read_bag(tmp_path / "out/bag")
    matrix = topics["/esl/depth/camera_info"][0].k

    def worst_but_1_percent(depth):
        assert np.isfinite(depth).sum() > 90_000
        return np.nanpercentile(np.abs(off_the_wall(deprojected(depth, matrix))), 99)

    ours, distorted = image(topics["/esl/depth/image_rect"][0]), np.load(tmp_path / "out/depth_00003.npy")
    assert worst_but_1_percent(ours) < 0.002 < worst_but_1_percent(distorted)


def test_the_record_and_what_is_not_ours(tmp_path):
    pytest.importorskip("rosbags")
    write(tmp_path, ["bag", "png"])
    record = json.loads((tmp_path / "esl_results.json").read_text())
    assert (record["version"], record["options"]["window"], record["options"]["method"]) == (1, 5, "esl")
    assert record["rig"] == rig_to_document(RIG) and "millimetres" in record["files"]["millimetres_NNNNN.png"]
    with pytest.raises(EslError, match="would be replaced"):
        OutputFolder(tmp_path, True, [tmp_path / "bag"])
    write(tmp_path, ["bag"], overwrite=True)
    write(tmp_path, ["npy"], overwrite=True)
    assert not (tmp_path / "bag").exists()

    (tmp_path / "bag").mkdir()
    for name in ("bag/bag.mcap", "camera_info.yaml"):
        (tmp_path / name).write_text("the user's")
    with pytest.raises(EslError, match="in the way"):
        write(tmp_path, ["bag"], overwrite=True)
    with pytest.warns(EslWarning, match="is kept"):
        write(tmp_path, ["npy"], overwrite=True)
    assert {(tmp_path / name).read_text() for name in ("bag/bag.mcap", "camera_info.yaml")} == {"the user's"}
    with pytest.raises(EslError, match="--overwrite"):
        check_bag_target(tmp_path / "bag", False)
    with pytest.raises(EslError, match="of its own"):
        check_bag_target(tmp_path, True)


def test_a_bag_on_a_full_disk(tmp_path):
    pytest.importorskip("rosbags")
    resource = pytest.importorskip("resource")
    noise = np.random.default_rng(0).random((240, 320), np.float32)
    bag = BagWriter(tmp_path / "bag", rig_to_document(RIG)["camera"], None, RosNames())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3 * 10**6, limits[1]))
    try:
        with pytest.raises(EslError, match=r"Free some space.*mcap recover"):
            for number in range(9):
                bag.write(number, noise, noise, None)
        bag.close()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_names():
    names = RosNames("robot/left/")
    assert (names.topic("points"), names.frame) == ("/robot/left/points", "robot_left_link")
    assert RosNames("/", "head").optical_frame("camera") == "head_camera_optical_frame"
    assert RosNames("/").topic("points") == "/points"
    for wrong in (("a b",), ("/1a",), ("a//b",), ("a__b",), ("é",), ("a", "/b"), ("a", "b c")):
        with pytest.raises(EslError, match="is not a"):
            RosNames(*wrong)

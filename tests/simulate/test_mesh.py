"""Meshes against the analytic shapes, and against depth images made by others."""

import dataclasses
import itertools

import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, load_rig
from esl_jax.simulate import Box, Motion, Plane, Sphere, make_scene, render
from esl_jax.simulate.mesh import Mesh
from esl_jax.simulate.scene_files import load_scene

RIG = small_rig()
CUBE = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
SIDES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
CUBE_FACES = np.array([triangle for a, b, c, d in SIDES for triangle in ((a, b, c), (a, c, d))])


def assert_same(found, expected, lost_share=0.0):
    lost = np.isnan(found.depth) & np.isfinite(expected.depth)
    assert (
        np.isfinite(expected.depth).sum() > 1000
        and lost.sum() <= lost_share * np.isfinite(expected.depth).sum()
    )
    for name in ("depth", "phase", "brightness"):
        np.testing.assert_allclose(getattr(found, name)[~lost], getattr(expected, name)[~lost], atol=1e-9)


@pytest.mark.parametrize("motion", [None, Motion(velocity=(1, 0.5, 0), spin=(0, 9, 20), pivot=(0, 0, 0.7))])
def test_a_cube_of_triangles_is_a_box(motion):
    pose = {"centre": (0.0, 0.02, 0.7), "rotation": (0.5, 0.7, 0.2), "motion": motion}
    pose["albedo"] = lambda points: 0.5 + 3 * points[:, 0]
    size, wall = (0.1, 0.2, 0.15), Plane(centre=(0, 0, 1))
    mesh = Mesh(vertices=CUBE * size, faces=CUBE_FACES, **pose)
    found, expected = (render(RIG, [shape, wall], 0.02) for shape in (mesh, Box(size=size, **pose)))
    # A point that is lit between two of the laser's lines can lie a hair inside a moving mesh.
    assert_same(found, expected, lost_share=0.003 if motion else 0)


def test_a_mesh_shadows_itself():
    boxes = [Box(centre=(0.01, 0, 0.6), size=(0.05, 0.1, 0.02)), Box(centre=(0, 0, 1), size=(2, 2, 0.1))]
    vertices = np.vstack([CUBE * box.size + box.centre for box in boxes])
    mesh = Mesh(vertices=vertices, faces=np.vstack([CUBE_FACES, CUBE_FACES + 8]))
    assert_same(render(RIG, [mesh]), render(RIG, boxes))


def test_rays_from_many_origins_meet_a_fine_sphere():
    ball = pytest.importorskip("trimesh").creation.icosphere(5, radius=0.2)
    mesh, sphere = Mesh(vertices=ball.vertices, faces=ball.faces), Sphere(centre=(0, 0, 0), radius=0.2)
    rng, t_s = np.random.default_rng(0), np.zeros(5000)
    origin = rng.normal(size=(5000, 3))
    origin *= 10 ** rng.uniform(0, 3, (5000, 1)) / np.linalg.norm(origin, axis=1, keepdims=True)
    rays = rng.uniform(-0.1, 0.1, origin.shape) - origin
    points = origin + rays * mesh.distance(origin, rays, t_s)[:, None]
    np.testing.assert_allclose(points, origin + rays * sphere.distance(origin, rays, t_s)[:, None], atol=2e-4)
    assert (mesh.normal(points) * sphere.normal(points)).sum(1).min() > 0.999
    assert np.isinf(mesh.distance(origin, -rays, t_s)).all()
    # No ray from inside slips out between triangles, not even through their corners.
    np.testing.assert_allclose(mesh.distance(np.zeros(3), ball.vertices[:5000], t_s), 1)


@pytest.mark.parametrize("name", ["still-life", "slats", "floor"])
def test_a_depth_image_comes_back_and_is_cut_at_jumps(name):
    truth = render(RIG, make_scene(name, RIG))
    albedo = np.random.default_rng(0).uniform(0.1, 1, truth.depth.shape)
    white, painted = (render(RIG, [Mesh.from_depth(truth.depth, RIG.camera, a)]) for a in (1.0, albedo))
    lit = np.isfinite(white.depth)
    assert lit.sum() > 0.99 * np.isfinite(truth.depth).sum()
    np.testing.assert_allclose(white.depth[lit], truth.depth[lit], rtol=1e-9)
    np.testing.assert_allclose(painted.brightness[lit], (white.brightness * albedo)[lit])
    assert np.quantile(np.abs(white.brightness / truth.brightness - 1)[lit], 0.9) < 0.03


def test_light_passes_behind_a_card_in_a_depth_image():
    depth = np.ones((240, 320))
    depth[100:140, 160:164] = 0.6  # its shadow falls 22 pixels away, so the wall between them is lit
    lit = np.isfinite(render(RIG, [Mesh.from_depth(depth, RIG.camera)]).depth)[120, 120:200]
    assert 2 <= (~lit).sum() <= 5 and lit[30:54].all()


@pytest.mark.parametrize("name", ["bunny", "motorcycle"])
def test_real_shapes_are_lit_when_another_renderer_says(data, name):
    path = data / "shapes" / f"{name}.npz"
    truth, rig = np.load(path), load_rig(data / "rigs/esl_calib.yaml")
    found = render(rig, load_scene(path, rig), sweep_us=13000)
    lit = np.isfinite(found.depth)
    assert lit.sum() > 0.99 * np.isfinite(truth["depth_m"]).sum()
    np.testing.assert_allclose(found.depth[lit], truth["depth_m"][lit], rtol=1e-6)
    assert np.quantile(np.abs(13000 * found.phase - truth["passage_us"])[lit], 0.99) < 1


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        (CUBE, SIDES, "split other polygons"),
        (CUBE, CUBE_FACES + 1, "Count from 0"),
        (CUBE * np.nan, CUBE_FACES, "not finite"),
        (CUBE, [(0, 1, 1)], "no triangle"),
        (CUBE, np.empty((0, 3)), "no triangle"),
        ("cube", CUBE_FACES, "plain numbers"),
    ],
)
def test_unsound_meshes_are_refused(vertices, faces, message):
    with pytest.raises(EslError, match=message):
        Mesh(vertices=vertices, faces=faces)


def test_meshes_differ_by_their_triangles_and_can_be_moved():
    cube = Mesh(vertices=CUBE, faces=CUBE_FACES)
    assert cube != Mesh(vertices=2 * CUBE, faces=CUBE_FACES)
    moved = dataclasses.replace(cube, centre=(0, 0, 3))
    assert moved.distance(np.zeros(3), np.array([[0, 0, 1.0]]), np.zeros(1)) == pytest.approx(2.5)


@pytest.mark.parametrize("suffix", ["obj", "ply", "STL"])
def test_a_mesh_file_stands_upright_in_the_light_whatever_its_unit(tmp_path, suffix):
    cone = pytest.importorskip("trimesh").creation.cone(radius=300, height=900)
    cone.vertices = cone.vertices[:, [1, 2, 0]] + 5000  # its tip points along +y
    cone.export(path := tmp_path / f"cône.{suffix}", suffix.lower())
    mesh, wall = load_scene(path, RIG, 1.5)
    depth, picture = render(RIG, [mesh]).depth, np.isfinite(render(RIG, [wall]).depth)
    widths = np.isfinite(depth).sum(1)
    widths = widths[widths > 0]
    assert widths[:10].max() < 0.2 * widths.max() and 0.5 < widths.max() / picture.sum(1).max() < 0.9
    assert 1.2 < np.nanmin(depth) < np.nanmax(depth) < 1.6 < wall.centre[2]


def test_a_depth_file_is_scaled_to_a_distance_and_takes_bytes_as_albedo(tmp_path):
    depth_mm = np.zeros((240, 320), np.uint16)
    depth_mm[100:140, 140:180] = 800
    np.savez(path := tmp_path / "card.npz", depth_m=depth_mm, albedo=np.full(depth_mm.shape, 51, np.uint8))
    with pytest.raises(EslError, match="hardly metres"):
        load_scene(path, RIG)
    card = Plane(centre=(0, 0, 1.1), albedo=0.2)
    found, expected = render(RIG, load_scene(path, RIG, 1.1)), render(RIG, [card])
    np.testing.assert_allclose(found.brightness, np.where(depth_mm, expected.brightness, np.nan))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.png", b"", "no kind of scene"),
        ("a.npy", None, "cannot be read"),
        ("a.npy", b"", "damaged"),
        ("a.npz", b"PK\x03\x04 cut", "damaged"),
        ("a.npy", np.array([{}]), "damaged"),
        ("a.npy", np.ones((320, 240)), "does not fit a 320x240"),
        ("a.npy", np.full((240, 320), np.nan), "negative depths or none"),
        ("a.npz", {"z": np.ones(3)}, "holds z, but no depth_m"),
        ("a.npz", {"depth_m": np.ones((240, 320)), "albedo": np.ones((240, 320, 3))}, "one grey value"),
        ("a.npz", {"depth_m": np.ones((240, 320)), "albedo": 80.0}, "between 0 and 1"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\n", "no triangles"),
        ("a.obj", b"# \xe9\nv 0 0 0\nv 1 0 0\nv nan 1 0\nf 1 2 3\n", "not finite"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 9\n", "damaged"),
        ("a.ply", b"ply\nformat", "damaged"),
        ("a.stl", b"\xff" * 200, "damaged|no triangles"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, name, content, message):
    pytest.importorskip("trimesh")
    path = tmp_path / name
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif isinstance(content, dict):
        np.savez(path, **content)
    elif content is not None:
        np.save(path, content)
    with pytest.raises(EslError, match=f"{name}.*({message})"):
        load_scene(path, RIG)

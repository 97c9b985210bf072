"""Scan a simulated statue on a turntable, fuse the views with Open3D, and compare the mesh with the truth.

    pip install open3d
    python examples/turntable.py FOLDER [--views 12]

Only `record` knows the simulator. `fuse` reads nothing but what `esl depth` wrote and the table's poses.
For a real turntable, you must measure its axis.
"""

import argparse
import dataclasses
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import open3d as o3d

import esl_jax
from esl_jax.formats import RawWriter
from esl_jax.simulate import Mesh, Plane, Sensor, simulate_scans

TABLE = np.array([-0.035, 0.0, 0.5])  # a point on its axis, in the camera's frame in metres
LEAN = cv2.Rodrigues(np.array([0.25, 0.0, 0.0]))[0]  # the rig looks down on it a little
SCANS_A_VIEW = 3
VOXEL_M = 0.001


def statue():
    """A fluted figure 24 cm tall, with a head and a nose. Its y points down, as the camera's does."""
    height, angle = np.meshgrid(np.linspace(0, 1, 120), np.linspace(0, 2 * np.pi, 120, endpoint=False))
    knots = [0, 0.001, 0.06, 0.09, 0.3, 0.5, 0.66, 0.72, 0.76, 0.82, 0.89, 0.96, 0.99, 1]
    radius = np.interp(height, knots, [0, 58, 58, 46, 38, 27, 38, 30, 13, 22, 26, 19, 8, 0]) / 1000
    gown = np.interp(height, [0.08, 0.14, 0.45, 0.6], [0, 1, 0.7, 0])
    shoulders = np.exp(-(((height - 0.66) / 0.09) ** 2))
    nose = np.exp(-(((height - 0.87) / 0.025) ** 2) - ((angle - 1.5 * np.pi) / 0.22) ** 2)
    radius *= (
        1 + 0.1 * gown * np.sin(9 * angle + 9 * height) + 0.28 * shoulders * np.cos(2 * angle) + 0.4 * nose
    )
    vertices = np.stack([radius * np.cos(angle), 0.12 - 0.24 * height, radius * np.sin(angle)], -1)
    index = np.arange(radius.size).reshape(radius.shape)
    a, b = index[:, :-1], index[:, 1:]
    c, d = np.roll(a, -1, 0), np.roll(b, -1, 0)
    return vertices.reshape(-1, 3), np.stack([a, c, b, b, c, d], -1).reshape(-1, 3)


def table_to_camera(angle):
    """The (4, 4) pose of the table, turned by an angle in radians."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = LEAN @ cv2.Rodrigues(np.array([0.0, angle, 0.0]))[0], TABLE
    return pose


def record(path, angles):
    """One recording, in which the table stands still for a few scans at each angle."""
    rig, (vertices, faces) = esl_jax.demo_rig(), statue()
    wall = Plane(centre=(0, 0, 1.2))  # sync needs the sweep's first and last line to hit something
    with RawWriter(path, rig.camera.width, rig.camera.height, overwrite=True) as writer:
        for view, angle in enumerate(angles):
            turn = cv2.Rodrigues(table_to_camera(angle)[:3, :3])[0].ravel()
            figure = Mesh(vertices=vertices, faces=faces, centre=tuple(TABLE), rotation=tuple(turn))
            first, *scans = simulate_scans(rig, [figure, wall], SCANS_A_VIEW + 1, sensor=Sensor(), seed=view)
            later_us = round(view * (scans[-1].start_us - first.start_us))
            for events in (scan.chunk.events for scan in scans):
                writer.write(esl_jax.Chunk(dataclasses.replace(events, t_us=events.t_us + later_us)))


def fuse(results, poses):
    """A mesh in the table's frame, from undistorted depth and its pinhole matrix."""
    pinhole = o3d.io.read_pinhole_camera_intrinsic(str(results / "undistorted_intrinsics.json"))
    layers = {
        "attr_names": ("tsdf", "weight"),
        "attr_dtypes": [o3d.core.float32] * 2,
        "attr_channels": [[1]] * 2,
    }
    volume = o3d.t.geometry.VoxelBlockGrid(**layers, voxel_size=VOXEL_M, block_count=3000)
    views = sorted(results.glob("undistorted_0*.npy"))  # the PNG files would round to millimetres
    for path, pose in zip(views, poses, strict=True):
        depth = o3d.t.geometry.Image(np.nan_to_num(np.load(path)))
        view = depth, o3d.core.Tensor(pinhole.intrinsic_matrix), o3d.core.Tensor(pose)
        limits = {"depth_scale": 1.0, "depth_max": 1.0, "trunc_voxel_multiplier": 4.0}  # leaves out the wall
        volume.integrate(volume.compute_unique_block_coordinates(*view, **limits), *view, **limits)
    mesh = volume.extract_triangle_mesh(weight_threshold=0.5).to_legacy()
    piece, sizes, _ = mesh.cluster_connected_triangles()
    mesh.remove_triangles_by_mask(np.asarray(piece) != np.argmax(sizes))  # specks from stray events
    return mesh.remove_unreferenced_vertices().filter_smooth_taubin(10).compute_vertex_normals()


def surface(vertices, faces):
    scene = o3d.t.geometry.RaycastingScene()
    scene.add_triangles(np.asarray(vertices, np.float32), np.asarray(faces, np.uint32))
    return scene


def picture(scene, angle):
    """A surface, shaded, as the table would show it at an angle."""
    matrix, pose = np.array([[620.0, 0, 100], [0, 620, 160], [0, 0, 1]]), table_to_camera(angle)
    pose[0, 3] = 0
    hits = scene.cast_rays(scene.create_rays_pinhole(matrix, pose, 200, 340))
    light = np.abs(hits["primitive_normals"].numpy() @ pose[:3, :3].T @ [0.45, 0.45, 0.77])
    return np.where(np.isfinite(hits["t_hit"].numpy()), 45 + 205 * light, 24).astype(np.uint8)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--views", type=int, default=12)
    flags = parser.parse_args()
    angles = np.arange(flags.views) * 2 * np.pi / flags.views
    recording, results = flags.folder / "turntable.raw", flags.folder / "depth"
    record(recording, angles)
    command = ["depth", recording, "--calib", "demo", "--out", results, "--overwrite"]
    command += ["--save", "undistorted", "--average", str(SCANS_A_VIEW)]
    subprocess.run([sys.executable, "-m", "esl_jax", *command], check=True)

    mesh = fuse(results, [table_to_camera(angle) for angle in angles])
    o3d.io.write_triangle_mesh(str(flags.folder / "statue.ply"), mesh)

    vertices, faces = statue()
    truth, ours = surface(vertices, faces), surface(mesh.vertices, mesh.triangles)
    off_mm = 1e3 * truth.compute_distance(np.asarray(mesh.vertices, np.float32)).numpy()
    visible = vertices[vertices[:, 1] < 0.118]  # all but what stands on the table
    found = ours.compute_distance(visible.astype(np.float32)).numpy() < 0.001
    mean_mm, most_mm = off_mm.mean(), np.percentile(off_mm, 99)
    print(f"The mesh lies {mean_mm:.2f} mm from the truth on average, and 99% of it within {most_mm:.2f} mm.")
    print(f"It comes within 1 mm of {found.mean():.1%} of the statue, leaving out its underside.")
    shown = [picture(truth, 0.4), *(picture(ours, angle) for angle in (0.4, 2.2, 4.0))]
    cv2.imwrite(str(flags.folder / "statue.png"), np.hstack(shown))


if __name__ == "__main__":
    main()

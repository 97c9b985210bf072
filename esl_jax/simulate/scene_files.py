"""Scenes from files: a depth image in the camera's pixels, or a mesh that is placed in the rig's view."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError, require
from esl_jax.limits import BOUNDED_ZIP, MAX_MESSAGE_BYTES
from esl_jax.simulate.mesh import Mesh, corners_of
from esl_jax.simulate.scenes import Stage, make_scene
from esl_jax.simulate.shapes import Shape

DEPTH_SUFFIXES, MESH_SUFFIXES = (".npy", ".npz"), (".obj", ".ply", ".stl")
SCENE_SUFFIXES = DEPTH_SUFFIXES + MESH_SUFFIXES

_USUAL_DISTANCE_M = 0.7
_FARTHEST_M = 100.0  # a median beyond it is in millimetres
_FILL = 0.8  # of the projector's picture, along the side that the mesh fills first
_DEEPEST = 0.5  # of the distance
_WALL_GAP = 0.1  # of the distance, behind the mesh
_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, MemoryError, zipfile.BadZipFile, zlib.error)


def find_scene(name: str, rig: Rig, distance_m: float | None = None) -> list[Shape]:
    """A scene by its name, or from a file if the name has a suffix."""
    return (load_scene if Path(name).suffix else make_scene)(name, rig, distance_m)


def load_scene(path: str | Path, rig: Rig, distance_m: float | None = None) -> list[Shape]:
    """The scene in a .npy or .npz depth image, or in an OBJ, PLY or STL mesh.

    Args:
        distance_m: a depth image is scaled to this median depth, or else stays as it is. A mesh has its
            centre there, or else at 0.7 m. It is seen from its +z with +y up, and stands before a wall.
    """
    path = Path(path)
    if path.suffix.lower() not in SCENE_SUFFIXES:
        raise EslError(f"{path} is no kind of scene. Give a file that ends in {', '.join(SCENE_SUFFIXES)}.")
    if distance_m is not None and not 0 < distance_m < math.inf:
        raise EslError(f"A scene cannot stand at {distance_m} m. Give a positive distance.")
    try:
        if path.stat().st_size > MAX_MESSAGE_BYTES:
            raise EslError(f"It is larger than {MAX_MESSAGE_BYTES >> 20} MiB. Simplify it.")
        if path.suffix.lower() in DEPTH_SUFFIXES:
            return [_depth_scene(path, rig, distance_m)]
        return _mesh_scene(path, rig, distance_m or _USUAL_DISTANCE_M)
    except OSError as error:
        raise EslError(
            f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except EslError as error:
        raise EslError(f"{path}: {error}") from error


def _depth_scene(path: Path, rig: Rig, distance_m: float | None) -> Mesh:
    arrays = _arrays(path)
    depth, albedo = arrays["depth_m"], arrays.get("albedo", np.array(1.0))
    if depth.dtype.kind in "iuf" and (known := np.isfinite(depth) & (depth > 0)).any():
        median_m = float(np.median(depth[known]))
        if distance_m is None and (median_m > _FARTHEST_M or depth.dtype.kind != "f"):
            raise EslError(
                f"Its depths are {depth.dtype} with a median of {median_m:g}, which is hardly metres. "
                "Save metres as floats, or give --distance."
            )
        depth = depth.astype(float) * ((distance_m or median_m) / median_m)
    return Mesh.from_depth(depth, rig.camera, albedo / 255 if albedo.dtype == np.uint8 else albedo)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            stored = np.load(file, allow_pickle=False)
            if isinstance(stored, np.ndarray):
                return {"depth_m": stored}
            if "depth_m" not in stored:
                raise EslError(
                    f"It holds {', '.join(stored.files[:8]) or 'nothing'}, but no depth_m. "
                    "Save the depth image under that name, and any albedo as albedo."
                )
            if any(item.compress_type not in BOUNDED_ZIP for item in stored.zip.infolist()):
                raise EslError("It is packed in a way that NumPy does not use. Save it again with NumPy.")
            if any(item.file_size > MAX_MESSAGE_BYTES for item in stored.zip.infolist()):
                raise EslError(f"It unpacks to over {MAX_MESSAGE_BYTES >> 20} MiB. Save one image in it.")
            return {name: np.asarray(stored[name]) for name in ("depth_m", "albedo") if name in stored}
    except EslError:
        raise
    except _DAMAGE as error:
        raise EslError("It is damaged, or is no NumPy file of numbers. Save it again with NumPy.") from error


def _mesh_scene(path: Path, rig: Rig, distance_m: float) -> list[Shape]:
    trimesh, data = require("trimesh", "files", "A mesh"), path.read_bytes()
    if path.suffix.lower() == ".obj":  # only comments and names can be in another encoding
        data = data.decode("utf-8-sig", "replace").encode()
    try:
        # From memory, so that the file cannot name others to read.
        loaded = trimesh.load(
            io.BytesIO(data), path.suffix[1:].lower(), force="mesh", process=False, skip_materials=True
        )
        vertices, faces = np.array(loaded.vertices, float), np.array(loaded.faces)
    except Exception as error:  # its parsers raise whatever the damage leads to
        raise EslError(
            f"It is damaged, or is no {path.suffix[1:].upper()} mesh ({str(error)[:100]}). Export it again."
        ) from error
    if not len(faces):
        raise EslError("It holds no triangles. Export a surface, not points or lines.")
    # Programs put y up and z towards the viewer, and the camera has both the other way.
    vertices = vertices * [1, -1, -1]
    corners = corners_of(vertices, faces)
    low, high = corners.min((0, 1)), corners.max((0, 1))
    (width, height, depth), lens = high - low, rig.projector
    view = _FILL * np.abs(np.asarray(rig.R, float).T[:2, :2]) @ [lens.width / lens.fx, lens.height / lens.fy]
    # In units of the distance. The mesh's front is nearer than its centre, where the picture is smaller.
    scale = 1 / max(width / view[0] + depth / 2, height / view[1] + depth / 2, depth / _DEEPEST)
    stage = Stage(rig, distance_m)
    return [
        Mesh(
            vertices=(vertices - (low + high) / 2) * scale * distance_m, faces=faces, centre=stage.at(0, 0, 0)
        ),
        stage.plane((0, 0, scale * depth / 2 + _WALL_GAP)),
    ]

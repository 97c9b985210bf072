"""Point clouds as binary PLY."""

from pathlib import Path

import numpy as np

from esl_jax.formats.atomic import write_atomically

_COMMENT = "metres, in the camera's frame: x right, y down, z forward"


def write_ply(
    path: Path,
    points: np.ndarray,
    colours: np.ndarray,
    *,
    normals: np.ndarray | None = None,
    sigma: np.ndarray | None = None,
    reflectance: np.ndarray | None = None,
) -> None:
    """Write a point cloud. Points with a NaN are left out.

    Args:
        path: the PLY file to write.
        points: (..., 3) metres.
        colours: (..., 3) RGB from 0 to 255.
        normals: (..., 3) unit vectors, stored as nx, ny and nz.
        sigma: (...) the standard deviation of z, in metres.
        reflectance: (...) from 0 to 1, NaN where unknown.
    """
    write_atomically(Path(path), encode_ply(points, colours, normals, sigma, reflectance))


def encode_ply(
    points: np.ndarray,
    colours: np.ndarray,
    normals: np.ndarray | None,
    sigma: np.ndarray | None,
    reflectance: np.ndarray | None,
) -> bytes:
    known = np.isfinite(points).all(-1)
    groups = {
        "x y z": points,
        "red green blue": colours,
        "nx ny nz": normals,
        "sigma": sigma,
        "reflectance": reflectance,
    }
    columns = {
        name: column
        for names, values in groups.items()
        if values is not None
        for name, column in zip(names.split(), np.atleast_2d(np.asarray(values)[known].T), strict=True)
    }
    types = {name: "uchar" if name in ("red", "green", "blue") else "float" for name in columns}
    vertices = np.empty(
        np.count_nonzero(known), [(n, "u1" if t == "uchar" else "<f4") for n, t in types.items()]
    )
    for name, column in columns.items():
        vertices[name] = column
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {_COMMENT}",
        f"element vertex {len(vertices)}",
    ]
    lines += [*(f"property {kind} {name}" for name, kind in types.items()), "end_header\n"]
    return "\n".join(lines).encode() + vertices.tobytes()

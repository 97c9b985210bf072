"""Point clouds as binary PLY."""

from pathlib import Path

import numpy as np

from esl_jax.formats.atomic import write_atomically

_VERTEX = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3)])
_HEADER = """\
ply
format binary_little_endian 1.0
comment metres, in the camera's frame: x right, y down, z forward
element vertex {count}
property float x
property float y
property float z
property uchar red
property uchar green
property uchar blue
end_header
"""


def write_ply(path: Path, points: np.ndarray, colours: np.ndarray) -> None:
    """Write points (..., 3) in metres with their RGB colours (..., 3). Points with a NaN are left out."""
    known = np.isfinite(points).all(-1)
    vertices = np.empty(np.count_nonzero(known), _VERTEX)
    vertices["xyz"], vertices["rgb"] = points[known], colours[known]
    write_atomically(path, _HEADER.format(count=len(vertices)).encode() + vertices.tobytes())

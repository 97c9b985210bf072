"""A shape of triangles, given as such or as a depth image."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from esl_jax.core.geometry.rig import Lens
from esl_jax.errors import EslError
from esl_jax.optics import Optics
from esl_jax.simulate.shapes import Shape, Texture, Vector
from esl_jax.simulate.triangles import TriangleTree

# Neighbours are one surface if their depths differ by under this many pixel widths: a slope of 84 degrees.
_STEEPEST = 10.0
# A steeper one, up to 89 degrees, is kept where the slope on both sides is within this factor of it.
_GRAZING, _EVEN = 60.0, 1.5
_PATCH = 0.5  # pixels: the reach of the facet that a pixel gets if it joins no neighbours
_NO_SURFACE = "A mesh has no triangle with an area. Give a surface, not points or lines."


@dataclass(frozen=True, kw_only=True, eq=False)
class Mesh(Shape):
    """Flat triangles that can be seen from both sides. They need not be closed, and shadow each other."""

    vertices: np.ndarray  # (n, 3) metres, in the shape's own frame
    faces: np.ndarray  # (m, 3) indices of vertices
    centre: Vector = (0.0, 0.0, 0.0)
    convex: ClassVar[bool] = False
    _tree: TriangleTree = field(init=False, repr=False)
    _normals: np.ndarray = field(init=False, repr=False)

    __eq__, __hash__ = object.__eq__, object.__hash__  # those of `Shape` would overlook the triangles

    def __post_init__(self) -> None:
        corners = corners_of(self.vertices, self.faces)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.linalg.norm(normals, axis=1)
        if not (kept := areas > 1e-14 * areas.max(initial=0)).any():
            raise EslError(_NO_SURFACE)
        for name, value in (
            ("vertices", np.array(self.vertices, float)),
            ("faces", np.array(self.faces, np.intp)),
            ("_tree", TriangleTree(corners[kept])),
            ("_normals", np.vstack([normals[kept] / areas[kept, None], np.full(3, np.nan)])),
        ):
            object.__setattr__(self, name, value)

    @classmethod
    def from_depth(cls, depth_m: ArrayLike, lens: Lens, albedo: ArrayLike = 1.0) -> Self:
        """The surface that a camera with this lens sees as this image. It is cut where the depth jumps.

        Args:
            depth_m: (height, width) Z in the lens's own pixels; NaN, inf or 0 where there is nothing.
            albedo: from 0 to 1; a number, or an image of the same size.
        """
        depth, size = _numbers(depth_m, "A depth image"), (lens.height, lens.width)
        if depth.shape != size:
            raise EslError(
                f"A depth image of shape {depth.shape} does not fit a {lens.width}x{lens.height} camera. "
                f"Give one of shape {size}, in that camera's pixels."
            )
        if (depth < 0).any() or not (known := np.isfinite(depth) & (depth > 0)).any():
            raise EslError(
                "A depth image has negative depths or none. Give metres, and NaN or 0 for nothing."
            )
        optics = Optics.of(lens)
        known &= np.isfinite(optics.rays()[..., 2])  # a fisheye's corners may have no ray
        depth = np.where(known, depth, np.nan)
        faces = _joined(depth, float(min(lens.fx, lens.fy)))
        pixels = np.stack(np.meshgrid(np.arange(lens.width), np.arange(lens.height)), -1).reshape(-1, 2)
        used, joined = np.unique(faces, return_inverse=True)
        lone = np.setdiff1d(np.flatnonzero(known), used)
        facets = (pixels[lone, None] + _PATCH * np.array([[-1, -1], [1, -1], [0, 1]])).reshape(-1, 2)
        rays = optics.rays(np.vstack([pixels[used], facets]))[:, :2]
        z = depth.ravel()[np.concatenate([used, np.repeat(lone, 3)]), None]
        return cls(
            vertices=np.column_stack([rays * z, z]),
            faces=np.concatenate([joined.ravel(), len(used) + np.arange(len(facets))]).reshape(-1, 3),
            albedo=_paint(_numbers(albedo, "An albedo"), known, lens),
        )

    def _hit(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        return self._tree.hit(origin, rays)

    def normal(self, points: np.ndarray) -> np.ndarray:
        """Of the triangle on which each point (n, 3) lies; NaN for a point away from the mesh."""
        return self._normals[self._tree.triangle_at(points)]


def corners_of(vertices: ArrayLike, faces: ArrayLike) -> np.ndarray:
    """Each face's three points, (m, 3, 3). Raises EslError unless they are sound."""
    vertices, faces = _numbers(vertices, "A mesh's vertices"), _numbers(faces, "A mesh's faces")
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,):
        raise EslError(
            f"A mesh cannot have vertices of shape {vertices.shape} and faces of shape {faces.shape}. "
            "Give (n, 3) points and (m, 3) indices; split other polygons into triangles."
        )
    if not ((faces >= 0) & (faces < len(vertices)) & (faces == np.rint(faces))).all():
        raise EslError(f"A mesh's faces must name its vertices, 0 to {len(vertices) - 1}. Count from 0.")
    corners = vertices[faces.astype(np.intp)]
    if not (np.abs(corners) < 1e12).all():
        raise EslError("A mesh has vertices that are not finite. Remove them, and their faces.")
    if not len(corners) or not np.ptp(corners, axis=(0, 1)).any():
        raise EslError(_NO_SURFACE)
    return corners


def _numbers(values: ArrayLike, what: str) -> np.ndarray:
    try:
        return np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise EslError(f"{what} must be an array of plain numbers. Convert it to one.") from error


def _joined(depth: np.ndarray, focal_px: float) -> np.ndarray:
    """Triangles (m, 3) of flat pixel indices, between neighbours that lie on one surface."""
    level = focal_px * np.log(depth)  # its differences are in pixel widths
    across, down = _continues(level), _continues(level.T).T
    index = np.arange(depth.size).reshape(depth.shape)
    a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]
    # Each corner of a cell makes a triangle with its two neighbours.
    at_a, at_b = across[:-1] & down[:, :-1], across[:-1] & down[:, 1:]
    at_c, at_d = across[1:] & down[:, :-1], across[1:] & down[:, 1:]
    first = at_a.astype(int) + at_d >= at_b.astype(int) + at_c  # the diagonal that keeps more
    choices = (
        (at_a & first, a, b, c),
        (at_d & first, d, c, b),
        (at_b & ~first, b, d, a),
        (at_c & ~first, c, a, d),
    )
    return np.concatenate([np.column_stack([p[kept] for p in corners]) for kept, *corners in choices])


def _continues(level: np.ndarray) -> np.ndarray:
    """Whether each pixel and the next in its row lie on one surface: (height, width - 1)."""
    slope = np.diff(level)
    padded = np.pad(slope, ((0, 0), (1, 1)), constant_values=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.array([padded[:, :-2], padded[:, 2:]]) / slope
    even = (ratios > 1 / _EVEN) & (ratios < _EVEN)
    even = even.any(0) & (even | np.isnan(ratios)).all(0)
    return np.abs(slope) < np.where(even, _GRAZING, _STEEPEST)


def _paint(albedo: np.ndarray, known: np.ndarray, lens: Lens) -> float | Texture:
    if albedo.ndim and albedo.shape != known.shape:
        raise EslError(
            f"An albedo of shape {albedo.shape} does not fit a depth image of shape {known.shape}. "
            "Give one grey value a pixel, or one number."
        )
    shown = albedo[known] if albedo.ndim else albedo
    if not ((shown >= 0) & (shown <= 1)).all():
        raise EslError("An albedo must lie between 0 and 1 wherever there is depth. Divide bytes by 255.")
    if not albedo.ndim:
        return float(albedo)
    image, optics = np.where(known, albedo, 0.0), Optics.of(lens)

    def texture(points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0)
        pixel = optics.project(points)
        x, y = np.rint(pixel).clip(0, [lens.width - 1, lens.height - 1]).astype(np.intp).T
        return image[y, x]

    return texture

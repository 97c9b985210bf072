"""One scan as the viewer shows it: its points, their colours, and which of them a ray meets."""

import functools

import numpy as np
from numpy.typing import ArrayLike, NDArray

from esl_jax.formats.results import pictures
from esl_jax.formats.results.normals import surface_normals
from esl_jax.formats.results.ply import encode_ply
from esl_jax.formats.results.stream import TimedScan

COLOURINGS = ("depth", "sigma", "shading", "reflectance")
_LIGHT = np.array([-0.45, -0.55, -0.7], np.float32)  # from above and the left, as relief is usually drawn
_AMBIENT = 0.15
_REACH = 0.006  # radians from a ray within which it meets a point: about five pixels of the screen
_SAME_SURFACE = 0.02  # of the distance


class Cloud:
    """`rays` are the (height, width, 3) points of its pixels at a depth of 1 m."""

    def __init__(self, scan: TimedScan, rays: np.ndarray) -> None:
        self.scan, self._rays = scan, rays
        self.known = scan.valid & np.isfinite(rays[..., 0])
        self.points = rays[self.known] * scan.depth[self.known, None]

    def limits(self) -> dict[str, tuple[float, float]]:
        """Of the colours: depth in metres, and sigma in millimetres."""
        most_mm = 1e3 * float(np.percentile(np.nan_to_num(self.scan.sigma[self.known]), 98))
        return {"depth": pictures.depth_limits(self.scan.depth), "sigma": (0.0, max(most_mm, 0.01))}

    def picture(self, colouring: str, limits: dict[str, tuple[float, float]]) -> NDArray[np.uint8]:
        """RGB, with the camera's pixels at its top left, and any scale beside them."""
        if colouring == "depth":
            return pictures.scaled_picture(self.scan.depth, limits["depth"], "m")[..., ::-1]
        if colouring == "sigma":
            sigma_mm = 1e3 * self.scan.sigma
            return pictures.scaled_picture(sigma_mm, limits["sigma"], "mm", red_is_least=False)[..., ::-1]
        if colouring == "reflectance" and self.scan.reflectance is not None:
            greys = pictures.point_greys(self.scan.reflectance)
        else:
            lit = _AMBIENT + (1 - _AMBIENT) * np.nan_to_num(self._normals @ _LIGHT).clip(0, 1)
            greys = (255 * lit[..., None]).astype(np.uint8)
        return pictures.on_background(greys, self.known)

    def colours(self, picture: np.ndarray) -> NDArray[np.uint8]:
        """Of `points`, from what `picture` gave."""
        return picture[: self.known.shape[0], : self.known.shape[1]][self.known]

    def pick(self, origin: ArrayLike, direction: ArrayLike) -> tuple[int, int] | None:
        """The (row, column) of the point nearest to a ray, on the first surface that it meets."""
        offsets = self.points - np.asarray(origin, np.float32)
        along = offsets @ (np.asarray(direction) / np.linalg.norm(direction)).astype(np.float32)
        aside2 = np.einsum("ij,ij->i", offsets, offsets) - along**2
        # From close by, the gaps between points are wider than the reach.
        reach = np.maximum(_REACH * along, self.points[:, 2] / self.scan.intrinsics["fx"])
        met = np.flatnonzero((along > 0) & (aside2 < reach**2))
        if not len(met):
            return None
        met = met[along[met] < along[met].min() * (1 + _SAME_SURFACE)]
        return divmod(int(np.flatnonzero(self.known)[met[aside2[met].argmin()]]), self.known.shape[1])

    def point(self, pixel: tuple[int, int]) -> np.ndarray:
        return self._rays[pixel] * self.scan.depth[pixel]

    def describe(self, pixel: tuple[int, int]) -> str:
        if not self.known[pixel]:
            return f"no depth\npixel {pixel[1]}, {pixel[0]}"
        x, y, z = self.point(pixel)
        filled = ", filled in" * bool(self.scan.filled[pixel])
        return (
            f"depth {z:.4f} m, sigma {1e3 * self.scan.sigma[pixel]:.2f} mm{filled}\n"
            f"x {x:.4f} m, y {y:.4f} m, pixel {pixel[1]}, {pixel[0]}"
        )

    def ply(self, picture: np.ndarray) -> bytes:
        scan, (height, width) = self.scan, self.known.shape
        points = self._rays * scan.depth[..., None]
        return encode_ply(points, picture[:height, :width], self._normals, scan.sigma, scan.reflectance)

    @functools.cached_property
    def _normals(self) -> np.ndarray:
        return surface_normals(self._rays * self.scan.depth[..., None], self.scan.intrinsics["fx"])

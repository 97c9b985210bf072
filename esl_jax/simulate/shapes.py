"""Shapes that rays can hit. Positions are in the camera's frame, in metres."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np

Vector = tuple[float, float, float]
Texture = Callable[[np.ndarray], np.ndarray]  # points (n, 3) in the shape's own frame to albedo (n,)


@dataclass(frozen=True)
class Motion:
    """A steady spin about a pivot, and a steady drift."""

    velocity: Vector = (0.0, 0.0, 0.0)  # metres a second
    spin: Vector = (0.0, 0.0, 0.0)  # the axis, times radians a second
    pivot: Vector = (0.0, 0.0, 0.0)

    def turn_back(self, vectors: np.ndarray, t_s: np.ndarray) -> np.ndarray:
        """Undo the spin of t_s (n,) seconds on vectors (n, 3), by Rodrigues' formula."""
        speed = np.linalg.norm(self.spin)
        if speed == 0:
            return vectors
        axis, angle = np.array(self.spin) / speed, -speed * t_s[:, None]
        along = (vectors @ axis)[:, None] * axis
        return along + (vectors - along) * np.cos(angle) + np.cross(axis, vectors) * np.sin(angle)


@dataclass(frozen=True, kw_only=True)
class Shape:
    centre: Vector
    rotation: Vector = (0.0, 0.0, 0.0)  # a Rodrigues vector, from the shape's own frame to the camera's
    albedo: float | Texture = 1.0
    gloss: float = 0.0  # the share of light that it mirrors; only the physical sensor sees that
    motion: Motion | None = None
    convex: ClassVar[bool] = True  # it casts no shadow on itself

    def to_own_frame(
        self, origin: np.ndarray, rays: np.ndarray, t_s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An origin (3,) and rays (n, 3) as the shape sees them at times (n,)."""
        if self.motion:
            pivot = np.array(self.motion.pivot)
            origin = self.motion.turn_back(origin - pivot - t_s[:, None] * self.motion.velocity, t_s) + pivot
            rays = self.motion.turn_back(rays, t_s)
        if not any(self.rotation):
            return origin - self.centre, rays
        rotation = cv2.Rodrigues(np.array(self.rotation, float))[0]
        return (origin - self.centre) @ rotation, rays @ rotation

    def from_own_frame(self, vectors: np.ndarray, t_s: np.ndarray) -> np.ndarray:
        """Directions (n, 3) in the shape's frame at times (n,), to the camera's."""
        vectors = vectors @ cv2.Rodrigues(np.array(self.rotation, float))[0].T
        return self.motion.turn_back(vectors, -t_s) if self.motion else vectors

    def distance(self, origin: np.ndarray, rays: np.ndarray, t_s: np.ndarray) -> np.ndarray:
        """How many times its own length each ray travels to the shape: (n,), inf for a miss."""
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self._hit(*self.to_own_frame(origin, rays, t_s))
        return np.where(distance > 0, distance, np.inf)

    def surface(self, origin: np.ndarray, rays: np.ndarray, t_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal (n, 3) in the camera's frame and the albedo (n,), for rays that end on the surface."""
        points = np.add(*self.to_own_frame(origin, rays, t_s))
        normal = self.from_own_frame(np.broadcast_to(self.normal(points), points.shape), t_s)
        return normal, self.albedo(points) if callable(self.albedo) else np.full(len(points), self.albedo)

    def reflectance(self, origin: np.ndarray, rays: np.ndarray, t_s: np.ndarray) -> np.ndarray:
        """Albedo times the cosine of incidence (n,), for the arguments of `surface`."""
        normal, albedo = self.surface(origin, rays, t_s)
        return albedo * np.abs((normal * rays).sum(-1)) / np.linalg.norm(rays, axis=-1)

    def _hit(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def normal(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Plane(Shape):
    """The plane z = 0 of its own frame: without a rotation, a wall that faces the camera."""

    size: tuple[float, float] = (np.inf, np.inf)

    def _hit(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        distance = -origin[..., 2] / rays[:, 2]
        x, y = (np.abs(origin[..., i] + distance * rays[:, i]) for i in (0, 1))
        return np.where((x <= self.size[0] / 2) & (y <= self.size[1] / 2), distance, np.inf)

    def normal(self, points: np.ndarray) -> np.ndarray:
        return np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, kw_only=True)
class Sphere(Shape):
    radius: float

    def _hit(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        a, b = np.einsum("ni,ni->n", rays, rays), np.einsum("...i,...i->...", origin, rays)
        return (-b - np.sqrt(b * b - a * ((origin * origin).sum(-1) - self.radius**2))) / a

    def normal(self, points: np.ndarray) -> np.ndarray:
        return points / self.radius


@dataclass(frozen=True, kw_only=True)
class Box(Shape):
    size: Vector

    def _hit(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        enter, leave = np.full(len(rays), -np.inf), np.full(len(rays), np.inf)
        for axis, side in enumerate(self.size):
            a, b = ((face - origin[..., axis]) / rays[:, axis] for face in (-side / 2, side / 2))
            enter, leave = np.fmax(enter, np.minimum(a, b)), np.fmin(leave, np.maximum(a, b))
        return np.where(enter <= leave, enter, np.inf)

    def normal(self, points: np.ndarray) -> np.ndarray:
        return np.eye(3)[np.argmax(np.abs(points) / self.size, axis=-1)]

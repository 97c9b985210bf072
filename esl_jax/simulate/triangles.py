"""A tree of boxes over triangles, which many rays descend together, one level at a time."""

from collections.abc import Callable

import numpy as np

_FAN = 4  # children of a box, and triangles of a leaf
_BATCH = 1 << 14  # pairs of a ray and a box that are tested at once: they stay in the cache
_SLACK = 1e-9  # of a triangle's sides, so that no ray slips between two, or past a corner
_PAD = 2e-6  # of the mesh's size; boxes are tested in float32
_REACHES = (0.0, 1e-4, 1e-3, 1e-2)  # of that size: a moving mesh is met a little before or after it was hit


class TriangleTree:
    """Built by halving at the median of the longest side, so that it is balanced and needs no pointers."""

    def __init__(self, corners: np.ndarray) -> None:
        """`corners` is (triangles, 3, 3): each one's three points."""
        self._middle = (corners.min((0, 1)) + corners.max((0, 1))) / 2
        corners = corners - self._middle
        self._size = float(np.abs(corners).max())
        depth = max(int(np.ceil(np.log(len(corners)) / np.log(_FAN) - 1e-9)), 1)
        # Places that no triangle takes hold -1, and get a box that nothing enters.
        self._triangle = _sorted_into(corners.mean(1), _FAN**depth)
        corners = corners[self._triangle] / self._size
        low, high = (np.where(self._triangle[:, None] < 0, np.nan, f(corners, 1)) for f in (np.min, np.max))
        self._levels: list[np.ndarray] = []  # from the root: (low or high, axis, child, parent)
        for _ in range(depth):
            low, high = low.reshape(-1, _FAN, 3), high.reshape(-1, _FAN, 3)
            self._levels.insert(0, np.array([low.T - _PAD, high.T + _PAD], np.float32, order="C"))
            low, high = np.fmin.reduce(low, 1), np.fmax.reduce(high, 1)
        self._corner = corners[:, 0].T.copy()
        self._sides = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0).copy()  # (2, axis, place)

    def hit(self, origin: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """How many times its own length each ray (n, 3) travels from (3,) or (n, 3); inf for a miss."""
        rays = rays.T / self._size
        origin = np.broadcast_to((origin - self._middle) / self._size, rays.T.shape).T.copy()
        # Boxes are tested from each ray's point nearest to the mesh, where float32 is fine enough.
        nearest = -(origin * rays).sum(0) / np.maximum((rays * rays).sum(0), 1e-300)
        start, behind = (origin + nearest * rays).astype(np.float32), -nearest.astype(np.float32)
        inverse = (1 / np.where(np.abs(rays) < 1e-20, 1e-20, rays)).astype(np.float32)
        distance = np.full(rays.shape[1], np.inf)

        def enters(boxes: np.ndarray, ray: np.ndarray) -> np.ndarray:
            planes = (boxes - start.take(ray, 1)[:, None]) * inverse.take(ray, 1)[:, None]
            enter, leave = np.minimum(*planes).max(0), np.maximum(*planes).min(0)
            return np.maximum(enter, behind.take(ray)) <= leave

        def meet(ray: np.ndarray, place: np.ndarray) -> None:
            """Moeller and Trumbore's test."""
            (first, second), along = self._sides.take(place, 2), rays.take(ray, 1)
            offset = origin.take(ray, 1) - self._corner.take(place, 1)
            p, q = _cross(along, second), _cross(offset, first)
            with np.errstate(divide="ignore", invalid="ignore"):
                u, v, t = np.array([_dot(offset, p), _dot(along, q), _dot(second, q)]) / _dot(first, p)
                inside = (u >= -_SLACK) & (v >= -_SLACK) & (u + v <= 1 + _SLACK) & (t > 0)
            np.minimum.at(distance, ray[inside], t[inside])

        self._descend(len(distance), enters, meet)
        return distance

    def triangle_at(self, points: np.ndarray) -> np.ndarray:
        """The index of the triangle on which each point (n, 3) lies, or nearly; -1 if it is far from all."""
        points, found = (points - self._middle) / self._size, np.full(len(points), -1)
        for reach in _REACHES:
            if len(lost := np.flatnonzero(found < 0)):
                found[lost] = self._nearest(points[lost].T.copy(), np.float32(reach))
        return found

    def _nearest(self, points: np.ndarray, reach: np.float32) -> np.ndarray:
        rough = points.astype(np.float32)
        least, found = np.full(points.shape[1], np.inf), np.full(points.shape[1], -1)

        def holds(boxes: np.ndarray, point: np.ndarray) -> np.ndarray:
            at = rough.take(point, 1)[:, None]
            return ((boxes[0] <= at + reach) & (at - reach <= boxes[1])).all(0)

        def measure(point: np.ndarray, place: np.ndarray) -> None:
            (first, second), offset = self._sides.take(place, 2), points.take(point, 1)
            offset -= self._corner.take(place, 1)
            normal = _cross(first, second)
            area2 = _dot(normal, normal)
            u, v = _dot(_cross(offset, second), normal) / area2, _dot(_cross(first, offset), normal) / area2
            beside = np.maximum(np.max([-u, -v, u + v - 1], 0), 0)
            off = np.abs(_dot(offset, normal)) / area2**0.5 + beside * area2**0.25
            np.minimum.at(least, point, off)
            best = off == least[point]
            found[point[best]] = self._triangle[place[best]]

        self._descend(len(found), holds, measure)
        return found

    def _descend(
        self,
        count: int,
        passes: Callable[[np.ndarray, np.ndarray], np.ndarray],
        arrive: Callable[[np.ndarray, np.ndarray], None],
    ) -> None:
        """Give `arrive` the pairs of a query and a triangle's place for which every box above `passes`."""
        stack = [(0, np.arange(count), np.zeros(count, np.intp))]
        while stack:
            level, query, parent = stack.pop()
            if len(query) > _BATCH:
                half = len(query) // 2
                stack += [(level, query[:half], parent[:half]), (level, query[half:], parent[half:])]
            elif level == len(self._levels):
                arrive(query, parent)
            elif len(query):
                child, pair = np.nonzero(passes(self._levels[level].take(parent, 3), query))
                stack.append((level + 1, query.take(pair), parent.take(pair) * _FAN + child))


def _sorted_into(centres: np.ndarray, places: int) -> np.ndarray:
    """The triangle at each place, such that every aligned run of places is compact in space."""
    count = len(centres)
    order, place = np.arange(count), np.arange(count) * places // count
    for shift in range(places.bit_length() - 1, 1, -1):
        group = place >> shift
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        member = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=count))
        at = centres[order]
        low, high = np.minimum.reduceat(at, firsts), np.maximum.reduceat(at, firsts)
        axis = (high - low).argmax(1)[member]
        share = (at[np.arange(count), axis] - low[member, axis]) / ((high - low)[member, axis] + 1e-300)
        order = order[np.argsort(member + 0.5 * share)]
    triangle = np.full(places, -1)
    triangle[place] = order
    return triangle


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of vectors (3, n)."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->n", a, b)

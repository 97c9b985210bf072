"""What a rig predicts for scans of planes, as a differentiable function of corrections to it.

The unknowns form one vector: the rig's corrections in the order of `GROUPS`, then three for each plane.
Each counts in units of the size to be expected of it, so that the prior is the vector's squared length.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esl_jax.calib.walls.finding import Wall, pixel_rays
from esl_jax.core.geometry.projection import transfer
from esl_jax.core.geometry.raster import phase_to_fraction, pixel_to_fraction
from esl_jax.core.geometry.rig import Numbers, Rig

DEGREE = 12  # of the time curve, at most
_BENDS = np.arange(2, DEGREE + 1)
GROUPS = {
    "camera": np.radians([1.0] * 3),  # a turn about its own centre
    "projector": np.radians([1.0] * 3),  # the two turns together reach every pose of the same baseline
    "scale": np.array([0.02]),
    "lens": np.array([0.01, 0.01, 0.003, 0.003, 0.05, 0.1, 0.003, 0.003]),  # fx fy cx cy over f; k1 k2 p1 p2
    "offset": np.array([0.02]),  # of the time curve
    "slope": np.array([0.02]),
    **{f"bend {k}": np.array([0.03 / (k - 1) ** 2]) for k in _BENDS},  # each vanishes at both ends
    "flip": np.array([3.0]),  # 0: the fast scan runs as the rig says; 1: the other way
    "twist": np.array([0.002]),  # no part of a rig: it takes up errors of pose and lens while those are held
    "bloom": np.array([0.15, 0.15, 0.3, 0.3, 1.0]),  # camera pixels of overshoot at each of EDGES, and at all
    # More of that, in units of the spot's reach: at all edges, at the first and last line (a spot need not be
    # round), and at the first against the last (simulated walls show up to 0.05, as one is the nearer).
    "spill": np.array([3.0, 0.7, 0.03]),
}
ENDS = ("offset", "slope")
EDGES = ("first line", "last line", "lines' low end", "lines' high end")
_SPILL_AT_EDGES = np.array([[1.0, 1, 1], [1, 1, -1], [1, 0, 0], [1, 0, 0]])
_SIZES = np.concatenate(list(GROUPS.values()))
_NAMES = np.repeat(list(GROUPS), [len(sizes) for sizes in GROUPS.values()])
SHARED = len(_SIZES)

_BOARD_ERROR = np.array(
    [0.003, 0.003, 0.001]
)  # of a plane from a board's corners: two tilts and the distance
_EDGE_NOISE_PX = 0.2
_EDGE_WEIGHT = 0.3  # neighbours on an edge share the steps of the pixel grid
_EDGE_REACH = (
    0.06  # of the projector's longer side; light that ends farther inside is ended by something else
)
_BATCH = 2048


class Samples(NamedTuple):
    """Patches and outline points of all walls, padded with weight 0. Arrays are (n,) unless marked."""

    pixels: np.ndarray  # (n, 2)
    phase: np.ndarray
    wall: np.ndarray
    edge: np.ndarray  # an index into EDGES, or -1 for a patch
    inverse_depth: np.ndarray  # on the wall's first plane
    plane_basis: np.ndarray  # (n, 3): what the plane's unknowns add to that
    noise: np.ndarray  # in phase for a patch, in camera pixels for an edge
    weight: np.ndarray
    spot_px: np.ndarray  # as in its wall's view


def bends(degree: int) -> tuple[str, ...]:
    """The groups of a time curve up to a degree."""
    return tuple(f"bend {k}" for k in range(2, degree + 1))


def select(groups: Iterable[str]) -> np.ndarray:
    """Which of the rig's corrections (SHARED,) belong to the groups."""
    return np.isin(_NAMES, list(groups))


def correction(unknowns: Numbers, *groups: str) -> Numbers:
    """The groups' part of the unknowns, in their natural units."""
    index = np.flatnonzero(select(groups))
    return unknowns[index] * _SIZES[index]


def corrected(rig: Rig, unknowns: Numbers) -> Rig:
    """The rig, whose time curve has at least DEGREE + 1 terms, with the corrections applied."""
    camera_turn, projector_turn = (
        _rotation(jnp.asarray(correction(unknowns, name))) for name in ("camera", "projector")
    )
    lens, change = rig.projector, correction(unknowns, "lens")
    lens = dataclasses.replace(
        lens,
        fx=lens.fx * (1 + change[0]),
        fy=lens.fy * (1 + change[1]),
        cx=lens.cx + lens.fx * change[2],
        cy=lens.cy + lens.fy * change[3],
        distortion=jnp.asarray(lens.distortion).at[:4].add(change[4:]),
    )
    bend = correction(unknowns, *bends(DEGREE))
    # T_k is 1 at the sweep's end and (-1)^k at its start, so T_k - T_(k mod 2) vanishes at both.
    curve = jnp.append(correction(unknowns, *ENDS) - jnp.stack([bend[::2].sum(), bend[1::2].sum()]), bend)
    curve = jnp.asarray(rig.raster.time_curve).at[: DEGREE + 1].add(curve)
    return dataclasses.replace(
        rig,
        projector=lens,
        R=projector_turn @ rig.R @ camera_turn,
        T=projector_turn @ rig.T * (1 + correction(unknowns, "scale")),
        raster=dataclasses.replace(rig.raster, time_curve=curve),
    )


def residuals(rig: Rig, samples: Samples, unknowns: Array, planes: Array) -> Array:
    """Predicted less observed (n,), in the unit of `samples.noise`. `planes` (n, 3): each sample's own."""
    rig = corrected(rig, unknowns)
    inverse_depth = samples.inverse_depth + (samples.plane_basis * planes).sum(-1)
    landing = transfer(rig, samples.pixels, 1 / jnp.maximum(inverse_depth, 0.01))
    u, v = landing.T
    fraction = pixel_to_fraction(rig, u, v)
    flip = pixel_to_fraction(flipped(rig), u, v) - fraction  # from one line ahead to one line behind
    lines = rig.projector.width if rig.raster.slow_axis == "x" else rig.projector.height
    fraction += flip * (
        correction(unknowns, "flip") + correction(unknowns, "twist") * lines * (2 * samples.phase - 1)
    )
    seen, speed = jax.jvp(
        lambda phase: phase_to_fraction(rig.raster, phase), (samples.phase,), (jnp.ones_like(samples.phase),)
    )
    # In phase, where the noise is: in fractions of the raster, a fit would gain by shrinking the sweep.
    late = (fraction - seen) / jnp.maximum(speed, 0.05)
    edge = jnp.maximum(samples.edge, 0)
    beyond = jnp.take_along_axis(_beyond_edges(rig, landing), edge[:, None], -1)[:, 0]
    bloom = correction(unknowns, "bloom")
    spill = samples.spot_px * (_SPILL_AT_EDGES @ correction(unknowns, "spill"))[edge]
    overshoot = beyond * rig.camera.fx / rig.projector.fx - bloom[edge] - bloom[-1] - spill
    return jnp.where(samples.edge < 0, late, overshoot)


def flipped(rig: Rig) -> Rig:
    """The rig with its fast scan the other way."""
    raster = dataclasses.replace(rig.raster, fast_reversed=not rig.raster.fast_reversed)
    return dataclasses.replace(rig, raster=raster)


def make_samples(rig: Rig, walls: Sequence[Wall]) -> Samples:
    parts = [_wall_samples(rig, wall, number) for number, wall in enumerate(walls)]
    samples = Samples(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    count = len(samples.wall)
    index = np.arange(count + -count % _BATCH)
    samples = Samples(*(array[np.where(index < count, index, 0)] for array in samples))
    return samples._replace(weight=samples.weight * (index < count))


def projector_pixels(rig: Rig, pixels: np.ndarray, inverse_depth: np.ndarray) -> np.ndarray:
    """`transfer` for NumPy arrays (n, 2) and (n,) of any length, at the cost of one compile."""
    spare = -len(pixels) % _BATCH
    depth = 1 / np.maximum(np.pad(inverse_depth, (0, spare)), 0.01)
    return np.asarray(_transfer(rig, np.pad(pixels, ((0, spare), (0, 0))), depth))[: len(pixels)]


_transfer = jax.jit(transfer)


def _wall_samples(rig: Rig, wall: Wall, number: int) -> Samples:
    view, patches = wall.view, wall.view.patches
    pixels = np.concatenate([patches.pixels, view.outline])
    rays = pixel_rays(rig, pixels)
    is_patch = np.arange(len(pixels)) < len(patches)
    usable = np.isfinite(rays).all(-1)
    basis = rays - [*rays[is_patch & usable, :2].mean(0), 0]
    if view.known_plane is not None:
        basis = basis * _BOARD_ERROR * np.linalg.norm(wall.plane)

    # An outline point belongs to the raster's edge that faces its way, if that edge is near.
    outward = np.pad(view.outward, ((len(patches), 0), (0, 0))) @ np.asarray(rig.R, float)[:2, :2].T
    facing = _beyond_edges(rig, outward, np) - _beyond_edges(rig, np.zeros((1, 2)), np)
    edge = np.where(is_patch, -1, facing.argmax(-1))
    landing = projector_pixels(rig, pixels, rays @ wall.plane)
    beyond = _beyond_edges(rig, landing, np)[np.arange(len(edge)), edge]
    usable &= np.isfinite(beyond)
    usable &= is_patch | (np.abs(beyond) < _EDGE_REACH * max(rig.projector.width, rig.projector.height))
    usable &= (edge != 0) | view.shows_first_line
    phase = np.concatenate([patches.phase, np.full(len(view.outline), 0.5)])
    noise = np.concatenate([patches.noise, np.full(len(view.outline), _EDGE_NOISE_PX)])
    weight = np.where(is_patch, 1.0, _EDGE_WEIGHT)
    arrays = (pixels, phase, np.full(len(edge), number), edge, rays @ wall.plane, basis, noise, weight)
    return Samples(*(array[usable] for array in (*arrays, np.full(len(edge), view.spot_px))))


def _beyond_edges(rig: Rig, pixels: Numbers, xp: ModuleType = jnp) -> Numbers:
    """How many projector pixels (n, 4) each of `pixels` (n, 2) lies outside each of EDGES."""
    u, v = pixels.T
    sides = [[-0.5 - u, u + 0.5 - rig.projector.width], [-0.5 - v, v + 0.5 - rig.projector.height]]
    slow, fast = sides if rig.raster.slow_axis == "x" else sides[::-1]
    return xp.stack((slow[::-1] if rig.raster.slow_reversed else slow) + fast, -1)


def _rotation(vector: Array) -> Array:
    """Cayley's map: Rodrigues' to second order, and smooth at zero."""
    half = jnp.cross(jnp.eye(3), vector / 2)
    return jnp.eye(3) + 2 * (half + half @ half) / (1 + (vector**2).sum() / 4)

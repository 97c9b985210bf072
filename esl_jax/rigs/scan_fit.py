"""How well a rig accounts for the light of one scan.

Any time gives some depth, so depth itself says little. The light's outline says more: whatever the scene, the
laser's lines end on the edges of the projector's raster. The scene or the picture can end the light sooner,
but nothing carries it beyond. Distances here are angles at the projector, in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from esl_jax.optics import Optics
from esl_jax.rigs.plain_rig import PlainRig
from esl_jax.rigs.scan_light import Ends, LitArea

# A spot with a sigma of three pixels blooms by 9, and the paper's real scans end from 4 inside to 10 outside.
_BLOOM, _BLOOM_PX = 0.025, 12.0  # whichever is more
_SHORTFALL = 0.01
_SLANT = 0.009  # over the sweep, as the bloom follows the scene's brightness
_LEAST_SKEW, _LEAST_SKEW_PX = 0.0015, 0.9  # whichever is more; sound simulated rigs reach two thirds of it
_SLANT_OF_WAVES = 3.0  # the skew that one step in the paint gives, over the waviness that it leaves
_MIRRORED_SHARE = 0.7  # noise alone takes it to one half at most
_FEWEST_WOUND = 0.1  # of the triangles
_FEWEST_ENDS = 12
_MUCH = 0.25  # of an outline
_SMOOTH_PX, _SMOOTH_SHARE = 1.5, 0.75  # an edge has this share of its points so near to a parabola
_SHORTEST_EDGE = 0.35  # of the sweep
_STRETCHES = 6


@dataclass(frozen=True)
class Border:
    """A long, smooth stretch of the outline."""

    beyond: float  # how far outside the raster its middle lies
    slant: float  # how much that grows over a whole sweep
    span: float  # of the sweep
    waviness: float  # RMS about that line, of stretches long enough to hide the pixels' steps
    on_raster: bool


@dataclass(frozen=True)
class ScanFit:
    depth: np.ndarray  # (n,) metres, of the samples that have one
    lost: float  # the share of samples whose point lies behind a device or outside the raster
    mirrored: bool  # the surfaces would turn their backs to the projector
    # Much of the outline lies outside the raster: farther than a spot blooms, or while the opposite side
    # stays well inside.
    spills: bool
    edges: tuple[Border, ...]  # none, one or two
    least_skew: float  # that the camera's pixels can show

    @property
    def edges_on_raster(self) -> int:
        return sum(edge.on_raster for edge in self.edges)

    @property
    def edges_astray(self) -> int:
        return len(self.edges) - self.edges_on_raster

    @property
    def shift(self) -> float:
        """Of both edges together, along the laser's lines. Bloom cancels here and in `skew`."""
        return abs(self.edges[0].beyond - self.edges[1].beyond) / 2 if len(self.edges) == 2 else 0.0

    @property
    def skew(self) -> float:
        """How much `shift` changes over the sweep."""
        return abs(self.edges[0].slant - self.edges[1].slant) / 2 if len(self.edges) == 2 else 0.0

    @property
    def is_skewed(self) -> bool:
        """Paint changes the bloom along an edge and so slants it, but makes it wavy too."""
        by_paint = max((_SLANT_OF_WAVES * edge.waviness / edge.span for edge in self.edges), default=0.0)
        return self.skew > max(self.least_skew, by_paint)

    @property
    def outline_error(self) -> float:
        """What no bloom explains. It ranks rigs that show the same edges."""
        return float(np.linalg.norm([self.shift, *(edge.slant * edge.span for edge in self.edges)]))


class ScanEvidence:
    """A scan's light as rays of its camera. Every rig that it is held against must have that camera."""

    def __init__(self, light: LitArea, camera: Optics) -> None:
        self._light = light
        parts = [light.triangles.pixels.reshape(-1, 2), *(ends.pixels for ends in light.ends)]
        self._cuts = np.cumsum([len(part) for part in parts])[:-1]
        self._rays = camera.rays(np.concatenate(parts))
        self._phase = np.concatenate([light.triangles.phase.ravel(), *(ends.phase for ends in light.ends)])

    def fit(self, rig: PlainRig) -> ScanFit:
        inverse_depth, along = rig.land(self._rays, self._phase)
        inverse_depth = inverse_depth[: self._cuts[0]].reshape(-1, 3)
        along, *outline = np.split(along, self._cuts)
        focal = (rig.projector.fy, rig.projector.fx)[rig.slow_axis]
        bloom = max(_BLOOM, _BLOOM_PX / rig.camera.fx)
        along = np.where(inverse_depth > 0, along.reshape(-1, 3), np.nan)
        found = np.abs(along[:, 0] + 0.5 - rig.line_length / 2) < rig.line_length / 2 + bloom * focal / 2

        # Two devices that see the same side of a surface see a triangle on it wound the same way.
        across = rig.line_at(self._light.triangles.phase)
        u, v = (across, along) if rig.slow_axis == 0 else (along, across)
        area = ((u[:, 1] - u[:, 0]) * (v[:, 2] - v[:, 0]) - (v[:, 1] - v[:, 0]) * (u[:, 2] - u[:, 0]))[found]
        wound = max(np.isfinite(area).sum(), _FEWEST_WOUND * len(found))
        mirrored = bool(np.count_nonzero(area < 0) > _MIRRORED_SHARE * wound)

        # The image's low end is the raster's, unless one device is upside down against the other.
        way = 1 if rig.R[1 - rig.slow_axis, self._light.fast_axis] >= 0 else -1
        low, high = (way * (at + 0.5 - rig.line_length / 2) / focal for at in outline)
        half = rig.line_length / 2 / focal
        sides = list(zip(self._light.ends, (-low - half, high - half), strict=True))
        edges = tuple(filter(None, (_edge(*side, rig.camera.fx, bloom) for side in sides)))
        spills = any(_share_beyond(beyond, bloom) > _MUCH for _, beyond in sides)
        spills |= not any(edge.on_raster for edge in edges) and _is_displaced(sides, bloom)
        least_skew = max(_LEAST_SKEW, _LEAST_SKEW_PX / rig.camera.fx)
        depth, lost = 1 / inverse_depth[found, 0], 1 - float(found.mean())
        return ScanFit(depth, lost, mirrored, spills, edges, least_skew)


def _is_displaced(sides: Sequence[tuple[Ends, np.ndarray]], bloom: float) -> bool:
    """The light passes one edge of the raster, if only a little, and nowhere comes near the other."""
    for (_, beyond), (ends, opposite) in (sides, sides[::-1]):
        opposite = opposite[~ends.cut]
        falls_short = len(opposite) >= _FEWEST_ENDS and not _share_beyond(opposite, -2 * bloom)
        if falls_short and _share_beyond(beyond, _SHORTFALL) > _MUCH:
            return True
    return False


def _share_beyond(beyond: np.ndarray, limit: float) -> float:
    """Of an outline's points. A few count for none."""
    count = int(np.count_nonzero(beyond > limit))
    return count / len(beyond) if 2 * count > _FEWEST_ENDS else 0.0


def _edge(ends: Ends, beyond: np.ndarray, focal_px: float, bloom: float) -> Border | None:
    """None where the outline is ragged, short or out of sight."""
    seen = np.isfinite(beyond) & ~ends.cut
    phase, beyond = ends.phase[seen], beyond[seen]
    near = np.ones(len(phase), bool)
    for reach_px in _SMOOTH_PX * np.array([16, 8, 4, 2, 1]):
        if near.sum() < max(_FEWEST_ENDS, _SMOOTH_SHARE * len(near)) or np.ptp(phase[near]) < _SHORTEST_EDGE:
            return None
        design = polynomial.polyvander(phase, 2)
        misses_px = np.abs(beyond - design @ np.linalg.lstsq(design[near], beyond[near])[0]) * focal_px
        near = misses_px <= max(reach_px, np.quantile(misses_px, _SMOOTH_SHARE) * (reach_px > _SMOOTH_PX))
    if near.mean() < _SMOOTH_SHARE:
        return None
    phase, beyond = phase[near], beyond[near]
    middle, slant = np.linalg.lstsq(polynomial.polyvander(phase - phase.mean(), 1), beyond)[0].tolist()
    stretches = np.array_split(beyond - middle - slant * (phase - phase.mean()), _STRETCHES)
    span, waviness = float(np.ptp(phase)), float(np.std([each.mean() for each in stretches]))
    return Border(middle, slant, span, waviness, -_SHORTFALL < middle < bloom and abs(slant) * span < _SLANT)

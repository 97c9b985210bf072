"""Find the flat wall in scans that also show clutter, with a rig that may be well off."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.polynomial import chebyshev

from esl_jax.batch.average import average_time_maps
from esl_jax.calib.walls.patches import (
    LIT_SHARE,
    Patches,
    lit_outline,
    phase_per_pixel,
    smooth_patches,
    well_inside,
)
from esl_jax.core.geometry.lens import unproject
from esl_jax.core.geometry.rig import Raster, Rig
from esl_jax.core.geometry.triangulation import cast_rays, gain_sign, intersect, timing_gain
from esl_jax.errors import EslError

_FEWEST_PATCHES = 60
_LEAST_SHARE = 0.3  # of the patches, that the wall must hold
_TOLERANCE = 0.002  # of the sweep: a wall's patches may miss its smooth model by this much
_ROUND = 0.003  # of the sweep: a bow along the laser's lines that no error of a lens explains
_STEEPEST_CURVE = 0.4  # the share by which the mirror's speed may typically differ from its mean
_FIRST_LINES = 0.01  # of the sweep: a map that begins later lacks them
_LONGEST_LEAD = 0.04  # of the sweep: that of a spot with a sigma of three pixels
_SEEDS = 24
_UNTIMED_REACHES = 4  # of the spot, from the outline to the first times: its skirt, and then the burst
_BATCH = 2048  # pixels are padded to its multiples, so that every wall shares one compile


@dataclass(frozen=True)
class WallView:
    """A still scene, averaged over its scans."""

    name: str
    patches: Patches
    outline: np.ndarray  # (n, 2) camera pixels where the light ends
    outward: np.ndarray  # (n, 2) the way out of the light there
    known_plane: np.ndarray | None = None  # (3,) as `Wall.plane`, if a board's corners gave it
    spot_px: float = 0.0  # how far from its centre the laser's spot fires pixels, in the camera
    shows_first_line: bool = True  # False if the light begins later than the sweep


@dataclass(frozen=True)
class Wall:
    """The part of a view that lies on one plane."""

    view: WallView
    plane: np.ndarray  # (3,) in 1/m: the ray (x, y, 1) meets it at inverse depth `plane @ ray`
    share: float  # of the whole view's patches


def make_view(
    name: str,
    time_maps: Sequence[np.ndarray],
    mask: np.ndarray | None = None,
    known_plane: np.ndarray | None = None,
    lead: float | None = None,
    lit: np.ndarray | None = None,
) -> WallView:
    """From (height, width) time maps of one still scene. Only the pixels of `mask` count.

    Args:
        lead: the share of the sweep by which pixels fire before the spot's centre, if sync measured it.
        lit: (height, width) bool, all pixels that the laser fires. Time maps lack those of the burst.
    """
    time_map = average_time_maps(time_maps, LIT_SHARE).astype(float)
    timed = np.isfinite(time_map)
    first = float(np.quantile(time_map[timed], 0.002)) if timed.any() else 0.0
    shows_first_line = lit is not None or first < _FIRST_LINES
    if lead is None:  # a burst that was left out lasted longer than the lead
        lead = 0.0 if shows_first_line else min(first / 2, _LONGEST_LEAD)
    spot_px = lead / phase_per_pixel(time_map)
    lit = timed if lit is None else lit
    outline, outward = lit_outline(lit)
    time_map = np.where(well_inside(lit, spot_px), time_map, np.nan)
    if mask is not None:
        time_map = np.where(mask, time_map, np.nan)
        inside = mask[tuple(np.rint(outline - 0.5 * outward).astype(int).T[::-1])]
        outline, outward = outline[inside], outward[inside]
    patches = smooth_patches(time_map)
    if len(patches) < _FEWEST_PATCHES:
        raise EslError(
            f"{name} shows too little: {np.isfinite(time_map).sum()} lit pixels make {len(patches)} smooth "
            f"patches of the {_FEWEST_PATCHES} needed. Project white onto a pale, matt wall, and check any "
            "--region."
        )
    return WallView(name, patches, outline, outward, known_plane, spot_px, shows_first_line)


def find_slow_scan(rig: Rig, views: Sequence[WallView]) -> Raster:
    """The rig's raster with the slow axis and direction that the views show.

    Time grows across the laser's lines whatever the depth, so the rig's rotation is all that this needs.
    """
    found = []
    for view in views:
        gradient = view.patches.gradient @ np.asarray(rig.R, float)[:2, :2].T
        axis = np.abs(gradient).argmax(-1)
        votes = np.bincount(2 * axis + (gradient[np.arange(len(axis)), axis] < 0), minlength=4)
        if votes.max() < 0.7 * votes.sum():
            raise EslError(
                f"{view.name} shows no steady sweep: its times grow in no one direction. "
                "Give scans of a flat wall, lit by a laser projector that draws line after line."
            )
        found.append(divmod(int(votes.argmax()), 2))
        if found[-1] != found[0]:
            raise EslError(
                f"The laser sweeps one way in {views[0].name} and another in {view.name}. "
                "Give scans of one rig."
            )
    axis_index, backward = found[0]
    return dataclasses.replace(rig.raster, slow_axis="xy"[axis_index], slow_reversed=bool(backward))


def find_wall(rig: Rig, view: WallView, tolerance: float = _TOLERANCE) -> Wall:
    """Keep the largest surface that is a plane but for what a wrong time curve or pose would do to it.

    Its patches may miss that model by `tolerance`, a share of the sweep.
    """
    patches = view.patches
    rays, inverse_depth, gain, found = _measure(rig, patches.pixels, patches.phase)
    if view.known_plane is not None:
        return Wall(
            dataclasses.replace(view, outline=np.empty((0, 2)), outward=np.empty((0, 2))),
            view.known_plane,
            1.0,
        )
    found &= inverse_depth > 0
    if found.sum() < max(_FEWEST_PATCHES, _LEAST_SHARE * len(patches)):
        raise EslError(
            f"{view.name} gives no depth with this rig: the camera's rays miss the laser. `esl depth` tries "
            "other readings of the rig file. Or move nearer to the wall, or repeat: esl calibrate graycode"
        )
    on_wall = np.flatnonzero(found)[
        _largest_plane(patches[found], rays[found], inverse_depth[found], gain[found], tolerance)
    ]
    share = len(on_wall) / len(patches)
    if share < _LEAST_SHARE or len(on_wall) < _FEWEST_PATCHES:
        raise EslError(
            f"{view.name} shows no flat wall: its largest plane holds {share:.0%} of the lit area. "
            "Aim at a bare wall, or mark the wall with --region."
        )
    patches = patches[on_wall]
    gaps = np.abs(view.outline[:, None] - patches.pixels).max(-1).min(-1, initial=np.inf)
    beside = gaps < 2 * patches.side_px + _UNTIMED_REACHES * view.spot_px
    plane = np.linalg.lstsq(rays[on_wall], inverse_depth[on_wall])[0]
    view = dataclasses.replace(
        view, patches=patches, outline=view.outline[beside], outward=view.outward[beside]
    )
    return Wall(view, plane, share)


def pixel_rays(rig: Rig, pixels: np.ndarray) -> np.ndarray:
    """The rays (n, 3), with z = 1, of camera pixels (n, 2)."""
    return _measure(rig, pixels, np.zeros(len(pixels)))[0]


def _largest_plane(
    patches: Patches, rays: np.ndarray, inverse_depth: np.ndarray, gain: np.ndarray, tolerance: float
) -> np.ndarray:
    """Grow a surface from each of several seeds, and return the largest's indices, or none if it is round.

    The model is linear, in phase: a plane, a time curve, and the twist that a turned projector causes.
    """
    sweep = 2 * patches.phase - 1
    across = np.median(patches.gradient, axis=0)
    along = rays[:, :2] @ [-across[1], across[0]]
    along = (along - along.mean()) / along.std()
    # The curve has no linear term: with one, the model would merely restate how depth follows from phase.
    curve = chebyshev.chebvander(sweep, 8)[:, 2:]
    design = np.column_stack([rays * gain[:, None], curve, sweep * along, along**2])
    sizes = np.array([10, 10, 10, *(0.03 / np.arange(1, 8) ** 2), 0.002, 0.03])  # to be expected
    target = inverse_depth * gain
    tolerance = max(tolerance, 4 * float(np.median(patches.noise)))
    ridge = np.diag((0.5 * tolerance / sizes) ** 2)

    def fit(members: np.ndarray, terms: int) -> np.ndarray:
        rows = design[members, :terms]
        return np.linalg.solve(rows.T @ rows + ridge[:terms, :terms], rows.T @ target[members])

    best = np.zeros(len(patches), bool)
    for seed in np.linspace(0, len(patches) - 1, _SEEDS + 2).astype(int)[1:-1]:
        if best[seed] and best.mean() > 0.9:
            continue
        steps = np.linalg.norm(patches.pixels - patches.pixels[seed], axis=-1) / patches.side_px
        members = steps < 2.5
        for reach in 2.5 * 1.25 ** np.arange(20):
            model = fit(members, len(sizes) - 1)
            members = (steps < reach) & (np.abs(design[:, :-1] @ model - target) < tolerance)
        # A steep curve can pose as a linear term over a part of the sweep, and then fits any shape.
        slope = 2 * chebyshev.chebval(sweep[members], chebyshev.chebder([0, 0, *model[3:-1]]))
        if members.sum() > best.sum() and np.median(np.abs(slope)) < _STEEPEST_CURVE:
            best = members
    # Any thin band of a ball passes for a plane and a time curve. The last term, a bow, gives it away.
    return np.flatnonzero(best & (abs(fit(best, len(sizes))[-1]) < _ROUND))


def _measure(rig: Rig, pixels: np.ndarray, phase: np.ndarray) -> list[np.ndarray]:
    """Each pixel's ray, inverse depth, phase for a unit of that, and whether it has a depth."""
    spare = -len(phase) % _BATCH
    results = _measure_padded(rig, np.pad(pixels, ((0, spare), (0, 0))), np.pad(phase, (0, spare)))
    return [
        np.array(result[: len(phase)], bool if result.dtype == bool else float)
        for result in jax.device_get(results)
    ]


@jax.jit
def _measure_padded(rig: Rig, pixels: jax.Array, phase: jax.Array) -> tuple[jax.Array, ...]:
    rays = cast_rays(rig, pixels)
    inverse_depth, found = intersect(rig, rays, phase)
    gain = gain_sign(rig) * timing_gain(rig, rays, inverse_depth)
    return unproject(rig.camera, pixels), inverse_depth, gain, found

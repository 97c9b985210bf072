"""The folded crop, which must change nothing but the time that a scan takes."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from sample_rigs import full_rig

from esl_jax.core import expected_phase
from esl_jax.core.depth.crop import lit_crop, where_lit
from esl_jax.core.depth.solver import solve_in_crop
from esl_jax.core.options import Options
from esl_jax.simulate import make_scene, simulate_scans

RIG = full_rig()
# Its crop ends at the image's right border, so a folded row runs past that.
OFF_CENTRE = full_rig(camera=dataclasses.replace(RIG.camera, cx=450.0))
Y, X = np.mgrid[:480, :640]


def band(crop, rng):
    """A time map whose light wanders from one border of the crop to the other, with gaps in it."""
    width = crop.fold.layout.stride - 8 * crop.fold.gutter - 20  # which leaves room for its slant
    room = crop.columns.stop - crop.columns.start - width
    left = crop.columns.start + room * (0.5 + 0.6 * np.sin(Y / 60 + rng.uniform(0, 7))).clip(0, 1)
    lit = (left <= X) & (left + width > X) & (rng.random(X.shape) < 0.95)
    lit &= (crop.rows.start <= Y) & (crop.rows.stop > Y)
    return np.where(lit, (X - left + 1) / width, np.nan).astype(np.float32)


@pytest.mark.parametrize(("rig", "window"), [(RIG, 3), (RIG, 15), (OFF_CENTRE, 7)])
def test_lit_pixels_keep_their_places_rays_and_neighbours(rig, window):
    crop, rng = lit_crop(rig, Options(window=window)), np.random.default_rng(window)
    stride, reach = crop.fold.layout.stride, crop.fold.gutter - 1
    assert (crop.columns.start + 2 * stride > 640) or rig is RIG

    @jax.jit
    def through(phase, image):
        seams, fits = crop.fold.find_seams(phase)
        folded = crop._replace(layout=crop.fold.layout, rays=crop.fold.rays(seams), seams=seams)
        line = folded.to_line(image, 0.0)
        return fits, line, folded.to_camera(line), folded.rays.x

    wide_line = jax.jit(lambda image: crop.to_line(image, 0.0))
    for _ in range(3):
        phase = band(crop, rng)
        names = np.where(np.isnan(phase), 0, 1 + Y * 640 + X).astype(np.float32)
        fits, line, back, rays = map(np.asarray, through(phase, names))
        assert fits and np.array_equal(np.nan_to_num(back), names)
        at = np.flatnonzero(line)
        y, x = np.divmod(line[at].astype(int) - 1, 640)
        around = np.pad(names, reach)
        for down, across in [(0, reach), (0, -reach), (reach, 0), (-reach, 0), (1, 1), (-3, 3)]:
            assert np.array_equal(
                line[at + down * stride + across], around[y + down + reach, x + across + reach]
            )
        assert np.array_equal(rays[at[line[at].argsort()]], crop.rays.x[np.asarray(wide_line(names)) > 0])


def test_only_light_that_is_too_wide_takes_the_wide_crop_and_strays_do_not():
    crop, rng = lit_crop(RIG, Options()), np.random.default_rng(0)
    stride_for = jax.jit(lambda phase: where_lit(crop, phase, lambda part: part.layout.stride))
    phase = band(crop, rng)
    strays = np.where(rng.random(X.shape) < 0.01, rng.random(X.shape), phase)
    assert stride_for(phase) == stride_for(strays) == stride_for(0 * phase) == crop.fold.layout.stride
    for top in (crop.rows.start, 200, crop.rows.stop - 3):
        wide = phase.copy()
        wide[top : top + 3, crop.columns.start :][:, :3] = 0.1
        wide[top : top + 3, : crop.columns.stop][:, -3:] = 0.9
        assert stride_for(wide) == crop.layout.stride


@functools.cache
def solvers():
    crop = lit_crop(RIG, Options())
    return crop, [
        jax.jit(lambda phase, jitter_us, part=part: solve_in_crop(RIG, part, phase, Options(), jitter_us))
        for part in (crop, crop._replace(fold=None))
    ]


@pytest.mark.parametrize("scene", ["still-life", "ramp"])
def test_depth_is_that_of_the_wide_crop(scene):
    (crop, both), rng = solvers(), np.random.default_rng(0)
    if scene == "ramp":  # from 0.3 m to 3 m, so that the light crosses the whole crop
        phase = jax.jit(expected_phase)(RIG, np.stack([X, Y], -1).astype(float), 1 / (0.33 + Y / 160))
        phase += (rng.normal(0, 25, X.shape) + rng.normal(0, 7, (480, 1))) / 13000
    else:
        phase = next(simulate_scans(RIG, make_scene(scene, RIG))).time_map()
    assert jax.jit(crop.fold.find_seams)(phase)[1]
    jitter_us = rng.uniform(24, 26, X.shape).astype(np.float32)
    folded, wide = (jax.device_get(solve(phase, jitter_us)) for solve in both)
    assert wide.valid.sum() > 80_000 and (folded.valid != wide.valid).sum() < 10
    assert np.nanquantile(np.abs(folded.depth - wide.depth) / wide.sigma, 0.999) < 0.05
    assert np.nanquantile(np.abs(folded.sigma / wide.sigma - 1), 0.999) < 0.05

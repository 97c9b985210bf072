"""The functional API on simulated scans: vmap, fusion, a gradient in the rig, and another optimiser."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import esl_jax
from esl_jax.core import pixel_grid, triangulate
from esl_jax.simulate import make_scene, simulate_scans

rig = esl_jax.demo_rig()
scans = list(simulate_scans(rig, make_scene("still-life", rig), 4))
time_maps, truth = np.stack([scan.time_map() for scan in scans]), scans[0].depth


def median_error_mm(depth):
    return 1000 * np.nanmedian(np.abs(depth - truth))


depths = jax.vmap(esl_jax.make_solver(rig))(time_maps).depth
print(f"One scan:           median error {median_error_mm(depths[0]):.2f} mm")

step, state = esl_jax.make_fusion(rig, 4)
state, fused = jax.lax.scan(step, state, time_maps)
print(f"Four scans, fused:  median error {median_error_mm(fused.depth[-1]):.2f} mm")

adam = esl_jax.make_solver(rig, optimizer=optax.adam(optax.cosine_decay_schedule(5e-4, 20)), steps=20)
print(f"20 steps of Adam:   median error {median_error_mm(adam(time_maps[0]).depth):.2f} mm")


def mean_depth(rig):
    """`esl_jax.core.solve` can be differentiated in the same way, but takes longer to compile."""
    return jnp.nanmean(triangulate(rig, pixel_grid(rig.camera), np.where(truth > 0, time_maps[0], np.nan)))


gradient = jax.jit(jax.grad(mean_depth))(rig)  # a Rig of derivatives
longer = dataclasses.replace(rig, T=rig.T + np.array([0.001, 0, 0]))
print(f"1 mm more baseline: {gradient.T[0]:.2f} mm more depth by the gradient,", end=" ")
print(f"{1000 * (mean_depth(longer) - mean_depth(rig)):.2f} mm by trying it")

"""A prior of one's own: total variation, which prefers terraces to slopes."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import esl_jax
from esl_jax.simulate import make_scene, simulate_scans


def total_variation(inverse_depth, precision):
    total = 0.0
    for image, weight in ((inverse_depth, precision), (inverse_depth.T, precision.T)):
        jump = jnp.diff(image) * jnp.minimum(weight[:, 1:], weight[:, :-1])  # 0 beside a pixel without depth
        total += 1.5 * jnp.sum(jnp.sqrt(jump**2 + 0.01**2))
    return total


rig = esl_jax.demo_rig()
scan = next(simulate_scans(rig, make_scene("still-life", rig)))
figure, axes = plt.subplots(1, 2, figsize=(8, 4.6), layout="constrained")
for axis, (name, prior) in zip(
    axes, {"built in": None, "total variation": total_variation}.items(), strict=True
):
    error_mm = 1000 * (esl_jax.make_solver(rig, prior=prior, steps=60)(scan.time_map()).depth - scan.depth)
    print(f"{name}: mean error {jnp.nanmean(abs(error_mm)):.2f} mm")
    picture = axis.imshow(error_mm[10:, 200:490], "RdBu", vmin=-3, vmax=3)
    axis.set(title=name, xticks=[], yticks=[], facecolor="0.6")
figure.colorbar(picture, label="error of a simulated scan, mm")
figure.savefig("own_prior.png", dpi=90)

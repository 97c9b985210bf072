"""Learn the weight of a prior by gradient, through the solver's stages, on a piece of a simulated statue."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import esl_jax
from esl_jax import core
from esl_jax.simulate import make_scene, simulate_scans

whole = esl_jax.demo_rig()
rig = dataclasses.replace(whole, camera=esl_jax.Lens(96, 96, 560.0, 560.0, 80.0, 48.0))
scan = next(simulate_scans(rig, make_scene("statue", whole)))
measurement = jax.jit(core.measure)(rig, scan.time_map())
start = jax.jit(core.find_start)(measurement)


def error_mm(log_weight):
    def thin_plate(inverse_depth, precision):
        total = 0.0
        for image, weight in ((inverse_depth, precision), (inverse_depth.T, precision.T)):
            weight = jnp.minimum(weight[:, 1:-1], jnp.minimum(weight[:, :-2], weight[:, 2:]))
            total += jnp.sum((weight * jnp.diff(image, 2)) ** 2) / 2
        return jnp.exp(log_weight) * total

    refined = core.refine(core.make_objective(measurement, start, prior=thin_plate), start, steps=20)
    scored = (start > 0) & (scan.depth > 0)
    depth = 1 / jnp.where(scored, refined, 1.0)
    return 1000 * jnp.mean(jnp.abs(depth - jnp.nan_to_num(scan.depth)), where=scored)


log_weight, optimizer, history = jnp.log(0.1), optax.adam(optax.cosine_decay_schedule(0.4, 40)), []
state, error_and_slope = optimizer.init(log_weight), jax.jit(jax.value_and_grad(error_mm))
for _ in range(40):
    error, slope = error_and_slope(log_weight)
    history.append((float(jnp.exp(log_weight)), float(error)))
    update, state = optimizer.update(slope, state)
    log_weight = optax.apply_updates(log_weight, update)
for weight, error in (history[0], history[-1]):
    print(f"weight {weight:.2f}: mean error {error:.2f} mm")

figure, axis = plt.subplots(figsize=(6, 3.2), layout="constrained")
axis.semilogx(*zip(*history, strict=True), ".-")
axis.set(xlabel="the prior's weight, step by step", ylabel="mean error, mm", title="A simulated statue")
figure.savefig("learn_weight.png", dpi=90)

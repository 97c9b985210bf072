"""Continuous refinement of inverse depth with optax, in place of the paper's discrete search."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from esl_jax.core.depth.patch_fit import PatchFit, fit_patches
from esl_jax.core.depth.stencil import MISSING, centre, present
from esl_jax.core.options import Options


def curvature_descent(step_size: float = 1.0) -> optax.GradientTransformationExtraArgs:
    """The default optimiser: the gradient over the cost's curvature, which `update` takes as `curvature`.

    Each pixel's cost depends on its own depth alone, so this is the Gauss-Newton step.
    """

    def update(updates: Any, state: Any, params: Any = None, *, curvature: Any, **_: Any) -> tuple[Any, Any]:
        return jax.tree.map(lambda gradient, c: -step_size * gradient / c, updates, curvature), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def refine(
    start: Array, measured: Array, precision: Array, stride: int, options: Options
) -> tuple[Array, Array]:
    """Minimise the robust patch cost by reweighting. Returns inverse depth, and the events behind each pixel.

    Arrays are lines (see `stencil`), as for `fit_patches`.
    """
    optimizer = optax.with_extra_args_support(options.optimizer or curvature_descent())
    fit = fit_patches(start, measured, precision, stride, options.window)
    first = centre(start, len(fit.best))
    fired = present(first)

    def step(inverse_depth: Array, state: Any, fit: PatchFit) -> tuple[Array, Any]:
        # Line searches hand every extra argument on to the function.
        def cost(inverse_depth: Array, curvature: Array = fit.weight) -> Array:
            return jnp.sum(curvature * jnp.where(fired, inverse_depth - fit.best, 0.0) ** 2) / 2

        value, gradient = jax.value_and_grad(cost)(inverse_depth)
        extras = {"curvature": fit.weight, "value": value, "grad": gradient, "value_fn": cost}
        updates, state = optimizer.update(gradient, state, inverse_depth, **extras)
        return jnp.asarray(optax.apply_updates(inverse_depth, updates)), state

    def reweigh_and_step(_: int, carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        inverse_depth, state, _weight = carry
        guide = jnp.pad(
            jnp.where(fired, inverse_depth, MISSING), (len(start) - len(first)) // 2, constant_values=MISSING
        )
        fit = fit_patches(guide, measured, precision, stride, options.window)
        return *step(inverse_depth, state, fit), fit.weight

    parameters = jnp.where(fired, first, 0.0)  # an optimiser may take norms of them
    carry = (*step(parameters, optimizer.init(parameters), fit), fit.weight)
    if options.steps > 1:
        carry = jax.lax.fori_loop(1, options.steps, reweigh_and_step, carry)
    return jnp.where(fired, carry[0], MISSING), carry[2]

"""Continuous refinement of inverse depth with optax, in place of the paper's discrete search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from esl_jax.core.depth.refinement.objective import Objective

# Other optimisers see the objective scaled to this largest curvature, so that a learning rate holds for any
# rig and noise. Plain descent is stable up to two over it.
_LARGEST_CURVATURE = 49.0
_TINY = 1e-20


def curvature_descent(step_size: float = 1.0) -> optax.GradientTransformationExtraArgs:
    """An optimiser that divides the gradient by the `curvature` that `refine` hands to `update`.

    Args:
        step_size: up to 2, no step overshoots. It converges slowly unless it is chained with momentum.
    """

    def update(updates: Any, state: Any, params: Any = None, *, curvature: Any, **_: Any) -> tuple[Any, Any]:
        return jax.tree.map(lambda gradient, c: -step_size * gradient / c, updates, curvature), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


class _Search(NamedTuple):
    direction: Array
    preconditioned: Array  # the last gradient, preconditioned
    size: Array  # its product with that gradient; 0 begins anew
    trust: Array  # the share of Newton's step that is tried
    value: Array


def conjugate_descent(objective: Objective) -> optax.GradientTransformationExtraArgs:
    """Preconditioned conjugate gradients, with Newton's step along each direction. The value never rises."""

    def init(params: Any) -> Any:
        none, (zero, one) = jnp.zeros_like(params), jnp.array([0, 1], params.dtype)
        return _Search(none, none, zero, one, objective(params))

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        preconditioned = objective.precondition(updates)
        size = jnp.sum(preconditioned * updates)
        # Polak and Ribiere's rule.
        keep = _ratio(size - jnp.sum(state.preconditioned * updates), state.size).clip(0, 1)
        direction = keep * state.direction - preconditioned
        curvature = jnp.sum(direction * jax.jvp(objective.gradient, (params,), (direction,))[1])
        slope = jnp.sum(direction * updates)
        # A loss of the user's own may have no curvature; the preconditioner's then stands in.
        length = state.trust * _ratio(-slope, jnp.maximum(curvature, 0.02 * size))
        value = objective(params + length * direction)
        better = value <= state.value
        trust = jnp.where(better, jnp.minimum(2 * state.trust, 1.0), state.trust / 4)
        state = _Search(
            direction, preconditioned, jnp.where(better, size, 0.0), trust, jnp.fmin(value, state.value)
        )
        return jnp.where(better, length, 0.0) * direction, state

    return optax.GradientTransformationExtraArgs(init, update)


def refine(
    objective: Objective,
    start: ArrayLike,
    steps: int = 1,
    optimizer: optax.GradientTransformation | None = None,
) -> Array:
    """Minimise an objective. Returns (height, width) inverse depth in 1/m, NaN where there is none.

    Args:
        objective: from `make_objective`.
        start: (height, width) inverse depth in 1/m.
        steps: how many updates to make.
        optimizer: any optax transformation. Its parameters are (height, width) inverse depths in 1/m, 0 where
            there is none, and `update` also gets `value`, `grad`, `value_fn` and `curvature`. None takes one
            preconditioned step, and conjugate gradients after it.
    """
    lit = objective.precision > 0
    params = jnp.where(lit, start, 0.0)
    if optimizer is not None:
        params = _descend(params, optax.with_extra_args_support(optimizer), _scaled(objective), steps)
        return jnp.where(lit, params, jnp.nan)

    def gradient(at: Array) -> tuple[Array, dict[str, Any]]:
        return objective.gradient(at), {}

    if objective.is_default:
        params, steps = jnp.where(lit, first_step(params, objective.first_direction(params)), 0.0), steps - 1
    return jnp.where(lit, _descend(params, conjugate_descent(objective), gradient, steps), jnp.nan)


def first_step(params: Array, direction: Array) -> Array:
    """The default's only one. Its length is fitted into the preconditioner, so it needs no search."""
    descent = optax.sgd(1.0)
    return jnp.asarray(optax.apply_updates(params, descent.update(direction, descent.init(params))[0]))


_Gradient = Callable[[Array], tuple[Array, dict[str, Any]]]  # with the optimiser's extra arguments


def _descend(params: Array, optimizer: optax.GradientTransformation, at: _Gradient, steps: int) -> Array:
    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        gradient, extras = at(carry[0])
        updates, state = optimizer.update(gradient, carry[1], carry[0], **extras)
        return jnp.asarray(optax.apply_updates(carry[0], updates)), state

    if steps < 1:
        return params
    carry = params, optimizer.init(params)
    return (step(0, carry) if steps == 1 else jax.lax.fori_loop(0, steps, step, carry))[0]


def _scaled(objective: Objective) -> _Gradient:
    curvature = objective.curvature()
    scale = jax.lax.stop_gradient(_LARGEST_CURVATURE / curvature.max())

    def value_fn(
        params: Array, curvature: Array | None = None
    ) -> Array:  # line searches hand on every extra argument
        return scale * objective(params)

    def at(params: Array) -> tuple[Array, dict[str, Any]]:
        gradient = scale * objective.gradient(params)
        extras = {"value": value_fn(params), "grad": gradient, "value_fn": value_fn}
        return gradient, extras | {"curvature": scale * curvature}

    return at


def _ratio(numerator: Array, denominator: Array) -> Array:
    usable = denominator > _TINY
    return jnp.where(usable, numerator, 0.0) / jnp.where(usable, denominator, 1.0)

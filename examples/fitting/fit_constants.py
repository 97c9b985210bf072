"""Fit the values in `esl_jax/core/depth/refinement/constants.py` with optax, and try them on cases left out.

Each case scores its mean error over that of the start, after one step and at the objective's minimum. The
minimum's gradient comes from the implicit function theorem. A full run takes about ten minutes.
"""

import argparse
import itertools
from typing import NamedTuple

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from esl_jax import core
from esl_jax.core.depth.crop import layout_for
from esl_jax.core.depth.measurement import Lines
from esl_jax.core.depth.refinement.constants import FITTED, FITTED_SPREAD, Constants, Spread
from esl_jax.core.depth.refinement.objective import Objective
from esl_jax.core.depth.start.patches import Start, patch_start
from esl_jax.core.depth.uncertainty import inverse_depth_sigma

WINDOW = 7
LAYOUT = layout_for((cases.SIDE, cases.SIDE), WINDOW)
BATCH, SOLVER_STEPS = 16, 30
BEARABLE, WORSE = 1.06, 3.0  # beyond this ratio, a loss weighs that much more than a gain
# The start serves flat surfaces well already, and it loses the most on fine, regular relief.
WORTH = {cases.plane: 0.1, cases.boxes: 0.1, cases.waves: 2.5}


class Case(NamedTuple):
    lines: Lines
    start: Start
    truth: Array  # inverse depth, 0 where it does not count
    worth: Array  # of a gain


@jax.jit
def prepare(rig, time_map, depth, worth) -> Case:
    lines = Lines.of(core.measure(rig, time_map), LAYOUT)
    start = patch_start(lines, LAYOUT, WINDOW)
    return Case(
        lines, start, jnp.where((LAYOUT.to_image(start.line) > 0) & (depth > 0), 1 / depth, 0.0), worth
    )


def make_cases(kinds, noises, repeats, seed):
    """The stacked cases, and the names of each one's kind and noise."""
    rng, pairs = np.random.default_rng(seed), list(itertools.product(kinds, noises)) * repeats
    made = [
        prepare(*cases.make_case(kind, noises[noise], rng), WORTH.get(kind, 1.0)) for kind, noise in pairs
    ]
    return jax.tree.map(lambda *each: jnp.stack(each), *made), [
        (kind.__name__, noise) for kind, noise in pairs
    ]


def objective_of(constants: Constants, case: Case) -> Objective:
    return Objective.of_lines(case.lines, case.start.line, LAYOUT, WINDOW, constants=constants)


def solved(constants: Constants, case: Case, steps: int) -> Array:
    return jnp.nan_to_num(core.refine(objective_of(constants, case), LAYOUT.to_image(case.start.line), steps))


def error_ratio(inverse_depth: Array, case: Case) -> Array:
    def error(image):
        return jnp.where(case.truth > 0, jnp.abs(image - case.truth), 0.0).sum()

    return error(inverse_depth) / error(LAYOUT.to_image(case.start.line))


def cost(inverse_depth: Array, case: Case) -> Array:
    ratio = error_ratio(inverse_depth, case)
    return case.worth * jnp.log(ratio) + WORSE * jax.nn.relu(ratio - BEARABLE)


def cost_of_case(logarithms: Constants, case: Case) -> Array:
    constants = jax.tree.map(jnp.exp, logarithms)
    frozen = jax.lax.stop_gradient(constants)
    objective, minimum = objective_of(frozen, case), solved(frozen, case, SOLVER_STEPS)
    value, pull = jax.value_and_grad(cost)(minimum, case)
    hessian = jax.linearize(objective.gradient, minimum)[1]
    adjoint = jax.scipy.sparse.linalg.cg(hessian, pull, M=objective.precondition, maxiter=SOLVER_STEPS)[0]
    moved = -jnp.vdot(adjoint, objective_of(constants, case).gradient(minimum))
    return cost(solved(constants, case, 1), case) + value + moved - jax.lax.stop_gradient(moved)


def errors_in_sigmas(spread: Spread, constants: Constants, case: Case) -> Array:
    sigma = inverse_depth_sigma(case.lines, case.start, objective_of(constants, case), LAYOUT, WINDOW, spread)
    sigma = LAYOUT.to_image(sigma)
    return jnp.where(case.truth > 0, jnp.abs(solved(constants, case, 1) - case.truth), 0.0) / sigma


def spread_cost(logarithms: Spread, constants: Constants, case: Case) -> Array:
    """Least when 95% of the errors lie within two sigma, pixel by pixel (a pinball loss) and case by case."""
    error = errors_in_sigmas(jax.tree.map(jnp.exp, logarithms), constants, case)
    miss = jnp.log(jnp.maximum(error, 1e-3) / 2)
    pinball, within = (
        jnp.mean(each, where=case.truth > 0)
        for each in (jnp.maximum(0.95 * miss, -0.05 * miss), jax.nn.sigmoid(-20 * miss))
    )
    return pinball + 0.1 * (jnp.log(1.003 - within) - jnp.log(0.045)) ** 2


def fit(values, cost_of, stacked: Case, rounds: int):
    """Adam on the values' logarithms, over random batches."""
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.05, rounds))
    )

    @jax.jit
    def step(logarithms, state, batch):
        each = jax.lax.map(lambda case: jax.grad(cost_of)(logarithms, case), batch)
        updates, state = optimizer.update(jax.tree.map(jnp.mean, each), state)
        return optax.apply_updates(logarithms, updates), state

    logarithms, rng = (
        jax.tree.map(lambda value: jnp.log(jnp.float32(value)), values),
        np.random.default_rng(0),
    )
    state = optimizer.init(logarithms)
    for chosen in rng.integers(len(stacked.truth), size=(rounds, BATCH)):
        logarithms, state = step(logarithms, state, jax.tree.map(lambda part: part[chosen], stacked))  # noqa: B023
    return jax.tree.map(lambda logarithm: float(f"{np.exp(logarithm):.3g}"), logarithms)


@jax.jit
def scores(constants: Constants, spread: Spread, case: Case) -> Array:
    within = ((errors_in_sigmas(spread, constants, case) < 2) & (case.truth > 0)).sum() / (
        case.truth > 0
    ).sum()
    return jnp.stack([*(error_ratio(solved(constants, case, steps), case) for steps in (1, 100)), within])


def report(title: str, constants: Constants, spread: Spread, stacked: Case, names, by: int) -> None:
    rows = np.asarray(jax.lax.map(lambda case: scores(constants, spread, case), stacked))
    print(f"\n{title:24} 1 step  100 steps  within two sigma")
    for name in dict.fromkeys(pair[by] for pair in names):
        one, many, within = rows[[pair[by] == name for pair in names]].mean(0)
        print(f"{name:24} {one:6.2f} {many:10.2f} {within:17.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=300, help="of Adam; 0 only tries the present constants")
    parser.add_argument("--repeats", type=int, default=6, help="cases of each kind with each noise")
    flags = parser.parse_args()
    constants, spread = FITTED, FITTED_SPREAD
    fitted, names = make_cases(cases.FITTED_KINDS, cases.FITTED_NOISES, flags.repeats, 0)
    if flags.rounds:
        constants = fit(constants, cost_of_case, fitted, flags.rounds)
        # Sigma leaves out errors that every scan repeats, as from a pixel's brightness or a coarse clock.
        simple = np.array([noise not in ("gen3", "coarse clock") for _, noise in names])
        simple_cases = jax.tree.map(lambda part: part[simple], fitted)
        spread = fit(
            spread, lambda values, case: spread_cost(values, constants, case), simple_cases, flags.rounds
        )
    print(f"FITTED = {constants}\nFITTED_SPREAD = {spread}\n\nMean error over that of the start:")
    report("Fitted kinds", constants, spread, fitted, names, 0)
    report("Fitted noise", constants, spread, fitted, names, 1)
    simple_noise = {"simple": cases.FITTED_NOISES["simple"]}
    report(
        "Kinds left out",
        constants,
        spread,
        *make_cases(cases.LEFT_OUT_KINDS, simple_noise, 2 * flags.repeats, 1),
        0,
    )
    report(
        "Noise left out",
        constants,
        spread,
        *make_cases(cases.FITTED_KINDS, cases.LEFT_OUT_NOISES, -(-flags.repeats // 3), 2),
        1,
    )


if __name__ == "__main__":
    main()

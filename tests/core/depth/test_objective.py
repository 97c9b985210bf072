"""The objective and its minimisers, on a small piece of a statue."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sample_rigs import full_rig

from esl_jax import EslError, Lens, Options, Raster, core, make_solver
from esl_jax.simulate import Plane, make_scene, simulate_scans

RIG = full_rig(camera=Lens(96, 80, 560.0, 558.0, 100.0, 110.0))  # it sees the statue and a little of the wall
STATUE = make_scene("statue", full_rig())


@pytest.fixture(scope="module")
def scan():
    return next(simulate_scans(RIG, STATUE))


@pytest.fixture(scope="module")
def problem(scan):
    @jax.jit
    def pose(time_map):
        measurement = core.measure(RIG, time_map)
        start = core.find_start(measurement)
        return measurement, start, core.make_objective(measurement, start)

    return pose(scan.time_map())


refine = jax.jit(core.refine, static_argnums=(2, 3))


@pytest.fixture(scope="module")
def minimum(problem):
    return refine(problem[2], problem[1], 300)


def error(inverse_depth, scan):
    return np.nanmean(np.abs(1 / inverse_depth - scan.depth))


def test_the_parts_make_the_solver(problem, scan):
    measurement, start, objective = problem
    assert start.shape == measurement.inverse_depth.shape == (80, 96) and np.nanmin(start) > 1
    assert np.isfinite(start).mean() > 0.95
    np.testing.assert_allclose(
        1 / refine(objective, start), make_solver(RIG)(scan.time_map()).depth, atol=2e-5
    )
    with pytest.raises(EslError, match="Give the same"):
        core.make_objective(measurement, start[1:])


def test_the_fast_gradient_is_the_objectives(problem):
    _, start, objective = problem
    at = jnp.nan_to_num(start) + np.random.default_rng(0).normal(0, 3e-3, start.shape).astype(np.float32)
    fast, true = jax.jit(lambda: (objective.gradient(at), jax.grad(objective)(at)))()
    np.testing.assert_allclose(fast, true, atol=1e-3 * np.abs(true).max())
    assert not np.asarray(true)[np.isnan(start)].any()


def test_more_steps_lower_the_objective_and_the_error(problem, scan, minimum):
    _, start, objective = problem
    results = [start, refine(objective, start), refine(objective, start, 10), minimum]
    values = [float(jax.jit(type(objective).__call__)(objective, each)) for each in results]
    errors = [error(each, scan) for each in results]
    assert values == sorted(values, reverse=True) and len(set(values)) == 4
    assert errors[0] > 1.15 * errors[1] and errors[1] > errors[2] > errors[3] < 0.95 * errors[1]


@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [(optax.adam(optax.cosine_decay_schedule(1e-3, 1000)), 1000), (optax.lbfgs(), 300)],
    ids=["adam", "lbfgs"],
)
def test_other_optimisers_arrive_at_the_same_minimum(problem, minimum, optimizer, steps):
    _, start, objective = problem
    with jax.numpy_dtype_promotion("standard"):  # optax's Adam raises a float to an integer count
        found = refine(objective, start, steps, optimizer)
    assert np.nanmean(np.abs(found - minimum)) < 0.03 * np.nanmean(np.abs(start - minimum))


def test_an_optimiser_sees_positive_inverse_depth_in_the_cameras_shape():
    rig, seen = dataclasses.replace(RIG, raster=Raster(slow_reversed=True)), []
    scan = next(simulate_scans(rig, STATUE))
    spy = optax.stateless(lambda updates, params: seen.append(params.shape) or updates)
    optimizer = optax.chain(core.curvature_descent(), spy, optax.keep_params_nonnegative())
    depth = make_solver(rig, optimizer=optimizer, steps=3)(scan.time_map()).depth
    assert set(seen) == {(80, 96)} and np.mean(np.abs(depth - scan.depth) < 0.003) > 0.9


def test_a_loss_and_a_prior_of_ones_own_give_the_least_squares_solution(problem):
    """The reference is a linear solve of one row."""
    measurement, start, _ = problem

    def prior(inverse_depth, precision):
        weight = jnp.minimum(precision[:, 1:], precision[:, :-1])
        return jnp.sum((weight * jnp.diff(inverse_depth, axis=1)) ** 2) / 2

    objective = jax.jit(
        lambda: core.make_objective(measurement, start, loss=lambda r: 2 * r**2, prior=prior)
    )()
    found, precision = refine(objective, start, 200), np.asarray(objective.precision, float)
    residual = np.abs(
        np.nan_to_num(measurement.inverse_depth - start) * measurement.gain_us / measurement.jitter_us
    )
    row = int(np.argmin(residual.max(1)))  # without outliers, whose weight is lowered
    lit, p = precision[row] > 0, precision[row]
    steps = np.diff(np.eye(96), axis=0) * np.minimum(p[1:], p[:-1])[:, None]
    matrix = np.diag(4 * p**2 + ~lit) + steps.T @ steps
    expected = np.linalg.solve(matrix, 4 * p**2 * np.nan_to_num(measurement.inverse_depth[row]))
    np.testing.assert_allclose(found[row][lit], expected[lit], atol=1e-4)


def test_the_gradient_reaches_a_priors_parameter(scan):
    def cost(weight):
        def prior(inverse_depth, precision):
            return weight * jnp.sum(
                (jnp.minimum(precision[1:], precision[:-1]) * jnp.diff(inverse_depth, axis=0)) ** 2
            )

        result = core.solve(RIG, scan.time_map(), Options(prior=prior, steps=3))
        return jnp.sum(jnp.where(result.valid & (scan.depth > 0), result.depth - scan.depth, 0.0) ** 2)

    both = jax.jit(jax.value_and_grad(cost))
    assert float(both(0.5)[1]) == pytest.approx(float(both(0.505)[0] - both(0.495)[0]) / 0.01, rel=0.05)


def test_dark_pixels_get_a_larger_sigma():
    wall = Plane(centre=(0, 0, 0.6), albedo=lambda points: np.where(points[:, 1] > -0.075, 0.005, 1.0))
    scan = next(simulate_scans(RIG, [wall]))
    sigma = make_solver(RIG)(scan.time_map()).sigma
    assert np.nanmedian(sigma[52:72]) > 1.25 * np.nanmedian(sigma[8:28])

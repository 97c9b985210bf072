"""Fit a rig's corrections to scans of planes: robust Gauss-Newton steps, under optax's line search."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.polynomial import polynomial

from esl_jax.calib.walls.finding import Wall
from esl_jax.calib.walls.plane_model import (
    DEGREE,
    EDGES,
    SHARED,
    Samples,
    corrected,
    make_samples,
    residuals,
    select,
)
from esl_jax.core.geometry.rig import Numbers, Rig
from esl_jax.robust import MAD_TO_SIGMA

_CAUCHY = 2.5  # in standard deviations
_MOST_STEPS = 40
_PLANE_BATCH = 4  # planes are padded to its multiples, to share compiles
_PRICE = 8.0  # of one more unknown, in chi-squared
_LEAST_OUTLINE_SHARE = 0.1  # of its weight: it alone shows a turn about the projector's axis
_OPTIMISER = optax.chain(optax.scale(-1.0), optax.scale_by_backtracking_linesearch(8, decrease_factor=0.4))


@dataclass(frozen=True)
class Fit:
    groups: tuple[str, ...]  # the corrections that were free
    unknowns: np.ndarray  # (SHARED + 3 * planes,)
    residuals: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) the samples' noise, raised to what the residuals show
    jacobian: np.ndarray  # (n, SHARED + 3) by the rig's corrections and the sample's own plane
    covariance: np.ndarray  # (SHARED, SHARED), 0 for what was held


class PlaneProblem:
    """A rig to start from, and walls that it should see flat."""

    def __init__(self, rig: Rig, walls: Sequence[Wall]) -> None:
        curve = np.asarray(rig.raster.time_curve, float)
        curve = np.pad(curve, (0, max(DEGREE + 1 - len(curve), 0)))  # curves of one length share a compile
        rig = dataclasses.replace(rig, raster=dataclasses.replace(rig.raster, time_curve=curve))
        self.rig, self.walls = rig, walls
        self.samples = make_samples(rig, walls)
        self.patches = (self.samples.edge < 0) & (self.samples.weight > 0)
        self.has_boards = any(wall.view.known_plane is not None for wall in walls)
        self._planes = 3 * (len(walls) + -len(walls) % _PLANE_BATCH)
        kinds = np.where(
            self.samples.weight > 0, self.samples.wall * (len(EDGES) + 1) + self.samples.edge + 1, -1
        )
        self._kinds = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[kinds >= 0])]

    def fit(self, groups: Sequence[str], start: Fit | None = None, use: np.ndarray | None = None) -> Fit:
        """Fit the planes and the groups to the samples of `use` (n,). The rest stays as in `start`."""
        free = np.concatenate([select([*groups, "bloom", "spill"]), np.ones(self._planes, bool)])
        unknowns = np.zeros(len(free)) if start is None else start.unknowns
        samples = self.samples if use is None else self.samples._replace(weight=self.samples.weight * use)
        with jax.enable_x64():  # some corrections differ from a tilt of the wall by one part in a million
            on_device = jax.device_put(_copied((self.rig, samples)))
            misses = np.asarray(_misses(*on_device, unknowns))
            for _ in range(_MOST_STEPS):
                noise = self._noise(misses, samples.weight > 0)
                unknowns, jacobian, hessian, gain = jax.device_get(_step(*on_device, noise, unknowns, free))
                misses = np.asarray(_misses(*on_device, unknowns))
                if gain < 0.05:
                    break
        covariance = (np.linalg.inv(hessian) * free)[:SHARED, :SHARED]
        return Fit(tuple(groups), unknowns, misses, noise, jacobian, covariance)

    def planes_only(self, start: Fit, use: np.ndarray | None = None) -> Fit:
        """How the walls look to the rig of `start`, with nothing that a rig file could not hold."""
        unknowns = start.unknowns.copy()
        unknowns[:SHARED][select(["twist", "flip"])] = 0
        return self.fit((), dataclasses.replace(start, unknowns=unknowns), use)

    def simplest(self, candidates: Sequence[Sequence[str]], start: Fit | None = None) -> Fit:
        """The fit whose corrections earn their keep."""
        fits = [self.fit(groups, start and _restricted(start, groups)) for groups in candidates]
        return fits[int(np.argmin(self.costs(fits)))]

    def costs(self, fits: Sequence[Fit]) -> list[float]:
        """Chi-squared and the price of the unknowns. All are judged by the least noise that any leaves."""
        noise = np.min([fit.noise for fit in fits], axis=0)
        return [
            _loss(fit.residuals / noise, self.samples.weight, fit.unknowns, np)
            + _PRICE * select(fit.groups).sum()
            for fit in fits
        ]

    def discount(self, fit: Fit) -> None:
        """Weigh the patches down by how far the smooth part of the fit's residuals exceeds their noise.

        Errors of a real lens do not average out. As much of them as shows here also hides in the unknowns.
        """
        samples, shapes = self.samples, []
        for number in range(len(self.walls)):
            on = self.patches & (samples.wall == number)
            x, y = (samples.pixels[on] - samples.pixels[on].mean(0)).T
            cubics = polynomial.polyvander2d(x, y, (3, 3))[:, [0, 1, 4, 2, 5, 8, 3, 6, 9, 12]]
            shapes += list(np.clip(fit.residuals / fit.noise, -4, 4)[on] @ np.linalg.qr(cubics)[0][:, 3:])
        weight = 1 / max(float(np.mean(np.square(shapes))), 1.0)
        self.samples = samples._replace(weight=np.where(self.patches, weight, samples.weight))

    def discount_outline(self) -> None:
        """Weigh the outline down too: errors of the lenses bend it, though its steps hide them."""
        weight = self.samples.weight
        share = max(weight[self.patches].max(), _LEAST_OUTLINE_SHARE)
        self.samples = self.samples._replace(weight=np.where(self.patches, weight, weight * share))

    def inverse_depth(self, fit: Fit) -> np.ndarray:
        """Of each sample (n,), on its wall's plane."""
        samples = self.samples
        planes = fit.unknowns[SHARED:].reshape(-1, 3)[samples.wall]
        return np.maximum(samples.inverse_depth + (samples.plane_basis * planes).sum(-1), 0.01)

    def rig_of(self, fit: Fit) -> Rig:
        """The corrected rig, in float64 NumPy, with the time curve no longer than it need be."""
        with jax.enable_x64():
            rig = jax.device_get(_corrected(_copied(self.rig), fit.unknowns))
        rig = jax.tree.map(lambda leaf: np.array(leaf) if np.ndim(leaf) else float(leaf), rig)
        curve = np.trim_zeros(rig.raster.time_curve, "b")
        return dataclasses.replace(rig, raster=dataclasses.replace(rig.raster, time_curve=curve))

    def _noise(self, misses: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Each wall and each of its edges gets its own scale, so that a bad one loses its say."""
        noise = self.samples.noise.copy()
        for index in self._kinds:
            counted = index[used[index]]
            if len(counted):
                noise[index] *= max(MAD_TO_SIGMA * np.median(np.abs(misses[counted]) / noise[counted]), 1.0)
        return noise


_corrected = jax.jit(corrected)


def _copied(tree: Any) -> Any:
    """JAX remembers an array that a solver has used by its identity, and would give it back in 32 bits."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def _restricted(fit: Fit, groups: Sequence[str]) -> Fit | None:
    """The fit as a start for one of these groups, if it has moved no others."""
    return fit if set(fit.groups) <= set(groups) else None


def _loss(misses: Numbers, weight: Numbers, unknowns: Numbers, xp: ModuleType = jnp) -> Numbers:
    """Chi-squared, with Cauchy's tails and the prior."""
    return _CAUCHY**2 * (weight * xp.log1p((misses / _CAUCHY) ** 2)).sum() + unknowns @ unknowns


@jax.jit
def _misses(rig: Rig, samples: Samples, unknowns: Array, nudge: Array | None = None) -> Array:
    """A nudge (SHARED + 3,) moves every plane at once, so more walls cost no more derivatives."""
    nudge = jnp.zeros(SHARED + 3) if nudge is None else nudge
    planes = unknowns[SHARED:].reshape(-1, 3)[samples.wall] + nudge[SHARED:]
    return residuals(rig, samples, unknowns[:SHARED] + nudge[:SHARED], planes)


@jax.jit
def _step(rig: Rig, samples: Samples, noise: Array, unknowns: Array, free: Array) -> tuple[Array, ...]:
    """The next unknowns, the Jacobian and Hessian before the step, and the drop in loss that it promised."""

    def loss(unknowns: Array) -> Array:
        return jnp.asarray(_loss(_misses(rig, samples, unknowns) / noise, samples.weight, unknowns))

    derive = jax.jacfwd(lambda nudge: (_misses(rig, samples, unknowns, nudge),) * 2, has_aux=True)
    jacobian, misses = derive(jnp.zeros(SHARED + 3))
    own_plane = (
        jax.nn.one_hot(samples.wall, (len(unknowns) - SHARED) // 3)[..., None] * jacobian[:, None, SHARED:]
    )
    full = jnp.hstack([jacobian[:, :SHARED], own_plane.reshape(len(misses), -1)]) * free
    weight = samples.weight / (noise**2 + (misses / _CAUCHY) ** 2)
    hessian = full.T @ (full * weight[:, None]) + jnp.eye(len(unknowns))
    half_gradient = full.T @ (weight * misses) + unknowns * free
    newton = jnp.linalg.solve(hessian, half_gradient)
    value = _loss(misses / noise, samples.weight, unknowns)
    update, _ = _OPTIMISER.update(
        newton, _OPTIMISER.init(unknowns), unknowns, value=value, grad=2 * half_gradient, value_fn=loss
    )
    return jnp.asarray(optax.apply_updates(unknowns, update)), jacobian, hessian, half_gradient @ newton

"""Jitted solvers for one rig and one set of options."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from esl_jax._jit import WideJit
from esl_jax.core.depth.crop import lit_crop, whole_crop
from esl_jax.core.depth.filters import postprocess
from esl_jax.core.depth.solver import checked_time_map, solve_in_crop
from esl_jax.core.depth.time_map import events_to_time_map
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan


def make_solver(
    rig: Rig, method: str = "esl", window: int = 7, **options: Any
) -> Callable[[ArrayLike], Scan]:
    """Return a jitted function from a time map to a `Scan`. It works under `vmap` and `grad`.

    The time map is (height, width): the phase of the sweep at which each pixel fired, NaN or 0 for none.
    The keywords are the fields of `Options`.
    """
    return WideJit(time_map_solver(rig, Options(method, window, **options)))


def make_event_solver(
    rig: Rig, method: str = "esl", window: int = 7, **options: Any
) -> Callable[[ArrayLike, ArrayLike], Scan]:
    """Return a jitted function from one sweep's ON events to a `Scan`. Each pixel's first event counts.

    It takes `pixel`, (n,) int32 `y * width + x`, and `phase`, (n,) float32. Pad `pixel` with -1 to a fixed n,
    since each n compiles once.
    """
    return WideJit(event_solver(rig, Options(method, window, **options)))


def time_map_solver(rig: Rig, options: Options) -> Callable[[ArrayLike], Scan]:
    if options.method in ("esl", "pointwise"):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rig))
        crop = whole_crop(rig, options) if traced else lit_crop(rig, options)

        def method(time_map: ArrayLike) -> Scan:
            return solve_in_crop(rig, crop, time_map, options)
    else:
        from esl_jax.baselines.methods import make_baseline  # only they need OpenCV

        baseline = make_baseline(rig, options)

        def method(time_map: ArrayLike) -> Scan:
            return baseline(checked_time_map(rig, time_map))

    def solve_time_map(time_map: ArrayLike) -> Scan:
        return postprocess(method(time_map), options.postprocess)

    return solve_time_map


def event_solver(rig: Rig, options: Options) -> Callable[[ArrayLike, ArrayLike], Scan]:
    solve_time_map = time_map_solver(rig, options)

    def solve_events(pixel: ArrayLike, phase: ArrayLike) -> Scan:
        return solve_time_map(events_to_time_map(pixel, phase, (rig.camera.height, rig.camera.width)))

    return solve_events

"""Jitted solvers for one rig and one set of options."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
from jax.typing import ArrayLike

from esl_jax._heap import keep_working_memory
from esl_jax._jit import WideJit
from esl_jax.core.depth.crop import lit_crop, whole_crop
from esl_jax.core.depth.filters import postprocess
from esl_jax.core.depth.fusion import FusionState, fuse
from esl_jax.core.depth.solver import solve_in_crop
from esl_jax.core.depth.time_map import checked_time_map, events_to_time_map
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import CUSTOM_PARTS, Options, Tuning
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError

Solver = Callable[[ArrayLike], Scan]
FusionStep = Callable[[FusionState, ArrayLike], tuple[FusionState, Scan]]


def make_solver(rig: Rig, method: str = "esl", window: int = 7, **options: Unpack[Tuning]) -> Solver:
    """Return a jitted function from a time map to a `Scan`. It works under `vmap` and `grad`.

    The time map is (height, width): the phase of the sweep at which each pixel fired, NaN or 0 for none.

    Args:
        method: "esl", "pointwise", or one of the baselines "search", "mc3d" and "sgm".
        window: the side of a patch in pixels, odd, from 3 to 15.
        options: the other fields of `Options`.
    """
    settings = Options(method, window, **options)
    return jit_for(settings, time_map_solver(rig, settings))


def make_event_solver(
    rig: Rig, method: str = "esl", window: int = 7, **options: Unpack[Tuning]
) -> Callable[[ArrayLike, ArrayLike], Scan]:
    """Return a jitted function from one sweep's ON events to a `Scan`. Each pixel's first event counts.

    It takes `pixel`, (n,) int32 `y * width + x`, and `phase`, (n,) float32. Pad `pixel` with -1 to a fixed n,
    since each n compiles once.

    Args:
        method: as for `make_solver`.
        window: the side of a patch in pixels, odd, from 3 to 15.
        options: the other fields of `Options`.
    """
    settings = Options(method, window, **options)
    solve, shape = time_map_solver(rig, settings), (rig.camera.height, rig.camera.width)

    def solve_events(pixel: ArrayLike, phase: ArrayLike) -> Scan:
        return solve(events_to_time_map(pixel, phase, shape))

    return jit_for(settings, solve_events)


def make_fusion(
    rig: Rig, scans: int, method: str = "esl", window: int = 7, **options: Unpack[Tuning]
) -> tuple[FusionStep, FusionState]:
    """Return a jitted, pure `step(state, time_map) -> (state, scan)`, and the state to begin with.

    Every time map gives depth. Still parts of the scene sharpen, and whatever moves starts afresh. The step
    works under `jit` and `lax.scan`.

    Args:
        scans: the most that a still part is averaged over.
        method: as for `make_solver`.
        window: the side of a patch in pixels, odd, from 3 to 15.
        options: the other fields of `Options`.
    """
    settings = Options(method, window, fuse=scans, **options)
    return jit_for(settings, fusion_step(rig, settings)), FusionState.empty(rig)


def stream_solver(rig: Rig, options: Options) -> Solver:
    """A solver for one scan after another. With `options.fuse`, it remembers those before."""
    if options.fuse == 1:
        return jit_for(options, time_map_solver(rig, options))
    step, state = jit_for(options, fusion_step(rig, options)), FusionState.empty(rig)

    def solve_next(time_map: ArrayLike) -> Scan:
        nonlocal state
        state, scan = step(state, time_map)
        return scan

    return solve_next


def jit_for(options: Options, function: Callable[..., Any]) -> WideJit:
    """Only the package's own code is known to be right with the widest vectors."""
    return WideJit(function, wide=all(getattr(options, part) is None for part in CUSTOM_PARTS))


def time_map_solver(rig: Rig, options: Options) -> Solver:
    if options.fuse > 1:
        raise EslError(
            "Fusion keeps a state from scan to scan, and a solver has none. Use esl_jax.make_fusion."
        )
    solve = _solver_with_jitter(rig, options)

    def solve_time_map(time_map: ArrayLike) -> Scan:
        return solve(time_map, options.jitter_us)

    return solve_time_map


def fusion_step(rig: Rig, options: Options) -> FusionStep:
    solve = _solver_with_jitter(rig, options)

    def step(state: FusionState, time_map: ArrayLike) -> tuple[FusionState, Scan]:
        state, fused, jitter_us = fuse(rig, state, time_map, options.fuse)
        if options.jitter_us is not None:
            jitter_us = options.jitter_us * jax.lax.rsqrt(state.scans.clip(1))
        return state, solve(fused, jitter_us)

    return step


def _solver_with_jitter(rig: Rig, options: Options) -> Callable[[ArrayLike, ArrayLike | None], Scan]:
    if options.method in ("esl", "pointwise"):
        keep_working_memory(rig.camera.width * rig.camera.height, options.steps, options.postprocess)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rig))
        sees_arrays = options.optimizer or options.prior  # they are promised the camera's whole shape
        crop = whole_crop(rig, options) if traced or sees_arrays else lit_crop(rig, options)
        return lambda time_map, jitter_us: postprocess(
            solve_in_crop(rig, crop, time_map, options, jitter_us), options.postprocess
        )
    from esl_jax.baselines.methods import make_baseline  # only they need OpenCV

    baseline = make_baseline(rig, options)
    return lambda time_map, _: postprocess(baseline(checked_time_map(rig, time_map)), options.postprocess)

"""Freeze a rig and its options into a solver file."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array

from esl_jax import __version__
from esl_jax.core.depth.fusion import FusionState
from esl_jax.core.depth.stencil import calls_are_inlined
from esl_jax.core.depth.time_map import events_to_time_map
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.projection import expected_phase
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import CUSTOM_PARTS, AllOptions, Options
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError
from esl_jax.export import container, native, self_check
from esl_jax.formats.atomic import refuse_existing, write_atomically
from esl_jax.limits import MAX_EVENTS_PER_SCAN
from esl_jax.rigs.document import rig_to_document
from esl_jax.solvers import fusion_step, jit_for, time_map_solver

_Images = tuple[Array | np.ndarray, ...]


def export_solver(
    rig: Rig,
    path: str | os.PathLike[str],
    target: str = "jax",
    *,
    cpu: str | None = None,
    max_events: int | None = None,
    batch: bool = False,
    overwrite: bool = False,
    **options: Unpack[AllOptions],
) -> None:
    """Write a solver file.

    Args:
        path: the file to write.
        target: "jax" is StableHLO for CPU and CUDA; "host" and "aarch64" are native code through IREE.
        cpu: LLVM's name of the CPU for a native target, such as "cortex-a76".
        max_events: makes the module take a sweep's events, padded to this many, and not a time map.
        batch: gives a "jax" module a leading dimension of any size.
        overwrite: replace a file that exists, which is otherwise refused.
        options: the fields of `Options`.
    """
    path, settings = Path(path), Options(**options)
    _check_request(target, cpu, max_events, batch, settings)
    refuse_existing(path, overwrite)
    if target == "jax":
        description: dict[str, Any] = {"name": target, "platforms": ["cpu", "cuda"]}
    else:
        description = native.describe_target(target, cpu)

    shape = rig.camera.height, rig.camera.width
    solve, state = _module_function(rig, settings)
    inputs = [jax.ShapeDtypeStruct(shape, np.float32)] * (1 + len(state))
    function = solve
    if max_events is not None:
        inputs[:1] = [jax.ShapeDtypeStruct((max_events,), dtype) for dtype in (np.int32, np.float32)]

        def function(pixel: Array, phase: Array, *state: Array) -> _Images:
            return solve(events_to_time_map(pixel, phase, shape), *state)

    def first_scan(time_map: np.ndarray) -> Scan:
        # Without fusion this is `make_solver`'s program, which the compilation cache may hold.
        return Scan(*jit_for(settings, solve)(time_map, *state)[: len(Scan._fields)])

    exported = _lower(function, inputs, batch, description.get("platforms", ["cpu"]))
    if target == "jax":
        module = bytes(exported.serialize())
    else:
        module = native.compile_native(exported.mlir_module(), description)
    packages = ["jax", "jaxlib"] if target == "jax" else ["jax", "iree-base-compiler"]
    content = {
        "rig": rig_to_document(rig),
        "options": _options_document(settings),
        "shapes": {"width": shape[1], "height": shape[0], "max_events": max_events, "batch": batch}
        | ({"state": len(state)} if state else {}),
        "target": description,
        "producer": {"esl-jax": __version__, **{name: version(name) for name in packages}},
        "self_check": self_check.make_check(_wall_time_map(rig, settings), first_scan),
        "module": module,
    }
    write_atomically(path, container.pack(content), overwrite)


def _module_function(rig: Rig, options: Options) -> tuple[Callable[..., _Images], tuple[Array, ...]]:
    """From a time map and the state's images to those of the scan and the new state; and the first state."""
    if options.fuse == 1:
        return time_map_solver(rig, options), ()
    step = fusion_step(rig, options)

    def fuse_and_solve(time_map: Array, *state: Array) -> _Images:
        new_state, scan = step(FusionState(*state), time_map)
        return *scan, *new_state

    return fuse_and_solve, FusionState.empty(rig)


def _lower(
    function: Callable[..., _Images],
    inputs: list[jax.ShapeDtypeStruct],
    batch: bool,
    platforms: list[str],
) -> jax.export.Exported:
    if batch:
        function, lead = jax.vmap(function), jax.export.symbolic_shape("b")
        inputs = [jax.ShapeDtypeStruct((*lead, *given.shape), given.dtype) for given in inputs]
    # Source locations would carry this computer's paths into the file.
    setting = "jax_traceback_in_locations_limit"
    limit = jax.config.values[setting]
    jax.config.update(setting, 0)
    try:
        with calls_are_inlined() if batch else contextlib.nullcontext():
            jitted = jax.jit(lambda *arrays: tuple(function(*arrays)))
            exported = jax.export.export(jitted, platforms=platforms)(*inputs)
    finally:
        jax.config.update(setting, limit)
    if batch or len(platforms) == 1 or "stablehlo.custom_call" in exported.mlir_module():
        return exported
    # All of its code compiles on each platform. To choose one beforehand, JAX would inline every call.
    return dataclasses.replace(exported, uses_global_constants=False)


def _check_request(
    target: str, cpu: str | None, max_events: int | None, batch: bool, options: Options
) -> None:
    if target not in container.TARGETS:
        raise EslError(f"There is no target {target!r}. Choose one of {', '.join(container.TARGETS)}.")
    if options.method == "sgm":
        raise EslError(
            "The method 'sgm' calls OpenCV, which a solver file cannot hold. Choose another method."
        )
    if batch and target != "jax":
        raise EslError(
            "A native solver takes one scan at a time. Leave the batch out, or use the target 'jax'."
        )
    if batch and options.fuse > 1:
        raise EslError("Fusion takes one scan after another. Leave out either the batch or the fusion.")
    if cpu and target == "jax":
        raise EslError("The target 'jax' is compiled on loading, for any CPU. Leave the CPU out.")
    if max_events is not None and not self_check.SIDE**2 <= max_events <= MAX_EVENTS_PER_SCAN:
        raise EslError(
            f"A solver cannot hold {max_events} events. "
            f"Give from {self_check.SIDE**2} to {MAX_EVENTS_PER_SCAN}."
        )


def _options_document(options: Options) -> dict[str, Any]:
    document = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    plain = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in document.items()
    }
    plain |= {name: "custom" for name in CUSTOM_PARTS if plain[name] is not None}
    # Left out while they are unused, so that the first release can still rebuild the file.
    unused = {name for name in ("loss", "prior", "fuse") if plain[name] == getattr(Options, name)}
    return {name: value for name, value in plain.items() if name not in unused}


def _wall_time_map(rig: Rig, options: Options) -> np.ndarray:
    """The noisy time map of a wall in the middle of the depth range."""
    phase = np.asarray(_wall_phase(rig, np.sqrt(np.prod(options.depth_range))))
    return (phase + np.random.default_rng(0).normal(0, 1e-3, phase.shape)).astype(np.float32)


@jax.jit
def _wall_phase(rig: Rig, depth_m: Array) -> Array:
    return expected_phase(rig, pixel_grid(rig.camera), depth_m)

"""Freeze a rig and its options into a solver file."""

import dataclasses
import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esl_jax import __version__
from esl_jax.core.geometry.lens import pixel_grid
from esl_jax.core.geometry.projection import expected_phase
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import Options
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError
from esl_jax.export import container, native, self_check
from esl_jax.formats.atomic import refuse_existing, write_atomically
from esl_jax.limits import MAX_EVENTS_PER_SCAN
from esl_jax.rigs.document import rig_to_document
from esl_jax.solvers import event_solver, time_map_solver


def export_solver(
    rig: Rig,
    path: str | os.PathLike[str],
    target: str = "jax",
    *,
    cpu: str | None = None,
    max_events: int | None = None,
    batch: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Write a solver file. The remaining keywords are the fields of `Options`.

    Args:
        target: "jax" is StableHLO for CPU and CUDA; "host" and "aarch64" are native code through IREE.
        cpu: LLVM's name of the CPU for a native target, such as "cortex-a76".
        max_events: makes the module take a sweep's events, padded to this many, and not a time map.
        batch: gives a "jax" module a leading dimension of any size.
    """
    path, settings = Path(path), Options(**options)
    _check_request(target, cpu, max_events, batch, settings)
    refuse_existing(path, overwrite)
    if target == "jax":
        description: dict[str, Any] = {"name": target, "platforms": ["cpu", "cuda"]}
    else:
        description = native.describe_target(target, cpu)

    shape, solve_time_map = (rig.camera.height, rig.camera.width), time_map_solver(rig, settings)
    function: Callable[..., Scan]
    if max_events is None:
        function, inputs = solve_time_map, [jax.ShapeDtypeStruct(shape, np.float32)]
    else:
        function = event_solver(rig, settings)
        inputs = [jax.ShapeDtypeStruct((max_events,), dtype) for dtype in (np.int32, np.float32)]
    exported = _lower(function, inputs, batch, description.get("platforms", ["cpu"]))
    if target == "jax":
        module = bytes(exported.serialize())
    else:
        module = native.compile_native(exported.mlir_module(), description)
    packages = ["jax", "jaxlib"] if target == "jax" else ["jax", "iree-base-compiler"]
    content = {
        "rig": rig_to_document(rig),
        "options": _options_document(settings),
        "shapes": {"width": shape[1], "height": shape[0], "max_events": max_events, "batch": batch},
        "target": description,
        "producer": {"esl-jax": __version__, **{name: version(name) for name in packages}},
        "self_check": self_check.record(_wall_time_map(rig, settings), jax.jit(solve_time_map)),
        "module": module,
    }
    write_atomically(path, container.pack(content), overwrite)


def _lower(
    function: Callable[..., Scan], inputs: list[jax.ShapeDtypeStruct], batch: bool, platforms: list[str]
) -> jax.export.Exported:
    if batch:
        function, lead = jax.vmap(function), jax.export.symbolic_shape("b")
        inputs = [jax.ShapeDtypeStruct((*lead, *given.shape), given.dtype) for given in inputs]
    # Source locations would carry this computer's paths into the file.
    setting = "jax_traceback_in_locations_limit"
    limit = jax.config.values[setting]
    jax.config.update(setting, 0)
    try:
        return jax.export.export(jax.jit(lambda *arrays: tuple(function(*arrays))), platforms=platforms)(
            *inputs
        )
    finally:
        jax.config.update(setting, limit)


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
    return {**plain, "optimizer": None if options.optimizer is None else "custom"}


def _wall_time_map(rig: Rig, options: Options) -> np.ndarray:
    """The noisy time map of a wall in the middle of the depth range."""
    phase = np.asarray(expected_phase(rig, pixel_grid(rig.camera), np.sqrt(np.prod(options.depth_range))))
    return (phase + np.random.default_rng(0).normal(0, 1e-3, phase.shape)).astype(np.float32)

"""Load and run a solver file. A native one needs only NumPy, msgpack and IREE's runtime."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from esl_jax._heap import keep_working_memory
from esl_jax.core.scan import Scan
from esl_jax.core.timing import Timing
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import fill_time_map
from esl_jax.export import self_check
from esl_jax.export.container import read_container
from esl_jax.export.machine import check_machine
from esl_jax.export.runtimes import Runner, jax_runner, native_runner
from esl_jax.rigs.fields import Fields
from esl_jax.rigs.response import read_response


class CompiledSolver:
    """A loaded solver file. It takes events or time maps, whatever its module does, and gives NumPy."""

    def __init__(self, path: Path, content: dict[str, Any], run: Runner) -> None:
        self.rig_document: dict[str, Any] = content["rig"]  # as in a rig file
        self.options: dict[str, Any] = content["options"]
        self.width: int = content["shapes"]["width"]
        self.height: int = content["shapes"]["height"]
        self.intrinsics: dict[str, Any] = self.rig_document["camera"]
        response = read_response(Fields(self.rig_document, str(path)))
        self.timing = Timing(**self.rig_document["timing"], response=response)  # for sync
        self._max_events: int | None = content["shapes"]["max_events"]
        self._batch: bool = content["shapes"]["batch"]
        self._path, self._run = path, run
        self._state_images: int = content["shapes"].get("state", 0)
        self.reset()

    def reset(self) -> None:
        """Forget the scans so far. Only a solver that was exported with `fuse` remembers any."""
        self._state = list(np.zeros((self._state_images, self.height, self.width), np.float32))

    def __call__(self, time_map: ArrayLike) -> Scan:
        """The same as `from_time_map`, so that it stands in for the result of `make_solver`."""
        return self.from_time_map(time_map)

    def from_time_map(self, time_map: ArrayLike) -> Scan:
        """Depth from a time map.

        Args:
            time_map: (height, width) phases, NaN or 0 for no event, or a stack (n, height, width).
        """
        time_map = np.asarray(time_map)
        if time_map.ndim > 3 or time_map.shape[-2:] != (self.height, self.width) or not time_map.size:
            raise EslError(
                f"{self._path} takes time maps of shape {(self.height, self.width)}, not {time_map.shape}. "
                "Export a solver from this camera's rig."
            )
        if time_map.dtype.kind != "f":
            raise EslError(f"The time map holds {time_map.dtype}, not phases. Give floats from 0 to 1.")
        time_map = np.ascontiguousarray(time_map, np.float32)
        if time_map.ndim == 3:
            if self._batch and self._max_events is None:
                return Scan(*self._run(time_map))
            return Scan(*map(np.stack, zip(*map(self.from_time_map, time_map), strict=True)))
        if self._max_events is None:
            return self._solve(time_map)
        pixel = np.flatnonzero(np.isfinite(time_map) & (time_map != 0))
        return self.from_events(pixel, time_map.ravel()[pixel])

    def from_events(self, pixel: ArrayLike, phase: ArrayLike) -> Scan:
        """Depth from a sweep's ON events, any number of them.

        Args:
            pixel: (n,) `y * width + x`, or -1 for padding.
            phase: (n,) from 0 at the sweep's start to 1 at its end.
        """
        pixel, phase = np.asarray(pixel), np.asarray(phase, np.float32)
        size = self.height * self.width
        if pixel.ndim != 1 or pixel.shape != phase.shape or (pixel.size and pixel.dtype.kind not in "iu"):
            raise EslError(
                f"Events of shapes {pixel.shape} and {phase.shape} ({pixel.dtype}) do not fit {self._path}. "
                "Give whole pixel indices and phases as two flat arrays of one length."
            )
        if pixel.size and pixel.max() >= size:
            raise EslError(
                f"Pixel {pixel.max()} lies outside the {self.width}x{self.height} sensor of {self._path}. "
                "Export a solver from this camera's rig."
            )
        pixel = pixel.astype(np.int32, copy=False)
        if self._max_events is None or len(pixel) > self._max_events:
            time_map = np.empty(size + 1, np.float32)  # padding lands on the spare last element
            fill_time_map(np.maximum(pixel, -1), phase, time_map)
            if self._max_events is None:
                return self._solve(time_map[:-1].reshape(self.height, self.width))
            pixel = np.flatnonzero(np.isfinite(time_map[:-1])).astype(np.int32)  # only first events count
            phase = time_map[pixel]
        if len(pixel) > self._max_events:
            warnings.warn(
                f"{self._path} holds {self._max_events} events a scan, and more pixels fired: "
                "the last get no depth. Export it again with a larger --max-events.",
                EslWarning,
                stacklevel=2,
            )
        pixel, phase = pixel[: self._max_events], phase[: self._max_events]
        spare = (0, self._max_events - len(pixel))
        return self._solve(np.pad(pixel, spare, constant_values=-1), np.pad(phase, spare))

    def _solve(self, *arrays: np.ndarray) -> Scan:
        if self._batch:
            return Scan(*(result[0] for result in self._run(*(array[None] for array in arrays))))
        depth, sigma, valid, filled, *self._state = self._run(*arrays, *self._state)
        return Scan(depth, sigma, valid, filled)


def load_solver(path: str | os.PathLike[str]) -> CompiledSolver:
    """Load a solver file and run its self-check. The file is executable code: load only those you trust.

    Args:
        path: a file from `export_solver` or `esl export`.
    """
    path = Path(path)
    content = read_container(path)
    made_with = ", ".join(f"{name} {version}" for name, version in content["producer"].items())
    remedy = (
        f"It was made with {made_with}. Install those versions, or run: esl export --rebuild FILE --out NEW"
    )
    try:
        is_native = content["target"]["name"] != "jax"
        if is_native:
            check_machine(content["target"], path)
        solver = CompiledSolver(
            path, content, (native_runner if is_native else jax_runner)(content["module"])
        )
        if not is_native:
            steps, filters = solver.options.get("steps", 1), solver.options.get("postprocess", ())
            keep_working_memory(solver.width * solver.height, steps, filters)
        works = self_check.passes(content["self_check"], (solver.height, solver.width), solver.from_time_map)
    except EslError:
        raise
    except Exception as error:  # the runtimes raise many kinds
        reason = str(error).partition("\n")[0][-200:]
        raise EslError(f"{path} does not load here ({reason}). {remedy}") from error
    if not works:
        raise EslError(f"{path} fails its self-check: it gives wrong depth on this machine. {remedy}")
    solver.reset()
    return solver

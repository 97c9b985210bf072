"""The scanning loop. With a compiled solver it needs no JAX."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

import numpy as np

from esl_jax.core.options import AllOptions, Options
from esl_jax.core.scan import Scan
from esl_jax.core.timing import Timing
from esl_jax.device.live.intake import Captured, Intake
from esl_jax.device.live.statistics import Statistics
from esl_jax.device.sources.base import Source
from esl_jax.device.sources.opening import open_source
from esl_jax.device.sync.response.grey import reflectance
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.results.setup import describe_setup
from esl_jax.formats.results.stream import TimedScan
from esl_jax.optics import Optics
from esl_jax.rigs.plain_rig import PlainRig
from esl_jax.rigs.scan_check import RigCheck

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig
    from esl_jax.export.loader import CompiledSolver

_SCANS_A_CHECK = 60  # until one has enough light to judge the rig by


@dataclass(frozen=True)
class Step:
    """A solver that is ready to run, with what the loop must know of its rig."""

    solve: Callable[[Sweep], Scan]
    intrinsics: dict[str, Any]
    timing: Timing
    check: Callable[[np.ndarray], bool] | None = None  # a time map against the rig; False: too little light
    setup: dict[str, Any] | None = None  # what streams and bags say about the rig and the options

    @classmethod
    def jitted(cls, rig: "Rig", ignore_misfit: bool = False, **options: Any) -> Self:
        """Compiles now, so that no scan waits for it."""
        from esl_jax.rigs.document import rig_to_document
        from esl_jax.solvers import stream_solver

        lens, solver = rig.camera, stream_solver(rig, Options(**options))
        for _ in range(2):  # the first run after compiling is slow too
            np.asarray(solver(np.zeros((lens.height, lens.width), np.float32)).depth)
        return cls(
            lambda sweep: solver(sweep.time_map()),
            Optics.of(lens).intrinsics(),
            rig.timing,
            RigCheck(PlainRig.of(rig), _depth_range(options), ignore_misfit=ignore_misfit),
            describe_setup(rig_to_document(rig), options),
        )

    @classmethod
    def compiled(cls, solver: "CompiledSolver", ignore_misfit: bool = False) -> Self:
        """From what `esl_jax.export.load_solver` returns."""
        solver.from_events(np.zeros(0, np.int32), np.zeros(0, np.float32))
        rig = PlainRig.from_document(solver.rig_document)
        return cls(
            lambda sweep: solver.from_time_map(sweep.time_map()),
            solver.intrinsics,
            solver.timing,
            RigCheck(rig, _depth_range(solver.options), "The solver's rig", ignore_misfit, compiled=True),
            describe_setup(solver.rig_document, solver.options),
        )


def _depth_range(options: dict[str, Any]) -> tuple[float, float]:
    near, far = options.get("depth_range", Options.depth_range)
    return near, far


class Scanner:
    """Iterate over it once. Capture runs on a thread of its own, and each scan is solved when asked for."""

    def __init__(
        self, source: Source, step: Step, owns_source: bool = False, with_reflectance: bool = False
    ) -> None:
        size = step.intrinsics["width"], step.intrinsics["height"]
        if (source.width, source.height) != size:
            raise EslError(
                f"The sensor of {source.name} is {source.width}x{source.height}, but the rig's camera is "
                f"{size[0]}x{size[1]}. Use the rig or the solver that was made for this camera."
            )
        self.source, self.intrinsics, self.setup = source, step.intrinsics, step.setup
        self.taps: list[Callable[[Chunk], None]] = []  # called with every chunk, on the capture thread
        self._solve, self._check, self._owns_source = step.solve, step.check, owns_source
        self._with_reflectance, self._statistics = with_reflectance, Statistics()
        self._intake = Intake(source, step.timing, self.taps, cues=with_reflectance)
        self._origin_s = 0.0

    @property
    def stats(self) -> dict[str, Any]:
        """The figures so far, as docs/scanning.md lists them."""
        intake = self._intake
        summary = self._statistics.summary()
        return summary | {
            "overloaded": summary["overloaded"] or intake.overloaded,
            "dropped": intake.dropped,
            "faulty_scans": intake.faulty_scans,
            "locked": intake.locked,
            "connected": self.source.connected,
            "restarts": self.source.restarts,
            "sweep_us": intake.sync.status.sweep_us,
            "trigger": intake.sync.status.trigger,
            "events_per_s": round(intake.events * 1e6 / max(intake.span_us, 1000)),
        }

    def __iter__(self) -> Iterator[TimedScan]:
        intake = self._intake
        if intake.thread.ident is not None:
            raise EslError("A scanner runs once. Keep its iterator, or call scan() again.")
        try:
            intake.thread.start()
            while (captured := intake.sweeps.get()) is not None:
                yield self._solved(captured)
        finally:
            self.close()
        if intake.error is not None:
            raise intake.error
        if intake.ended and self._statistics.scans == 0:
            raise EslError(
                f"{self.source.name} ended without a scan: no projector was found in it. "
                "`esl sync` tells why; on a slow machine, pass --speed 0."
            )

    def stop(self) -> None:
        """End the iteration, from any thread."""
        self._intake.sweeps.close()

    def close(self) -> None:
        self.stop()
        if self._intake.thread.is_alive():
            self._intake.thread.join()
        if self._owns_source:
            self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _solved(self, captured: Captured) -> TimedScan:
        sweep = captured.sweep
        if self._check and self._statistics.scans % _SCANS_A_CHECK == 0 and self._check(sweep.time_map()):
            self._check = None
        began_s = time.monotonic()
        depth, sigma, valid, filled = map(np.asarray, self._solve(sweep))
        done_s = time.monotonic()
        latency_s = done_s - captured.end_s
        coverage = int(np.count_nonzero(valid)) / valid.size
        self._statistics.add(
            latency_s * 1e3, (done_s - began_s) * 1e3, coverage, self._intake.dropped, captured.held
        )
        start_s = time.time() - latency_s - sweep.sweep_us * 1e-6
        if not self.source.real_time:  # it has no time on the host's clock, so keep the camera's spacing
            self._origin_s = self._origin_s or start_s - sweep.start_us * 1e-6
            start_s = self._origin_s + sweep.start_us * 1e-6
        times = round(sweep.start_us), float(sweep.sweep_us), start_s
        grey = reflectance(sweep) if self._with_reflectance else None
        images = depth, sigma, valid, filled
        return TimedScan(*images, captured.number, *times, latency_s * 1e3, self.intrinsics, grey, self.setup)


def scan(
    source: Source | str | os.PathLike[str],
    rig: "Rig | CompiledSolver",
    *,
    ignore_misfit: bool = False,
    **options: Unpack[AllOptions],
) -> Scanner:
    """Depth as it happens: `for scan in esl_jax.device.scan("camera", rig): ...`.

    If the caller is slower than the projector, whole old scans are dropped and counted in `.stats`.

    Args:
        source: what `open_source` returns, or a name for it to open and for the scanner to close.
        rig: a `Rig`, or a compiled solver from `esl_jax.export.load_solver`.
        ignore_misfit: only warn if the first scan contradicts the rig.
        options: as for `make_solver`; and `fuse`, the `scans` of `make_fusion`.
    """
    if not hasattr(rig, "from_events"):
        step = Step.jitted(rig, ignore_misfit, **options)
    elif options:
        raise EslError(f"A compiled solver's options are fixed. Export it again to set {', '.join(options)}.")
    else:
        step = Step.compiled(cast("CompiledSolver", rig), ignore_misfit)
    if isinstance(source, Source):
        return Scanner(source, step)
    opened = open_source(source, rig=rig)
    try:
        return Scanner(opened, step, owns_source=True)
    except EslError:
        opened.close()
        raise

"""The flags that say how events become depth, read in one place so that `esl depth` and `esl scan` agree."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from esl_jax.cli.flags.rig import RigFlags, misfit_option, rig_options
from esl_jax.cli.flags.solver import solver_options
from esl_jax.cli.flags.timing import timing_options
from esl_jax.core.options import Options

if TYPE_CHECKING:
    from esl_jax.batch.job import Solver
    from esl_jax.core.geometry.rig import Rig
    from esl_jax.device.live.loop import Step
    from esl_jax.device.sources.base import Source


@dataclasses.dataclass(frozen=True)
class Solving:
    """Nothing is read or compiled before it is asked for."""

    solver: Path | None
    calib: RigFlags
    options: dict[str, Any]
    timing: dict[str, Any]
    ignore_misfit: bool

    def for_time_maps(self, size: tuple[int, int] | None) -> "Solver":
        """`size` is the input's, if it states one."""
        import jax

        from esl_jax.batch.job import Solver
        from esl_jax.batch.sharding import Solve
        from esl_jax.cli.flags.solver_file import load_solver_file
        from esl_jax.rigs.plain_rig import PlainRig
        from esl_jax.rigs.scan_check import RigCheck
        from esl_jax.solvers import stream_solver

        devices: list[jax.Device]
        solve: Solve
        if self.solver:
            compiled, rig = load_solver_file(self.solver, self.calib, self.options, size)
            rig, options, solve, devices = self._timed(rig), compiled.options, compiled.from_time_map, []
        else:
            rig, options = self._timed(self.calib.load(size)), self.options
            settings = Options(**options)
            solve, devices = stream_solver(rig, settings), jax.local_devices() if settings.fuse == 1 else []
        near, far = options.get("depth_range", Options.depth_range)
        name = str(self.calib.path or self.solver)
        check = RigCheck(PlainRig.of(rig), (near, far), name, self.ignore_misfit, compiled=bool(self.solver))
        return Solver(rig, options, solve, devices, check)

    def for_source(self, stack: contextlib.ExitStack, source: dict[str, Any]) -> "tuple[Source, Step]":
        """`source` is keywords for `open_source`. The stack closes what it opens."""
        from esl_jax.device.live.loop import Step
        from esl_jax.device.sources.opening import UnknownSizeError, open_source

        if self.solver:
            compiled = self._compiled(self.solver)
            opened = stack.enter_context(open_source(**source, rig=compiled))
            return opened, Step.compiled(compiled, self.ignore_misfit)
        # Either of the rig file and the source may lack the sensor's size, and takes it from the other.
        simulated, sized = source["spec"].partition(":")[0] == "sim", None
        if not simulated:
            with contextlib.suppress(UnknownSizeError):
                sized = stack.enter_context(open_source(**source))
        size = (sized.width, sized.height) if sized else source.get("size")
        rig = self._timed(self.calib.load(size, default="demo" if simulated else None))
        opened = sized or stack.enter_context(open_source(**source, rig=rig))
        return opened, Step.jitted(rig, self.ignore_misfit, **self.options)

    def _timed(self, rig: "Rig") -> "Rig":
        """Before the solver is built, since it scales its jitter and its limits by the sweep's length."""
        return dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, **self.timing))

    def _compiled(self, path: Path) -> Any:
        from esl_jax.export import load_solver
        from esl_jax.rigs.plain_rig import PlainRig

        if self.calib.path or self.calib.overrides or self.options:  # only comparing them takes JAX
            from esl_jax.cli.flags.solver_file import load_solver_file

            compiled, rig = load_solver_file(path, self.calib, self.options, None)
            compiled.timing = rig.timing
        else:
            compiled = load_solver(path)
            click.echo(f"Rig of {path}: {PlainRig.from_document(compiled.rig_document).describe()}", err=True)
        compiled.timing = dataclasses.replace(compiled.timing, **self.timing)
        return compiled


def solving_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets `solving`, a `Solving`."""

    @rig_options
    @click.option(
        "--solver",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="A solver from `esl export`. It holds its rig, so --calib is not needed.",
    )
    @misfit_option
    @solver_options
    @timing_options
    @functools.wraps(command)
    def with_solving(**arguments: Any) -> Any:
        given = {field.name: arguments.pop(field.name) for field in dataclasses.fields(Solving)}
        return command(solving=Solving(**given), **arguments)

    return with_solving

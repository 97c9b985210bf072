"""One run of `esl depth`: from an input to a folder of results."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from esl_jax.batch.inputs import RecordingInput, TimeMapInput
from esl_jax.batch.pipeline import write_depth, write_scans
from esl_jax.batch.sharding import Solve
from esl_jax.batch.stream_input import StreamInput
from esl_jax.core.geometry.rig import Rig
from esl_jax.device.terminal import stop_signals
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.results.output_folder import OutputFolder
from esl_jax.formats.results.setup import describe_setup
from esl_jax.formats.results.writer import ResultWriter
from esl_jax.rigs.document import rig_to_document

_BAR = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
_BAR_S = 0.5
_WITH_REFLECTANCE = {"reflectance", "ply", "bag"}
_WITH_PROJECTOR = {"projector", "rectified"}


@dataclass(frozen=True)
class Job:
    """Which scans of which input, and what to write of them."""

    path: Path
    out: Path
    overwrite: bool
    kinds: set[str]
    colour_range: tuple[float, float] | None
    scans: slice
    average: int


class Solver(NamedTuple):
    rig: Rig
    options: dict[str, Any]
    solve: Solve
    devices: Sequence[Any]  # to shard across
    check: Callable[[np.ndarray], bool]  # of a time map against the rig; False: too little light


class StoppedError(Exception):
    """Ctrl-C or SIGTERM ended the run, with every file whole. Its text is the summary."""


def solve_to_folder(job: Job, source: TimeMapInput | RecordingInput, load: Callable[[], Solver]) -> str:
    """Return a summary for people. `load` is called once the folder is known to be usable."""
    kinds = job.kinds
    if isinstance(source, TimeMapInput):
        if job.path.is_dir() and job.out.resolve() == source.files[0].parent.resolve():
            raise EslError(f"Results in {job.out} would mix with its time maps. Give --out another folder.")
        if "timestamps" in kinds:
            _warn(f"{job.path}: time maps hold no times, so timestamps are left out.")
            kinds = kinds - {"timestamps"}
    folder = OutputFolder(job.out, job.overwrite, source.files)
    rig, options, solve, devices, check = load()
    if job.average > 1 and options.get("fuse", 1) > 1:
        raise EslError("--average and fusion both combine scans. Use one of them.")
    setup = describe_setup(rig_to_document(rig), options)
    rate_hz = _video_rate_hz(job, rig.timing.rate_hz)
    writer = ResultWriter(folder, rig, kinds, job.colour_range, rate_hz, _about(job, setup))
    # A rig with a response waits for the further events anyway, so its points get their greys too.
    maps = source.time_maps(rig, with_reflectance=bool(kinds & _WITH_REFLECTANCE or rig.timing.response))
    with _watched(writer, lambda: source.progress) as watch:
        write_depth(maps, solve, writer, devices=devices, check=check, average=job.average, on_scan=watch)
    if not writer.scans_with_depth:
        near, far = setup["options"]["depth_range"]
        _warn(
            f"{job.path} gave no depth. "
            f"Check that the laser lights the scene, between {near:g} and {far:g} m."
        )
    return writer.summary()


def convert_to_folder(job: Job, source: StreamInput, given: Rig | None) -> str:
    """The same for a scan stream, which is solved already. Its own rig comes before a `given` one."""
    if job.average > 1:
        raise EslError(f"{job.path} is solved already, and --average works on times. Give the recording.")
    rig = source.rig(given)
    if rig is None and (kinds := job.kinds & _WITH_PROJECTOR):
        raise EslError(
            f"{job.path} does not hold its rig, which --save {min(kinds)} needs. Give --calib FILE."
        )
    folder = OutputFolder(job.out, job.overwrite, [job.path])
    setup = ({"rig": rig_to_document(rig)} if rig else {}) | (source.setup or {})
    rate_hz = _video_rate_hz(job, source.rate_hz or (rig.timing.rate_hz if rig else 60))
    writer = ResultWriter(
        folder, rig or source.lens, job.kinds, job.colour_range, rate_hz, _about(job, setup)
    )
    with _watched(writer, lambda: source.progress) as watch:
        write_scans(source.scans(), writer, watch)
    return writer.summary()


def _about(job: Job, setup: dict[str, Any]) -> dict[str, Any]:
    scans = {"first": job.scans.start or 0, "end": job.scans.stop, "step": job.scans.step or 1}
    return {"input": str(job.path), "scans": scans, "average": job.average, **setup}


def _video_rate_hz(job: Job, scan_rate_hz: float) -> float:
    return scan_rate_hz / job.average / (job.scans.step or 1)


@contextlib.contextmanager
def _watched(writer: ResultWriter, progress: Callable[[], float]) -> Iterator[Callable[[], None]]:
    """Yield what to call between scans. It draws a bar on a terminal, and ends the run after a signal."""
    bar = tqdm(
        total=1.0, bar_format=_BAR, delay=_BAR_S, miniters=0, mininterval=_BAR_S, leave=False, disable=None
    )
    with stop_signals() as stopped, writer, bar:
        count = itertools.count(1)

        def watch() -> None:
            if stopped():
                raise StoppedError(writer.summary())
            bar.set_postfix_str(f"scan {next(count)}", refresh=False)
            bar.update(min(progress(), 1.0) - bar.n)

        yield watch


def _warn(message: str) -> None:
    warnings.warn(message, EslWarning, stacklevel=3)

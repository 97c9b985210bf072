"""A saved scan stream as the input of `esl depth`."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from esl_jax.core.geometry.rig import Lens, Numbers, Rig
from esl_jax.core.scan import Scan
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.results.stream import TimedScan, read_scans
from esl_jax.formats.results.writer import Stamp
from esl_jax.optics import Optics
from esl_jax.rigs.document import rig_from_document


class StreamInput:
    """`selection` picks scans by their position, as in a recording."""

    def __init__(self, path: Path, selection: slice) -> None:
        self._path, self._selection, self.progress = path, selection, 0.0
        first: list[TimedScan] = []
        with warnings.catch_warnings(
            action="ignore", category=EslWarning
        ):  # a cut is told when it is reached
            scans = read_scans(path)
            first += itertools.islice(scans, selection.start or 0, (selection.start or 0) + 1)
            with contextlib.suppress(EslError):  # and so is damage
                first += itertools.islice(scans, 1)
        if not first:
            raise EslError(f"{path} holds no scan, or none that --scans selects. `esl info` counts them.")
        self._optics, self.setup = Optics.of(first[0].intrinsics), first[0].setup
        self.lens = dataclasses.replace(
            Lens(**vars(self._optics)), distortion=np.array(self._optics.distortion)
        )
        periods, span_us = first[-1].number - first[0].number, first[-1].t_us - first[0].t_us
        self.rate_hz = 1e6 * periods / span_us if min(periods, span_us) > 0 else None

    def rig(self, given: Rig | None) -> Rig | None:
        """The rig that made the scans, if it is known. A `given` one must not contradict the stream."""
        document = (self.setup or {}).get("rig")
        own = None if document is None else rig_from_document(document, str(self._path))
        if given is not None:
            pairs = [(_numbers(given.camera), _numbers(self.lens))]
            if own is not None:
                pairs += [
                    (given.R, own.R),
                    (given.T, own.T),
                    (_numbers(given.projector), _numbers(own.projector)),
                ]
            if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-6, 1e-7) for a, b in pairs):
                raise EslError(
                    f"{self._path} was scanned with another rig, and its depth cannot be solved again. "
                    "Leave out --calib, or give the recording."
                )
        return own or given

    def scans(self) -> Iterator[tuple[Stamp, Scan]]:
        wanted, size = self._selection, self._path.stat().st_size
        with self._path.open("rb") as file:
            for position, scan in itertools.islice(
                enumerate(read_scans(file)), wanted.start, wanted.stop, wanted.step
            ):
                if Optics.of(scan.intrinsics) != self._optics or scan.setup != self.setup:
                    raise EslError(
                        f"{self._path} joins streams of different rigs or options. "
                        f"Give the rest a folder of its own, with --scans {position}:"
                    )
                self.progress = file.tell() / size
                stamp = Stamp(position, scan.t_us, scan.sweep_us, scan.reflectance, scan.unix_time_s)
                yield stamp, Scan(scan.depth, scan.sigma, scan.valid, scan.filled)


def _numbers(lens: Lens) -> Numbers:
    return np.r_[lens.width, lens.height, lens.fx, lens.fy, lens.cx, lens.cy, lens.distortion]

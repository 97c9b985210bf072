"""The folder in which `esl simulate` leaves what a recording ought to give."""

import dataclasses
from pathlib import Path

import numpy as np

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.formats.atomic import atomic_path, write_atomically
from esl_jax.rigs.files import save_rig
from esl_jax.simulate import SimulatedScan

_OWN_FILES = ("rig.yaml", "sweeps.csv", "depth/depth_[0-9]*.npy", "time_maps/scan_[0-9]*.npy")


class TruthFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        if path.exists() and not path.is_dir():
            raise EslError(f"{path} is a file. Give --truth a folder.")
        self._earlier = [file for pattern in _OWN_FILES for file in path.glob(pattern)]
        if self._earlier and not overwrite:
            raise EslError(f"{self._earlier[0]} already exists. Choose another folder, or pass --overwrite.")
        self._path = path
        self._sweeps: list[tuple[float, float]] = []

    def add(self, scan: SimulatedScan) -> None:
        while self._earlier:  # only now, so that a mistake in the command costs nothing
            if (file := self._earlier.pop()).name != "rig.yaml":  # it may be the very rig in use
                file.unlink()
        number = len(self._sweeps)
        for name, image in (("depth/depth", scan.depth), ("time_maps/scan", scan.time_map())):
            with (
                atomic_path(self._path / f"{name}_{number:05d}.npy") as partial,
                partial.open("wb") as stream,
            ):
                np.save(stream, image)
        self._sweeps.append((scan.start_us, scan.sweep_us))

    def finish(self, rig: Rig) -> None:
        timing = dataclasses.replace(rig.timing, sweep_us=self._sweeps[0][1])
        save_rig(dataclasses.replace(rig, timing=timing), self._path / "rig.yaml", overwrite=True)
        rows = (f"{number},{start:.3f},{length:.3f}\n" for number, (start, length) in enumerate(self._sweeps))
        write_atomically(self._path / "sweeps.csv", ("scan,start_us,sweep_us\n" + "".join(rows)).encode())

"""A simulated recording, and the folder that holds what it ought to give."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError
from esl_jax.formats.atomic import atomic_path, write_atomically
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.rigs.files import save_rig
from esl_jax.simulate import PhysicalSensor, Sensor, SimulatedScan, simulate_scans
from esl_jax.simulate.shapes import Shape

_LASER_ON_US = 2000.0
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

    def finish(self, rig: Rig, sensor: Sensor | PhysicalSensor, triggered: bool) -> None:
        (start_us, sweep_us), timing = self._sweeps[0], rig.timing
        latency_us = start_us - _LASER_ON_US
        timing = dataclasses.replace(timing, sweep_us=sweep_us)
        if isinstance(sensor, PhysicalSensor):
            timing = dataclasses.replace(timing, lead_us=max(sensor.latency_us - latency_us, 0.0))
        if triggered:  # the simulated pulse rises as the laser starts, whatever the rig's own does
            timing = dataclasses.replace(timing, trigger_latency_us=latency_us, trigger_edge="rising")
        save_rig(dataclasses.replace(rig, timing=timing), self._path / "rig.yaml", overwrite=True)
        rows = (f"{number},{start:.3f},{length:.3f}\n" for number, (start, length) in enumerate(self._sweeps))
        write_atomically(self._path / "sweeps.csv", ("scan,start_us,sweep_us\n" + "".join(rows)).encode())


def record_scans(
    path: Path,
    rig: Rig,
    scene: Sequence[Shape],
    sensor: Sensor | PhysicalSensor,
    truth: TruthFolder | None,
    *,
    scans: int,
    seed: int,
    triggers: int,
    encoding: str,
    overwrite: bool,
) -> int:
    """Write a RAW file whole or not at all, and return the number of its events."""
    stream = simulate_scans(
        rig, scene, scans, sensor=sensor, seed=seed, start_us=_LASER_ON_US, triggers_per_scan=triggers
    )
    events = 0
    with atomic_path(path, overwrite) as partial:
        try:
            with RawWriter(partial, rig.camera.width, rig.camera.height, encoding, overwrite=True) as writer:
                for scan in tqdm(stream, total=scans, unit="scan", delay=1, leave=False, disable=None):
                    writer.write(scan.chunk)
                    events += len(scan.chunk.events)
                    if truth:
                        truth.add(scan)
        except EslError as error:
            # The writer's message would point to the hidden file, which is deleted. `atomic_path` has its
            # own.
            if partial.name in str(error) and isinstance(error.__cause__, OSError):
                raise error.__cause__ from None
            raise
        if truth:
            truth.finish(rig, sensor, triggers > 0)
    return events

"""Open a camera, a recording or the simulator by name."""

import os
from pathlib import Path
from typing import Any

from esl_jax.device.sources.base import Source
from esl_jax.device.sources.replay import Replay, cycle
from esl_jax.errors import EslError

DRIVERS = ("metavision", "neuromorphic")
_SIMULATED_SCANS = 12  # whole turns of the fan


class UnknownSizeError(EslError):
    """Neither the recording nor the caller states the sensor's size."""


def open_source(
    spec: str | os.PathLike[str],
    *,
    driver: str | None = None,
    serial: str | None = None,
    biases: str | os.PathLike[str] | None = None,
    roi: tuple[int, int, int, int] | None = None,
    trigger: bool = False,
    speed: float = 1.0,
    rig: Any = None,
    **reader: Any,
) -> Source:
    """Open "camera", "sim", "sim:SCENE" or the path of a recording. Use the result in a `with` block.

    Args:
        driver: one of DRIVERS; None takes the first that finds a camera. "metavision" also reads RAW files.
        serial: which camera; None takes the first.
        biases: a .bias file; None leaves the camera's own.
        roi: (x, y, width, height), the only pixels of the camera that fire.
        trigger: enable the camera's trigger input, or simulate one.
        speed: of a recording or the simulator. 1 is true speed; 0 waits for the reader and drops nothing.
        rig: a `Rig` or a compiled solver. It is simulated, and sizes a file that states no size.
        reader: for `open_events`, such as the `size` of a sensor that a file does not state.
    """
    if driver not in (None, *DRIVERS):
        raise EslError(f"There is no driver {driver!r}. Choose one of {', '.join(DRIVERS)}.")
    if spec == "camera":
        from esl_jax.device.sources.biases import load_biases
        from esl_jax.device.sources.camera import Camera
        from esl_jax.device.sources.link import CameraSettings

        if speed != 1:
            raise EslError("A camera runs at its own speed. Leave --speed out, or give a recording.")
        return Camera(
            CameraSettings(serial, load_biases(Path(biases)) if biases else None, roi, trigger), driver
        )
    for flag, value in (("--serial", serial), ("--biases", biases), ("--roi", roi)):
        if value is not None:
            raise EslError(
                f"{flag} sets up a camera, and {spec} is none. Leave it out, or use --source camera."
            )
    if isinstance(spec, str) and spec.partition(":")[0] == "sim":
        return _simulator(spec.partition(":")[2], rig, trigger, speed)
    if driver == "metavision":
        from esl_jax.device.sources.metavision import read_raw_file

        return Replay(*read_raw_file(Path(spec)), str(spec), speed)
    if driver is not None:
        raise EslError(f"The driver {driver} cannot read a file such as {spec}. Leave --driver out.")
    return _recording(Path(spec), rig, speed, reader)


def _recording(path: Path, rig: Any, speed: float, reader: dict[str, Any]) -> Source:
    from esl_jax.formats.events.recording import open_events

    if not path.exists():
        raise EslError(f"{path} does not exist. A source is 'camera', 'sim' or the path of a recording.")
    recording = open_events(path, **reader)
    if recording.width is None and rig is not None:
        sensor = getattr(rig, "camera", rig)
        recording = open_events(path, **{**reader, "size": (sensor.width, sensor.height)})
    if recording.width is None or recording.height is None:
        raise UnknownSizeError(f"{path} does not state its sensor's size. Give it, as in --camera 640x480.")
    return Replay(recording.chunks(), recording.width, recording.height, str(path), speed)


def _simulator(scene: str, rig: Any, trigger: bool, speed: float) -> Source:
    """Rendering is slower than the laser, so a few scans are rendered first and then repeated."""
    from esl_jax.rigs.document import rig_from_document
    from esl_jax.rigs.files import demo_rig
    from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans
    from esl_jax.simulate.sweeps import true_period_us

    if rig is None:
        rig = demo_rig()
    elif hasattr(rig, "rig_document"):
        rig = rig_from_document(rig.rig_document, "The solver's rig")
    shapes, sensor = make_scene(scene or "still-life", rig), PhysicalSensor.gen3()
    scans = simulate_scans(rig, shapes, _SIMULATED_SCANS + 1, sensor=sensor, triggers_per_scan=int(trigger))
    chunks = [scan.chunk for scan in scans][1:]  # only the first is not one period long
    endless = cycle(lambda: chunks, _SIMULATED_SCANS * true_period_us(rig, sensor))
    return Replay(endless, rig.camera.width, rig.camera.height, "the simulator", speed)

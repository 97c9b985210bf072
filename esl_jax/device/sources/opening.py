"""Open a camera, a recording or the simulator by name."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from esl_jax.device.sources.base import Source
from esl_jax.device.sources.biases import Biases, load_biases
from esl_jax.device.sources.hot_pixels import PixelFilter, load_hot_pixels
from esl_jax.device.sources.replay import Replay, cycle
from esl_jax.errors import EslError
from esl_jax.events import Chunk

if TYPE_CHECKING:
    from esl_jax.core.geometry.rig import Rig
    from esl_jax.export.loader import CompiledSolver
    from esl_jax.formats.events.recording import ReaderOptions

DRIVERS = ("metavision", "neuromorphic")
_SIMULATED_SCANS = 12  # whole turns of the fan
_Stream = tuple[Iterator[Chunk], int, int]  # with the sensor's width and height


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
    mask: str | os.PathLike[str] | None = None,
    tune: str | os.PathLike[str] | None = None,
    speed: float = 1.0,
    rig: "Rig | CompiledSolver | None" = None,
    **reader: "Unpack[ReaderOptions]",
) -> Source:
    """Open a source of events. Use it in a `with` block.

    Args:
        spec: "camera", "sim", "sim:SCENE", "ros:TOPIC" or a recording's path.
        driver: one of DRIVERS; None takes the first that finds a camera. "metavision" also reads RAW files.
        serial: which camera; None takes the first. A network camera is chosen by its IPv4 address.
        biases: a .bias file; None leaves the camera's own.
        roi: (x, y, width, height), the only pixels of the camera that fire.
        trigger: enable the camera's trigger input, or simulate one.
        mask: a file of hot pixels, whose events are left out.
        tune: a .bias file that the camera follows while it runs. It is written if it does not exist.
        speed: of a recording or the simulator. 1 is true speed; 0 waits for the reader and drops nothing.
        rig: a `Rig` or a compiled solver. It is simulated, and sizes a file that states no size.
        reader: for `open_events`, such as the `size` of a sensor that a file does not state.
    """
    if driver not in (None, *DRIVERS):
        raise EslError(f"There is no driver {driver!r}. Choose one of {', '.join(DRIVERS)}.")
    hot = load_hot_pixels(Path(mask)) if mask else None
    if spec == "camera":
        from esl_jax.device.sources.camera import Camera
        from esl_jax.device.sources.link import CameraSettings

        if speed != 1:
            raise EslError("A camera runs at its own speed. Leave --speed out, or give a recording.")
        followed = Path(tune) if tune else None
        return Camera(CameraSettings(serial, _biases(biases, followed), roi, trigger, hot, followed), driver)
    for flag, value in (("--serial", serial), ("--biases", biases), ("--roi", roi), ("--tune", tune)):
        if value is not None:
            raise EslError(
                f"{flag} sets up a camera, and {spec} is none. Leave it out, or use --source camera."
            )
    if isinstance(spec, str) and spec.startswith("ros:"):
        from esl_jax.device.sources.link import CameraSettings
        from esl_jax.device.sources.ros import RosCamera

        if speed != 1 or driver is not None:
            raise EslError(f"{spec} has a driver and a speed of its own. Leave out --driver and --speed.")
        return RosCamera(spec.removeprefix("ros:"), CameraSettings(trigger=trigger, hot_pixels=hot))
    name = str(spec)
    if isinstance(spec, str) and spec.partition(":")[0] == "sim":
        name, (chunks, width, height) = "the simulator", _simulator(spec.partition(":")[2], rig, trigger)
    elif driver == "metavision":
        from esl_jax.device.sources.metavision import read_raw_file

        chunks, width, height = read_raw_file(Path(spec))
    elif driver is not None:
        raise EslError(f"The driver {driver} cannot read a file such as {spec}. Leave --driver out.")
    else:
        chunks, width, height = _recording(Path(spec), rig, dict(reader))
    if hot is not None:
        chunks = map(PixelFilter(hot, width, height), chunks)
    return Replay(chunks, width, height, name, speed)


def _biases(given: str | os.PathLike[str] | None, tune: Path | None) -> Biases | None:
    """The file that is being tuned has the last word."""
    biases = load_biases(Path(given)) if given else None
    if tune is None or not tune.exists():
        return biases
    return Biases(tune, (biases.values if biases else {}) | load_biases(tune).values)


def _recording(path: Path, rig: Any, reader: dict[str, Any]) -> _Stream:
    from esl_jax.formats.events.recording import open_events

    if not path.exists():
        raise EslError(
            f"{path} does not exist. A source is 'ros:TOPIC', 'camera', 'sim' or the path of a recording."
        )
    recording = open_events(path, **reader)
    if recording.width is None and rig is not None:
        sensor = getattr(rig, "camera", rig)
        recording = open_events(path, **{**reader, "size": (sensor.width, sensor.height)})
    if recording.width is None or recording.height is None:
        raise UnknownSizeError(f"{path} does not state its sensor's size. Give it, as in --camera 640x480.")
    return recording.chunks(), recording.width, recording.height


def _simulator(scene: str, rig: Any, trigger: bool) -> _Stream:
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
    return endless, rig.camera.width, rig.camera.height

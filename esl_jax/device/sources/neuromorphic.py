"""Cameras through `neuromorphic-drivers`, which pip installs without any SDK.

Its `list_devices`, and its `open` without a configuration, broadcast a search for GigE cameras on every
network. So neither is ever called: `open` gets one model's configuration, and tries that model alone.
"""

import copy
import dataclasses
import importlib.metadata
import re
from types import ModuleType
from typing import Any

import numpy as np

from esl_jax.device.sources import usb
from esl_jax.device.sources.base import NOTHING
from esl_jax.device.sources.biases import Biases, BiasRange
from esl_jax.device.sources.hot_pixels import HotPixels
from esl_jax.device.sources.link import BiasControl, CameraSettings, NoCameraError
from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events, Triggers

OLDEST = (0, 18, 2)
_TIMEOUT_S = 0.02  # it waits without the GIL, and returns as soon as there is data
_NETWORK_MODEL = "lucid_triton"
_EVT3_MODELS = ("prophesee_evk4", "prophesee_evk3_hd", "centuryarks_vga", _NETWORK_MODEL)
_REGION_MODELS = ("prophesee_evk4", "prophesee_evk3_hd")
_BYTES_A_POLL = 1 << 19  # so that a backlog comes in pieces, between which the reader can skip
_MASK_SLOTS = 64
_RENAMED = {"fo_p": "fo"}  # the EVK3 HD's register that Metavision calls bias_fo


class OutdatedDriverError(NoCameraError):
    """The driver is there, but lacks what we call."""


class NeuromorphicLink:
    masked = 0
    biases: BiasControl | None = None

    def __init__(self, device: Any, encoding: str | None) -> None:
        self._device, self._started = device, False
        self.serial, self.encoding = device.serial(), encoding
        self.width, self.height = device.properties().width, device.properties().height
        self.overflows, self.drained = 0, False

    def poll(self) -> bytes | Chunk | None:
        if not self._started:  # the camera has streamed since it was opened
            self.discard()
            self._started = True
        status, packet = next(self._device)
        self.drained = status.ring is None or status.ring.backlog == 0
        if packet is None:
            return NOTHING
        if isinstance(packet, bytes):
            self.overflows += len(status.ring.overflow_indices or ())
            return packet
        if packet.polarity_events_overflow_indices is not None:
            self.overflows += len(packet.polarity_events_overflow_indices)
        events, triggers = Events.empty(), Triggers.empty()
        if (e := packet.polarity_events) is not None:
            events = Events(e["t"].astype(np.int64), e["x"].copy(), e["y"].copy(), e["on"].copy())
        if (e := packet.trigger_events) is not None:
            rising = e["rising"].copy() if "rising" in e.dtype.names else e["polarity"] != 0
            triggers = Triggers(e["t"].astype(np.int64), rising, e["id"].astype(np.uint8))
        return Chunk(events, triggers)

    def discard(self) -> None:
        self._device.clear_backlog(0)

    def close(self) -> None:
        self._device.close()


class _Biases:
    """The driver takes only whole configurations, so this keeps the one in force."""

    def __init__(self, device: Any, configuration: Any) -> None:
        self._device, self._configuration, self.sensor = device, configuration, device.name().value
        bounds = dataclasses.asdict(device.biases_bounds())
        self._fields = {f"bias_{_RENAMED.get(field, field)}": field for field in bounds}
        limits = {name: (bounds[f]["minimum"], bounds[f]["maximum"]) for name, f in self._fields.items()}
        self.ranges = {name: BiasRange(both, both) for name, both in limits.items()}

    def get(self) -> dict[str, int]:
        return {name: int(getattr(self._configuration.biases, field)) for name, field in self._fields.items()}

    def set(self, biases: Biases) -> None:
        names = {f"bias_{field}": name for name, field in self._fields.items()}
        values = {names.get(name, name): value for name, value in biases.values.items()}
        if len(values) < len(biases.values):
            raise EslError(
                f"{biases.path}: bias_fo and bias_fo_p are one bias of the {self.sensor}. Keep one."
            )
        Biases(biases.path, values).check(self.ranges, self.sensor)
        configuration = copy.deepcopy(self._configuration)
        for name, value in values.items():
            setattr(configuration.biases, self._fields[name], value)
        self._device.update_configuration(configuration)
        self._configuration = configuration


def load_driver() -> ModuleType:
    try:
        driver = require("neuromorphic_drivers", "camera", "This driver")
    except EslError as error:
        raise NoCameraError(str(error)) from error
    if tuple(map(int, re.findall(r"\d+", version())[:3])) < OLDEST:
        oldest = ".".join(map(str, OLDEST))
        raise OutdatedDriverError(
            f"neuromorphic-drivers {version()} is too old. Run: pip install 'neuromorphic-drivers>={oldest}'"
        )
    return driver


def version() -> str:
    try:
        return importlib.metadata.version("neuromorphic-drivers")
    except importlib.metadata.PackageNotFoundError:  # run from its sources
        return ".".join(map(str, OLDEST))


def list_cameras() -> tuple[list[str], list[str]]:
    """The USB cameras that open, and the faults of the models that did not if a camera is left over."""
    driver, devices, faults = load_driver(), list[Any](), []
    models, count = usb.possible_models(), sum(bool(camera.models) for camera in usb.find_cameras())
    try:
        for name in models:
            try:
                for _ in range(max(count, 1)):  # a camera that is held open is passed over
                    devices.append(driver.open(configuration=getattr(driver, name).Configuration(), raw=True))
            except RuntimeError as error:
                faults.append(str(error))
        found = [f"{device.serial()} ({device.name().value})" for device in devices]
    finally:
        for device in devices:
            device.close()
    return found, faults if len(found) < count else []


def connect(settings: CameraSettings) -> NeuromorphicLink:
    driver, faults = load_driver(), []
    for name in [_NETWORK_MODEL] if settings.address else usb.possible_models():
        model = getattr(driver, name)
        try:
            device = driver.open(
                configuration=model.Configuration(),
                iterator_timeout=_TIMEOUT_S,
                raw=name in _EVT3_MODELS,
                iterator_maximum_raw_packets=max(_BYTES_A_POLL // model.RingConfiguration().buffer_length, 1),
                **{"address": settings.address} if settings.address else {"serial": settings.serial},
            )
        except RuntimeError as error:
            faults.append(str(error))
            continue
        try:
            return _configured(driver, name, device, settings)
        except BaseException:
            device.close()
            raise
    raise NoCameraError("; ".join(faults) or "None of its cameras is on the USB.")


def _configured(driver: ModuleType, name: str, device: Any, settings: CameraSettings) -> NeuromorphicLink:
    """The user's settings over the model's defaults, in which the rate limiter is off."""
    link = NeuromorphicLink(device, "evt3" if name in _EVT3_MODELS else None)
    settings.check_sensor(link.width, link.height)
    default = getattr(driver, name).Configuration()
    configuration = copy.deepcopy(default)
    if settings.roi is not None:
        if name not in _REGION_MODELS:
            raise EslError(f"This driver cannot set a region on the {device.name().value}. Leave --roi out.")
        mask = driver.RowColumnMask(link.width, link.height, set=True)
        x, y, columns, rows = settings.roi
        mask.clear_rectangle(x, link.height - y - rows, columns, rows)  # its rows count from the bottom
        configuration.x_mask, configuration.y_mask = mask.x_mask(), mask.y_mask()
    if settings.hot_pixels is not None and name == "prophesee_evk4":
        configuration.pixel_mask = _pixel_mask(driver, settings.hot_pixels, link.height)
        link.masked = min(len(settings.hot_pixels.x), _MASK_SLOTS)
    if settings.biases or settings.tune:
        link.biases = _Biases(device, configuration)
    if link.biases and settings.biases:
        link.biases.set(settings.biases)
    elif configuration != default:
        device.update_configuration(configuration)
    return link


def _pixel_mask(driver: ModuleType, hot: HotPixels, height: int) -> tuple[int, ...]:
    mask = driver.PropheseeEvk4PixelMask()
    for slot, x, y in zip(range(_MASK_SLOTS), hot.x.tolist(), hot.y.tolist(), strict=False):
        mask.set(slot, x, height - 1 - y)
    return tuple(mask.pixel_mask())

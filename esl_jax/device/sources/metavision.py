"""Prophesee cameras through the HAL of the Metavision SDK or OpenEB, 4.6 or later."""

import importlib
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from esl_jax.device.sources.base import NOTHING, on_sensor
from esl_jax.device.sources.biases import Biases, BiasRange
from esl_jax.device.sources.hot_pixels import HotPixels
from esl_jax.device.sources.link import DECODERS, BiasControl, CameraSettings, NoCameraError
from esl_jax.device.sources.metavision_log import WordLog
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk, Events, Triggers

INSTALL = (
    "It is not on PyPI: build OpenEB (github.com/prophesee-ai/openeb) for this Python with pybind11 2.12 or "
    "later, and source its setup_env.sh"
)
_POLL_S = 0.0005  # the bindings hold the GIL, so waiting inside them would stall the solver
_EVENTS_PER_FILE_BUFFER = 32768  # as in a camera's USB buffer, so that no decode holds the GIL for long
_FILTERS = ("erc_module", "antiflicker_module", "event_trail_filter_module", "event_rate")
_BOUNDED_BIASES = ("bias_diff_off", "bias_diff_on", "bias_refr")  # by bias_diff and bias_fo


class IncompatibleSdkError(NoCameraError):
    """The SDK is there, but would garble events."""


def load_sdk() -> tuple[ModuleType, ModuleType]:
    """The modules `metavision_hal` and `metavision_sdk_core`, shown to work with this NumPy."""
    try:
        base, hal, core = map(
            importlib.import_module, ("metavision_sdk_base", "metavision_hal", "metavision_sdk_core")
        )
    except ImportError as error:
        raise NoCameraError(f"The Metavision SDK cannot be imported ({error}). {INSTALL}.") from error
    # Bindings made with an older pybind11 hand NumPy 2 arrays whose events all lie at one address.
    if base.EventCD.itemsize != 16 or base.EventCDBuffer(2).numpy().strides != (16,):
        raise IncompatibleSdkError(
            f"This Metavision SDK garbles events under NumPy {np.__version__}. {INSTALL}."
        )
    return hal, core


class _SdkDecoder:
    """For files, and for cameras whose words we cannot have."""

    def __init__(self, device: Any, core: ModuleType) -> None:
        self._decoder = device.get_i_events_stream_decoder()
        events: list[np.ndarray] = []
        triggers: list[np.ndarray] = []
        self._events, self._triggers = events, triggers
        # The decoder calls back for every 320 events; this gathers them in C++ until it is flushed.
        self._batcher = core.SharedCdEventsBufferProducer(
            lambda _, batch: events.append(batch), event_count=0, time_slice_us=0, buffers_pool_size=4
        )
        device.get_i_event_cd_decoder().add_event_buffer_native_callback(
            self._batcher.get_process_events_callback()
        )
        if (trigger_decoder := device.get_i_event_ext_trigger_decoder()) is not None:
            trigger_decoder.add_event_buffer_callback(lambda view: triggers.append(view.copy()))

    def decode(self, buffer: Any) -> Chunk:
        self._decoder.decode(buffer)
        self._batcher.flush()
        events = Events.concatenate(
            [Events(e["t"].copy(), e["x"].copy(), e["y"].copy(), e["p"] != 0) for e in self._events]
        )
        triggers = Triggers.concatenate(
            [Triggers(e["t"].copy(), e["p"] != 0, e["id"].astype(np.uint8)) for e in self._triggers]
        )
        self._events.clear()
        self._triggers.clear()
        return Chunk(events, triggers)


class MetavisionLink:
    """The HAL's polling loop, which is the same for a camera and for a RAW file."""

    overflows = 0  # the SDK's queue has no bound
    masked = 0
    biases: BiasControl | None = None

    def __init__(self, device: Any, core: ModuleType, words: bool = True) -> None:
        """With `words`, it gives the camera's own words where that is possible."""
        self._device = device  # its facilities do not keep it alive
        self.serial = device.get_i_hw_identification().get_serial()
        self.width, self.height = device.get_i_geometry().get_width(), device.get_i_geometry().get_height()
        self._stream = device.get_i_events_stream()
        self._log = WordLog.attach(self._stream) if words else None
        self._decoder = None if self._log else _SdkDecoder(device, core)
        self.encoding = self._log.encoding if self._log else None
        self._started = self.drained = False

    def poll(self) -> bytes | Chunk | None:
        if not self._started:
            self._stream.start()
            self._started = True
        state = self._stream.poll_buffer()
        self.drained = state == 0
        if state < 0:
            self._stream.stop_log_raw_data()  # which writes out the last small buffers
            return (self._log and self._log.take()) or None
        if state == 0:
            time.sleep(_POLL_S)
            return NOTHING
        buffer = self._stream.get_latest_raw_data()
        if self._decoder is not None:
            return self._decoder.decode(buffer)
        assert self._log is not None
        return self._log.take()

    def discard(self) -> None:
        while self._started and self._stream.poll_buffer() > 0:
            self._stream.get_latest_raw_data()

    def close(self) -> None:
        log = self._log
        try:
            if self._started:
                self._stream.stop()
        finally:
            self._started = False
            # The only way to release a camera.
            self._stream = self._decoder = self._device = self._log = self.biases = None
            if log is not None:
                log.close()


class _Biases:
    def __init__(self, facility: Any, sensor: str) -> None:
        self._facility, self.sensor = facility, sensor
        infos = {name: facility.get_bias_info(name) for name in facility.get_all_biases()}
        self._fixed = {name for name, info in infos.items() if not info.is_modifiable()}
        self.ranges = {
            name: BiasRange(tuple(info.get_bias_allowed_range()), tuple(info.get_bias_recommended_range()))
            for name, info in infos.items()
        }

    def get(self) -> dict[str, int]:
        return {n: value for n, value in self._facility.get_all_biases().items() if n not in self._fixed}

    def set(self, biases: Biases) -> None:
        biases.check(self.ranges, self.sensor)
        before = self.get()
        changes = {name: value for name, value in biases.values.items() if before.get(name, value) != value}
        if refused := self._set_each(changes):
            self._set_each({name: before[name] for name in changes if name not in refused})
            raise EslError(
                f"{biases.path}: the {self.sensor} refuses {', '.join(refused)} beside the other biases. "
                "Move the thresholds further from bias_diff, or raise bias_refr."
            )
        if unusual := Biases(biases.path, changes).unusual(self.ranges):
            message = f"{biases.path}: {'; '.join(unusual)}. The {self.sensor} takes it, but may misbehave."
            warnings.warn(message, EslWarning, stacklevel=2)

    def _set_each(self, values: dict[str, int]) -> list[str]:
        """The names that are refused. Some biases are bounded by others, which therefore go first."""
        waiting = sorted(values, key=lambda name: (name in _BOUNDED_BIASES, name))
        return [name for name in waiting if not self._facility.set(name, values[name])]


def list_cameras() -> list[str]:
    """Each as "integrator:plugin:serial". The SDK's `list` would let plugins search the network too."""
    return list(load_sdk()[0].DeviceDiscovery.list_local())


def connect(settings: CameraSettings) -> MetavisionLink:
    hal, core = load_sdk()
    name = _full_name(settings.serial)
    device = _open(hal, name, any_biases=settings.tune is not None)
    if settings.tune is None and settings.biases is not None and _is_unusual(device, settings.biases):
        del device  # the SDK leaves its recommended ranges only if told so on opening
        device = _open(hal, name, any_biases=True)
    biases = _configure(hal, device, settings)
    masked = _mask(device, settings.hot_pixels) if settings.hot_pixels else 0
    link = MetavisionLink(device, core)
    link.biases, link.masked = biases, masked
    return link


def read_raw_file(path: Path, words: bool = False) -> tuple[Iterator[Chunk], int, int]:
    """A RAW file's chunks, and its width and height. With `words`, we decode what the SDK reads."""
    hal, core = load_sdk()
    config = hal.RawFileConfig()
    config.do_time_shifting, config.n_events_to_read = False, _EVENTS_PER_FILE_BUFFER
    if hasattr(config, "build_index"):  # before 5.1, the SDK always writes an index beside the file
        config.build_index = False
    try:
        link = MetavisionLink(hal.DeviceDiscovery.open_raw_file(str(path), config), core, words)
    except RuntimeError as error:
        cause = " ".join(str(error).replace("---", "").split())
        raise EslError(f"The Metavision SDK cannot open {path}: {cause} Leave --driver out.") from error

    def chunks() -> Iterator[Chunk]:
        decoder = DECODERS[link.encoding or "evt2"]()
        try:
            while (data := link.poll()) is not None:
                chunk = data if isinstance(data, Chunk) else decoder.decode(data)
                if chunk is not NOTHING:
                    yield on_sensor(chunk, link.width, link.height)
        finally:
            link.close()

    return chunks(), link.width, link.height


def _full_name(serial: str | None) -> str:
    """Given a bare serial, the SDK would ask plugins for network cameras too. A full name asks one plugin."""
    if not serial or serial.count(":") == 2:
        return serial or ""
    found = list_cameras()
    for name in found:
        if name == serial or name.endswith(f":{serial}"):
            return name
    raise NoCameraError(f"It finds {', '.join(found) or 'no camera'}.")


def _open(hal: ModuleType, name: str, any_biases: bool) -> Any:
    config = hal.DeviceConfig()
    config.enable_biases_range_check_bypass(any_biases)
    device = hal.DeviceDiscovery.open(name, config)
    if device is None:
        raise NoCameraError(f"It finds {', '.join(list_cameras()) or 'no camera'}.")
    return device


def _sensor(device: Any) -> str:
    return f"{device.get_i_hw_identification().get_sensor_info().name} sensor"


def _is_unusual(device: Any, biases: Biases) -> bool:
    control = _Biases(_facility(device, "ll_biases", "--biases"), _sensor(device))
    biases.check(control.ranges, control.sensor)
    return bool(biases.unusual(control.ranges))


def _configure(hal: ModuleType, device: Any, settings: CameraSettings) -> BiasControl | None:
    sensor, biases = _sensor(device), None
    settings.check_sensor(device.get_i_geometry().get_width(), device.get_i_geometry().get_height())
    if settings.biases or settings.tune:
        biases = _Biases(_facility(device, "ll_biases", "--tune" if settings.tune else "--biases"), sensor)
        if settings.biases:
            biases.set(settings.biases)
    # They would take a 60 Hz laser for flicker, drop events at its peak rate, or drop each first event.
    for name in _FILTERS:
        if (module := getattr(device, f"get_i_{name}")()) is not None:
            module.enable(False)
    if settings.roi is not None:
        roi = _facility(device, "roi", "--roi")
        roi.set_mode(hal.I_ROI.Mode.ROI)
        if not (roi.set_window(hal.I_ROI.Window(*settings.roi)) and roi.enable(True)):
            raise EslError(f"The {sensor} refuses the region {settings.roi}. Change --roi or leave it out.")
    if settings.trigger:
        trigger, main = _facility(device, "trigger_in", "--trigger"), hal.I_TriggerIn.Channel.MAIN
        if not (trigger.enable(main) and trigger.is_enabled(main)):
            raise EslError("The camera's trigger input stays off. Leave --trigger out: sync needs none.")
    return biases


def _mask(device: Any, hot: HotPixels) -> int:
    """How many pixels the sensor silences itself: an IMX636 has room for 64, and a Gen3.1 for none."""
    facility = device.get_i_digital_event_mask()
    slots = [] if facility is None else facility.get_pixel_masks()
    taken = [
        slot.set_mask(x, y, True) for slot, x, y in zip(slots, hot.x.tolist(), hot.y.tolist(), strict=False)
    ]
    return len(taken) if all(taken) else 0


def _facility(device: Any, name: str, flag: str) -> Any:
    facility = getattr(device, f"get_i_{name}")()
    if facility is None:
        raise EslError(f"This camera does not support {flag}. Leave it out.")
    return facility

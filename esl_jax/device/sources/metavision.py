"""Prophesee cameras through the HAL of the Metavision SDK or OpenEB, 4.6 or later."""

import importlib
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from esl_jax.device.sources.base import NOTHING
from esl_jax.device.sources.biases import Biases
from esl_jax.device.sources.link import CameraSettings, NoCameraError
from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events, Triggers

INSTALL = (
    "It is not on PyPI: build OpenEB (github.com/prophesee-ai/openeb) for this Python with pybind11 2.12 or "
    "later, and source its setup_env.sh"
)
_POLL_S = 0.0005  # the bindings hold the GIL, so waiting inside them would stall the solver
_EVENTS_PER_FILE_BUFFER = 32768  # as in a camera's USB buffer, so that no decode holds the GIL for long
_FILTERS = ("erc_module", "antiflicker_module", "event_trail_filter_module", "event_rate")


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


class MetavisionLink:
    """The HAL's polling loop, which is the same for a camera and for a RAW file."""

    overflows = 0  # the SDK's queue has no bound

    def __init__(self, device: Any, core: ModuleType) -> None:
        self._device = device  # its facilities do not keep it alive
        self.serial = device.get_i_hw_identification().get_serial()
        self.width, self.height = device.get_i_geometry().get_width(), device.get_i_geometry().get_height()
        self._stream, self._decoder = device.get_i_events_stream(), device.get_i_events_stream_decoder()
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
        self._started = self.drained = False

    def poll(self) -> Chunk | None:
        if not self._started:
            self._stream.start()
            self._started = True
        state = self._stream.poll_buffer()
        self.drained = state == 0
        if state < 0:
            return None
        if state == 0:
            time.sleep(_POLL_S)
            return NOTHING
        self._decoder.decode(self._stream.get_latest_raw_data())
        self._batcher.flush()
        events = Events.concatenate(
            [Events(e["t"].copy(), e["x"].copy(), e["y"].copy(), e["p"] != 0) for e in self._events]
        )
        triggers = Triggers.concatenate(
            [Triggers(e["t"].copy(), e["p"] != 0, e["id"].astype(np.uint8)) for e in self._triggers]
        )
        self._events.clear()
        self._triggers.clear()
        on_sensor = (events.x < self.width) & (events.y < self.height)  # EVT2 is decoded unchecked
        return Chunk(events if on_sensor.all() else events[on_sensor], triggers)

    def close(self) -> None:
        try:
            if self._started:
                self._stream.stop()
        finally:
            self._started = False
            self._stream = self._decoder = self._device = None  # the only way to release a camera


def connect(settings: CameraSettings) -> MetavisionLink:
    hal, core = load_sdk()
    device = hal.DeviceDiscovery.open(settings.serial or "")
    if device is None:
        found = hal.DeviceDiscovery.list()
        raise NoCameraError(f"It finds {', '.join(found) or 'no camera'}.")
    configure(hal, device, settings)
    return MetavisionLink(device, core)


def read_raw_file(path: Path) -> tuple[Iterator[Chunk], int, int]:
    """A RAW file's chunks through the calls that a camera takes, and its width and height."""
    hal, core = load_sdk()
    config = hal.RawFileConfig()
    config.do_time_shifting = config.build_index = False
    config.n_events_to_read = _EVENTS_PER_FILE_BUFFER
    try:
        link = MetavisionLink(hal.DeviceDiscovery.open_raw_file(str(path), config), core)
    except RuntimeError as error:
        cause = " ".join(str(error).replace("---", "").split())
        raise EslError(f"The Metavision SDK cannot open {path}: {cause} Leave --driver out.") from error

    def chunks() -> Iterator[Chunk]:
        try:
            while (chunk := link.poll()) is not None:
                if chunk is not NOTHING:
                    yield chunk
        finally:
            link.close()

    return chunks(), link.width, link.height


def configure(hal: ModuleType, device: Any, settings: CameraSettings) -> None:
    sensor = f"{device.get_i_hw_identification().get_sensor_info().name} sensor"
    settings.check_roi(device.get_i_geometry().get_width(), device.get_i_geometry().get_height())
    if settings.biases is not None:
        _set_biases(_facility(device, "ll_biases", "--biases"), settings.biases, sensor)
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


def _facility(device: Any, name: str, flag: str) -> Any:
    facility = getattr(device, f"get_i_{name}")()
    if facility is None:
        raise EslError(f"This camera does not support {flag}. Leave it out.")
    return facility


def _set_biases(facility: Any, biases: Biases, sensor: str) -> None:
    infos = {name: facility.get_bias_info(name) for name in facility.get_all_biases()}
    biases.check({name: tuple(info.get_bias_range()) for name, info in infos.items()}, sensor)
    # Gen3.1 bounds some biases by others, so one that is refused may pass once the rest are set.
    waiting = sorted(name for name in biases.values if infos[name].is_modifiable())
    while waiting:
        refused = [name for name in waiting if not facility.set(name, biases.values[name])]
        if refused == waiting:
            raise EslError(
                f"{biases.path}: the {sensor} refuses {', '.join(refused)} beside the other biases. "
                "Move the thresholds further from bias_diff, or raise bias_refr."
            )
        waiting = refused

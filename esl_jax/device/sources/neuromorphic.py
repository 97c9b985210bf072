"""Cameras through `neuromorphic-drivers`, which pip installs without any SDK."""

import dataclasses
from types import ModuleType
from typing import Any

import numpy as np

from esl_jax.device.sources.base import NOTHING
from esl_jax.device.sources.link import CameraSettings, NoCameraError
from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events, Triggers

_TIMEOUT_S = 0.02  # it waits without the GIL, and returns as soon as there is data


class NeuromorphicLink:
    def __init__(self, device: Any, trigger: bool) -> None:
        self._device, self._trigger, self._started = device, trigger, False
        self.serial = device.serial()
        self.width, self.height = device.properties().width, device.properties().height
        self.overflows, self.drained = 0, False

    def poll(self) -> Chunk | None:
        if not self._started:  # the camera has streamed since it was opened
            self._device.clear_backlog(0)
            self._started = True
        status, packet = next(self._device)
        self.drained = status.ring is None or status.ring.backlog == 0
        if packet is None:
            return NOTHING
        if packet.polarity_events_overflow_indices is not None:
            self.overflows += len(packet.polarity_events_overflow_indices)
        events, triggers = Events.empty(), Triggers.empty()
        if (e := packet.polarity_events) is not None:
            events = Events(e["t"].astype(np.int64), e["x"].copy(), e["y"].copy(), e["on"].copy())
        if self._trigger and (e := packet.trigger_events) is not None:
            rising = e["rising"].copy() if "rising" in e.dtype.names else e["polarity"] != 0
            triggers = Triggers(e["t"].astype(np.int64), rising, e["id"].astype(np.uint8))
        return Chunk(events, triggers)

    def close(self) -> None:
        self._device.close()


def load_driver() -> ModuleType:
    try:
        return require("neuromorphic_drivers", "camera", "This driver")
    except EslError as error:
        raise NoCameraError(str(error)) from error


def connect(settings: CameraSettings) -> NeuromorphicLink:
    driver = load_driver()
    device = driver.open(serial=settings.serial, iterator_timeout=_TIMEOUT_S)
    try:
        if settings.biases or settings.roi:
            device.update_configuration(_configuration(driver, device, settings))
        return NeuromorphicLink(device, settings.trigger)
    except BaseException:
        device.close()
        raise


def _configuration(driver: ModuleType, device: Any, settings: CameraSettings) -> Any:
    """The user's settings over the model's defaults: rate limiter off, trigger input on."""
    name, size = device.name().value, device.properties()
    model = getattr(driver, device.name().name.lower())
    configuration = model.Configuration()
    if settings.biases is not None:
        bounds = dataclasses.asdict(device.biases_bounds())
        settings.biases.check({f"bias_{n}": (b["minimum"], b["maximum"]) for n, b in bounds.items()}, name)
        for bias, value in settings.biases.values.items():
            setattr(configuration.biases, bias.removeprefix("bias_"), value)
    if settings.roi is not None:
        settings.check_roi(size.width, size.height)
        if not hasattr(model, "RowColumnMask"):
            raise EslError(f"This driver cannot set a region on the {name}. Leave --roi out.")
        mask = model.RowColumnMask(set=True)
        x, y, columns, rows = settings.roi
        mask.clear_rectangle(x, size.height - y - rows, columns, rows)  # its rows count from the bottom
        configuration.x_mask, configuration.y_mask = mask.x_mask(), mask.y_mask()
    return configuration

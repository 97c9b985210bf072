"""A live camera behind either driver, which outlasts being unplugged."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable

from esl_jax.device.sources import metavision, neuromorphic
from esl_jax.device.sources.base import NOTHING, Source, shifted
from esl_jax.device.sources.link import CameraSettings, Link, NoCameraError
from esl_jax.device.sync.faults.strays import recent_us
from esl_jax.errors import EslWarning
from esl_jax.events import Chunk

_RETRY_S = 1.0
_CLOCK_DRIFT = 200e-6  # the most by which the camera's clock may lose on the host's
_SLOWEST_DELIVERY_S = 0.5  # above the time-out of a USB transfer
_SURE_GAIN_S = 0.001  # a delivery that seems quicker by more may be stray timestamps


class Camera(Source):
    """It never ends. A camera that comes back gets the same settings, and its timestamps run on."""

    def __init__(self, settings: CameraSettings, driver: str | None = None) -> None:
        link, self._driver = _connect(settings, driver)
        self.name, self.width, self.height = f"camera {link.serial}", link.width, link.height
        self._link: Link | None = link
        self._settings = dataclasses.replace(settings, serial=link.serial)
        self._shift_us: int | None = 0  # None until a new connection's first event
        self._origin_s = math.inf  # the host's time at timestamp 0
        self._heard_s = self._retry_s = time.monotonic()
        self._drained_s = self._claimed_s = -math.inf
        self._closed = False

    def host_time(self, t_us: float) -> float:
        """The quickest delivery seen counts as instant, since the host cannot see the cable's own delay."""
        return self._origin_s + t_us * 1e-6

    def read(self) -> Chunk | None:
        if self._closed:
            return None
        if self._link is None:
            self._reconnect()
            return NOTHING
        overflows, asked_s = self._link.overflows, time.monotonic()
        try:
            chunk = self._link.poll()
        except RuntimeError:
            chunk = None
        if chunk is None:
            self._disconnect()
            warnings.warn(f"The {self.name} is gone. Waiting for it to come back.", EslWarning, stacklevel=2)
            return NOTHING
        if self._link.overflows > overflows:
            self.restarts += 1
            message = f"The {self.name} lost events. Lower its rate with --roi or --biases."
            warnings.warn(message, EslWarning, stacklevel=2)
        if len(chunk.events):
            self._follow_clock(recent_us(chunk.events.t_us))
        if self._link.drained:
            self._drained_s = asked_s
        return NOTHING if self._shift_us is None else shifted(chunk, self._shift_us)

    def close(self) -> None:
        self._closed = True
        self._disconnect()

    def _follow_clock(self, t_us: int) -> None:
        now_s = time.monotonic()
        if self._shift_us is None:
            self._shift_us = round((now_s - self._origin_s) * 1e6) - t_us if self._origin_s < math.inf else 0
        drifted_s = self._origin_s + _CLOCK_DRIFT * (now_s - self._heard_s)
        t_s = (t_us + self._shift_us) * 1e-6
        if drifted_s + t_s < self._drained_s - _SLOWEST_DELIVERY_S:
            drifted_s = math.inf  # nothing so old was waiting: the clock has jumped, and this is no backlog
        origin_s, claimed_s, self._claimed_s = now_s - t_s, self._claimed_s, now_s - t_s
        if origin_s < drifted_s - _SURE_GAIN_S and drifted_s < math.inf:
            origin_s = max(origin_s, claimed_s)  # so two chunks in a row must show it
        self._origin_s, self._heard_s = min(drifted_s, origin_s), now_s

    def _disconnect(self) -> None:
        link, self._link, self.connected = self._link, None, False
        self._retry_s = time.monotonic() + _RETRY_S
        if link is not None:
            with contextlib.suppress(RuntimeError):
                link.close()

    def _reconnect(self) -> None:
        time.sleep(0.02)
        if time.monotonic() < self._retry_s:
            return
        try:
            self._link, _ = _connect(self._settings, self._driver)
        except NoCameraError:
            self._retry_s = time.monotonic() + _RETRY_S
            return
        self.connected, self._shift_us = True, None
        self.restarts += 1


def _connect(settings: CameraSettings, driver: str | None) -> tuple[Link, str]:
    drivers: dict[str, Callable[[CameraSettings], Link]] = {
        "metavision": metavision.connect,
        "neuromorphic": neuromorphic.connect,
    }
    reasons = []
    for name in [driver] if driver else drivers:
        try:
            return drivers[name](settings), name
        except (NoCameraError, RuntimeError) as error:  # both drivers raise the latter for USB faults
            reasons.append(f"\n  {name}: {error}")
    which = f"with the serial {settings.serial!r} " if settings.serial else ""
    raise NoCameraError(
        f"No camera {which}can be opened. Check the cable, and run `esl doctor`.{''.join(reasons)}"
    )

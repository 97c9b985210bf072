"""A live camera behind either driver, which outlasts being unplugged."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable

from esl_jax import _compiled
from esl_jax.device.sources import metavision, neuromorphic, usb
from esl_jax.device.sources.base import NOTHING, Source, on_sensor, shifted
from esl_jax.device.sources.hot_pixels import PixelFilter
from esl_jax.device.sources.link import DECODERS, CameraSettings, Link, NoCameraError
from esl_jax.device.sources.tuning import Tuner
from esl_jax.device.sync.faults.strays import recent_us
from esl_jax.device.terminal import StatusLine
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk

Connect = Callable[[CameraSettings], Link]
_RETRY_S = 1.0
_CLOCK_DRIFT = 200e-6  # the most by which the camera's clock may lose on the host's
_SLOWEST_DELIVERY_S = 0.5  # above the time-out of a USB transfer
_SURE_GAIN_S = 0.001  # a delivery that seems quicker by more may be stray timestamps


class Camera(Source):
    """It never ends. A camera that comes back gets the same settings, and its timestamps run on."""

    def __init__(
        self, settings: CameraSettings, driver: str | None = None, connect: Connect | None = None
    ) -> None:
        """`connect` takes the place of the drivers, and raises NoCameraError as they do."""
        _compiled.enable()
        link, self._connect = (connect(settings), connect) if connect else _connect(settings, driver)
        self.name, self.width, self.height = f"camera {link.serial}", link.width, link.height
        self._settings = dataclasses.replace(settings, serial=settings.serial or link.serial)
        self._skip_us: float | None = None  # on the link's clock
        self._adopt(link)
        self._tuner = None
        if settings.tune is not None and link.biases is not None:
            try:
                self._tuner = Tuner(settings.tune, link.biases, (self.width, self.height), StatusLine().say)
            except EslError:
                self._disconnect()
                raise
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
            self._tune(self._link)
            chunk = self._poll(self._link)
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
            if self._tuner is not None:
                self._tuner.observe(chunk.events)
        if self._link.drained:
            self._drained_s = asked_s
        return NOTHING if self._shift_us is None else shifted(chunk, self._shift_us)

    def skip_until(self, t_us: float) -> None:
        self._skip_us = t_us - (self._shift_us or 0)
        if self._tuner is not None:
            self._tuner.restart()

    def close(self) -> None:
        self._closed = True
        self._disconnect()

    def _adopt(self, link: Link) -> None:
        self._link: Link | None = link
        self._skip_us = None
        self.encoding, hot = link.encoding, self._settings.hot_pixels
        self._decoder = DECODERS[link.encoding]() if link.encoding else None
        unmasked = hot is not None and link.masked < len(hot.x)
        self._filter = PixelFilter(hot, self.width, self.height, link.masked) if hot and unmasked else None

    def _tune(self, link: Link) -> None:
        if self._tuner and link.biases and (biases := self._tuner.follow(link.biases)):
            self._settings = dataclasses.replace(self._settings, biases=biases)

    def _poll(self, link: Link) -> Chunk | None:
        if self._skip_us is not None and self._decoder is None:
            link.discard()
            self._skip_us = None
        data = link.poll()
        if isinstance(data, bytes):
            data = self._decoded(data)
        if link.drained:
            self._skip_us = None
        if data is None or data is NOTHING:
            return data
        chunk = on_sensor(data if self._settings.trigger else Chunk(data.events), self.width, self.height)
        return self._filter(chunk) if self._filter else chunk

    def _decoded(self, words: bytes) -> Chunk:
        assert self._decoder is not None
        if self.on_words is not None and words:
            self.on_words(words)
        if self._skip_us is not None and (words := self._decoder.skip(words, self._skip_us)):
            self._skip_us = None
        return self._decoder.decode(words) if words else NOTHING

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
            self._adopt(self._connect(self._settings))
        except (NoCameraError, RuntimeError):
            self._retry_s = time.monotonic() + _RETRY_S
            return
        self.connected, self._shift_us = True, None
        self.restarts += 1


def _connect(settings: CameraSettings, driver: str | None) -> tuple[Link, Connect]:
    drivers: dict[str, Connect] = {
        "metavision": metavision.connect,
        "neuromorphic": neuromorphic.connect,
    }
    reasons = []
    if settings.address and driver == "metavision":
        raise EslError("Only the driver neuromorphic opens a camera by its address. Leave --driver out.")
    for name in [driver] if driver else ["neuromorphic"] if settings.address else drivers:
        try:
            return drivers[name](settings), drivers[name]
        except (NoCameraError, RuntimeError) as error:  # both drivers raise the latter for USB faults
            reasons.append(f"\n  {name}: {error}")
    which = f"with the serial {settings.serial!r} " if settings.serial else ""
    raise NoCameraError(f"No camera {which}can be opened. {_remedy(settings)}{''.join(reasons)}")


def _remedy(settings: CameraSettings) -> str:
    if settings.address:
        return "Check that it is powered, and on this machine's network."
    cameras = usb.find_cameras()
    if obstacles := [camera.obstacle for camera in cameras if camera.obstacle]:
        return " ".join(obstacles)
    if cameras:
        return f"A {cameras[0].name} is plugged in: close other programs that use it, and run `esl doctor`."
    return "Check the cable, and run `esl doctor`."

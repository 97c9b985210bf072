"""What a camera's driver takes and gives."""

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from esl_jax.device.sources.biases import Biases, BiasRange
from esl_jax.device.sources.hot_pixels import HotPixels
from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.events.prophesee.evt2 import Evt2Decoder, Evt21Decoder
from esl_jax.formats.events.prophesee.evt3 import Evt3Decoder
from esl_jax.formats.events.prophesee.words import WordDecoder

DECODERS: dict[str, Callable[[], WordDecoder]] = {
    "evt2": Evt2Decoder,
    "evt21": Evt21Decoder,
    "evt3": Evt3Decoder,
}


class NoCameraError(EslError):
    """This driver is absent or reaches no camera; another may."""


@dataclass(frozen=True)
class CameraSettings:
    serial: str | None = None  # or the IPv4 address of a network camera
    biases: Biases | None = None
    roi: tuple[int, int, int, int] | None = None
    trigger: bool = False
    hot_pixels: HotPixels | None = None
    tune: Path | None = None  # a bias file to follow

    @property
    def address(self) -> str | None:
        try:
            return str(ipaddress.IPv4Address(self.serial or ""))
        except ValueError:
            return None

    def check_sensor(self, width: int, height: int) -> None:
        if self.hot_pixels is not None:
            self.hot_pixels.check(width, height)
        if self.roi is not None:
            x, y, columns, rows = self.roi
            if not (0 <= x < x + columns <= width and 0 <= y < y + rows <= height):
                raise EslError(
                    f"The region {self.roi} does not lie on the {width}x{height} sensor. "
                    "Give --roi X Y WIDTH HEIGHT in pixels."
                )


class BiasControl(Protocol):
    """A camera's biases, by their names in a .bias file."""

    sensor: str  # for messages
    ranges: dict[str, BiasRange]

    def get(self) -> dict[str, int]: ...

    def set(self, biases: Biases) -> None:
        """Set all of them, or raise EslError and set none."""


class Link(Protocol):
    """One connection to a camera, set up and ready to start."""

    serial: str
    width: int
    height: int
    encoding: str | None  # of the camera's words, as `RawWriter` names it; None if the driver decodes them
    masked: int  # how many of the hot pixels, from the first on, the sensor itself silences
    overflows: int  # how often the driver lost events
    drained: bool  # nothing more was waiting at the last poll

    @property
    def biases(self) -> BiasControl | None:
        """None unless the settings hold biases or ask for tuning."""

    def poll(self) -> bytes | Chunk | None:
        """What has arrived, without a long wait. None or a RuntimeError means that the camera is gone."""

    def discard(self) -> None:
        """Drop all that waits, without decoding it. Only for a link without an `encoding`."""

    def close(self) -> None: ...

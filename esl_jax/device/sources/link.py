"""What a camera's driver takes and gives."""

from dataclasses import dataclass
from typing import Protocol

from esl_jax.device.sources.biases import Biases
from esl_jax.errors import EslError
from esl_jax.events import Chunk


class NoCameraError(EslError):
    """This driver is absent or reaches no camera; another may."""


@dataclass(frozen=True)
class CameraSettings:
    serial: str | None = None
    biases: Biases | None = None
    roi: tuple[int, int, int, int] | None = None
    trigger: bool = False

    def check_roi(self, width: int, height: int) -> None:
        if self.roi is not None:
            x, y, columns, rows = self.roi
            if not (0 <= x < x + columns <= width and 0 <= y < y + rows <= height):
                raise EslError(
                    f"The region {self.roi} does not lie on the {width}x{height} sensor. "
                    "Give --roi X Y WIDTH HEIGHT in pixels."
                )


class Link(Protocol):
    """One connection to a camera, set up and ready to start."""

    serial: str
    width: int
    height: int
    overflows: int  # how often the driver lost events
    drained: bool  # nothing more was waiting at the last poll

    def poll(self) -> Chunk | None:
        """What has arrived, without a long wait. None or a RuntimeError means that the camera is gone."""

    def close(self) -> None: ...

"""Events on the host: what readers, cameras and the simulator give, and what sync takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

PHASE_MARGIN = 0.03  # of the sweep: jitter and second firings carry events this far past its ends


@dataclass(frozen=True)
class Events:
    """Brightness changes in the order of their arrival, which is nearly but not always time order."""

    t_us: NDArray[np.int64]  # (n,)
    x: NDArray[np.uint16]  # (n,) column
    y: NDArray[np.uint16]  # (n,) row
    on: NDArray[np.bool_]  # (n,) True where the pixel got brighter

    def __len__(self) -> int:
        return len(self.t_us)

    def __getitem__(self, index: slice | NDArray[np.integer | np.bool_]) -> Self:
        return type(self)(self.t_us[index], self.x[index], self.y[index], self.on[index])

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0, np.uint16), np.empty(0, np.uint16), np.empty(0, bool))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) < 2:
            return parts[0] if parts else cls.empty()
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in ("t_us", "x", "y", "on")))


@dataclass(frozen=True)
class Triggers:
    """Edges on the camera's trigger inputs."""

    t_us: NDArray[np.int64]  # (n,)
    rising: NDArray[np.bool_]  # (n,)
    channel: NDArray[np.uint8]  # (n,)

    def __len__(self) -> int:
        return len(self.t_us)

    def __getitem__(self, index: slice | NDArray[np.integer | np.bool_]) -> Self:
        return type(self)(self.t_us[index], self.rising[index], self.channel[index])

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0, bool), np.empty(0, np.uint8))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) < 2:
            return parts[0] if parts else cls.empty()
        return cls(
            *(np.concatenate([getattr(p, name) for p in parts]) for name in ("t_us", "rising", "channel"))
        )


@dataclass(frozen=True)
class Chunk:
    """A stretch of a stream. Where one ends and the next begins carries no meaning."""

    events: Events
    triggers: Triggers = field(default_factory=Triggers.empty)


def fill_time_map(
    pixel: NDArray[np.integer], phase: NDArray[np.float32], time_map: NDArray[np.float32], keep: str = "first"
) -> None:
    """Write each pixel's "first" or "last" phase into a flat map, and NaN where there is no event."""
    time_map[:] = np.nan
    {"first": np.fmin, "last": np.fmax}[keep].at(time_map, pixel, phase)

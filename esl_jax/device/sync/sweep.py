"""One pass of the laser over the scene, cut out of the event stream."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esl_jax.device.sync import loops
from esl_jax.events import fill_time_map

_CACHE_LINE = 64  # bytes
_fill_time_map = loops.fill_time_map.replaces(fill_time_map)


@dataclass(frozen=True)
class Sweep:
    """The ON events of one sweep, in the order of their arrival."""

    number: int  # periods since the first sweep; dark periods are counted but give no Sweep
    start_us: float  # on the camera's clock
    sweep_us: float
    pixel: NDArray[np.int32]  # (n,) y * width + x
    phase: NDArray[np.float32]  # (n,) 0 at the start and 1 at the end; jitter carries some a little outside
    width: int
    height: int
    # How long before the spot's centre the pixels of the first lines fired. None if they were not seen.
    lead_us: float | None = None
    faults: tuple[str, ...] = ()  # what the stream lost or gained during this scan, as phrases for people

    @property
    def end_us(self) -> float:
        return self.start_us + self.sweep_us

    def time_map(self) -> NDArray[np.float32]:
        """The (height, width) phase of each pixel's first event, NaN for none."""
        time_map = _aligned(self.height * self.width, np.float32)
        _fill_time_map(self.pixel, self.phase, time_map)
        return time_map.reshape(self.height, self.width)

    def padded(self, capacity: int) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        """Pixel and phase, each (capacity,), for a solver of fixed shape. Pixel -1 is padding.

        Too many events are first reduced to each pixel's first, which loses nothing, and then thinned evenly.
        """
        pixel, phase = self.pixel, self.phase
        if len(pixel) > capacity:
            time_map = self.time_map().ravel()
            pixel = np.flatnonzero(~np.isnan(time_map)).astype(np.int32)
            if len(pixel) > capacity:
                pixel = pixel[np.arange(capacity) * len(pixel) // capacity]
            phase = time_map[pixel]
        return _padded(pixel, capacity, np.int32(-1)), _padded(phase, capacity, np.float32(0))


def _padded(values: NDArray[Any], capacity: int, fill: np.generic) -> NDArray[Any]:
    padded = _aligned(capacity, type(fill))
    padded[: len(values)], padded[len(values) :] = values, fill
    return padded


def _aligned(count: int, kind: type[np.generic]) -> NDArray[Any]:
    """It starts on a cache line, so that JAX takes it without a copy."""
    memory = np.empty(count + _CACHE_LINE, kind)
    return memory[-memory.ctypes.data % _CACHE_LINE // memory.itemsize :][:count]

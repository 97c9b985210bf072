"""Counts the packets that a bag lost, from the gaps in their numbers."""

import warnings
from collections import deque
from pathlib import Path

from esl_jax.errors import EslWarning

_LATEST = 16  # packets; one that comes later than this is taken for a driver that started again


class LostPackets:
    """Of one topic."""

    def __init__(self) -> None:
        self.lost = self.received = 0
        self._last: int | None = None
        self._awaited: deque[int] = deque(maxlen=_LATEST)

    def follows_gap(self, number: int | None) -> bool:
        """Count a packet, and tell whether some are missing just before it."""
        self.received += 1
        if number is None:
            return False
        if number in self._awaited and self._last is not None and self._last - number <= _LATEST:
            self._awaited.remove(number)
            self.lost -= 1
            return False
        missing = range(number if self._last is None else self._last + 1, number)
        if self._last is not None and number < self._last:
            self._awaited.clear()
        self._awaited.extend(missing[-_LATEST:])
        self._last = number
        self.lost += max(missing.stop - missing.start, 0)
        return missing.stop > missing.start

    def warn(self, path: Path, topic: str) -> None:
        if self.lost:
            warnings.warn(
                f"{path} lost {self.lost} of the {self.lost + self.received} packets on {topic}, by the "
                "gaps in their numbers. Scans at those times lack events. Record with longer queues, to a "
                "faster disk, or in the driver's own process.",
                EslWarning,
                stacklevel=2,
            )

"""A bounded queue between two threads that gives up its oldest item rather than wait."""

import collections
import threading
from typing import Generic, TypeVar

Item = TypeVar("Item")
_MOST_SPARES = 64


class Handoff(Generic[Item]):
    """With `lossless`, a full queue makes `put` wait instead."""

    def __init__(self, capacity: int, lossless: bool = False) -> None:
        self.dropped = 0
        self.closed = False
        self.lossless = lossless
        self._capacity = capacity
        self._items: collections.deque[tuple[Item, bool]] = collections.deque()
        self._changed, self._wanted = threading.Condition(), threading.Event()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item, spare: bool = False) -> None:
        """Spare items wait beyond the capacity, but only until it is full of others."""
        with self._changed:
            while self.lossless and len(self._items) >= self._capacity and not self.closed:
                self._changed.wait(0.1)
            if self.closed:
                return
            self._items.append((item, spare))
            self._wanted.clear()
            while (
                sum(not spare for _, spare in self._items) > self._capacity
                or len(self._items) > self._capacity + _MOST_SPARES
            ):
                self._items.popleft()
                self.dropped += 1
            self._changed.notify_all()

    def get(self) -> Item | None:
        """Wait for the oldest item. None once the queue is closed and empty."""
        with self._changed:
            if not self._items:
                self._wanted.set()
            self._changed.wait_for(lambda: self._items or self.closed)
            self._changed.notify_all()
            return self._items.popleft()[0] if self._items else None

    def wait_until_wanted(self, most_s: float) -> None:
        """Wait until the taker has dealt with all that was put, and asks for more."""
        self._wanted.wait(most_s)

    def close(self) -> None:
        """Items that are put from now on are ignored."""
        with self._changed:
            self.closed = True
            self._changed.notify_all()

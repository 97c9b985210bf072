"""What every live step does with a camera and a display: show a picture, and hear the events that answer."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from esl_jax.device.sources.base import Source
from esl_jax.events import Chunk

Result = TypeVar("Result")
WHITE = np.full((1, 1), 255, np.uint8)
_SILENCE_S = 0.25  # after a span's end with no event to prove it
_PATIENCE_S = 5.0  # the same for a source that waits for its reader, and may itself be slow


class EndedError(Exception):
    """The user pressed Esc, or the source has no more."""


class Screen(Protocol):
    """The part of `Display` that the steps use."""

    size: tuple[int, int]  # width, height

    def show(self, image: np.ndarray) -> None: ...

    def poll(self) -> bool: ...


@dataclass(frozen=True)
class Pace:
    """How long the steps listen, in seconds of the camera's clock."""

    settle_s: float = 0.2  # from showing an image until the projector surely draws it
    look_s: float = 0.3  # for each look at whether the board or the wall rests
    stripes_s: float = 0.1
    white_s: float = 1.0  # for a recording under white that is saved
    rests: bool = False  # nothing ever moves unasked, so one look is enough


@dataclass
class Listener:
    source: Source
    screen: Screen | None  # None: someone else drives the projector
    say: Callable[[str], None]
    pace: Pace = field(default_factory=Pace)
    move: Callable[[], None] = lambda: None  # asks for another pose; a person reads the messages instead
    said: str = field(default="", init=False)

    def show(self, image: np.ndarray) -> None:
        if self.screen:
            self.screen.show(image)

    def listen(self, seconds: float, after_s: float = 0.0) -> Iterator[Chunk]:
        """The events of `seconds` from `after_s` after now, by the camera's clock. Silence ends it too."""
        source, asked_s, start_us = self.source, time.monotonic(), None
        heard_s, silence_s = asked_s, _SILENCE_S if source.real_time else _PATIENCE_S
        while True:
            chunk = self._read()
            events, triggers = chunk.events, chunk.triggers
            if not len(events):
                if time.monotonic() > max(asked_s + after_s + seconds, heard_s) + silence_s:
                    return
                if start_us is None:
                    continue
            elif start_us is None:
                # Events may have queued up before this call.
                queued_s = asked_s - source.host_time(events.t_us[0]) if source.real_time else 0
                first_us, start_us = events.t_us[0], events.t_us[0] + (queued_s + after_s) * 1e6
            end_us = start_us + seconds * 1e6
            yield Chunk(
                events[(events.t_us >= start_us) & (events.t_us < end_us)],
                triggers[(triggers.t_us >= start_us) & (triggers.t_us < end_us)],
            )
            if len(events):
                heard_s = time.monotonic()
                if not first_us - 1e6 * _SILENCE_S < events.t_us[-1] < end_us:  # a restart turns time back
                    return

    def meanwhile(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Work while the camera is still read, or its driver's buffers would overflow."""
        if not self.source.real_time:
            return work(*arguments)
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(work, *arguments)
            while not result.done():
                self._read()
            return result.result()

    def tell(self, message: str) -> None:
        """Say it, unless it was the last thing said."""
        if message != self.said:
            self.say(message)
        self.said = message

    def _read(self) -> Chunk:
        if (self.screen and not self.screen.poll()) or (chunk := self.source.read()) is None:
            raise EndedError
        return chunk

"""The interface that cameras, recordings and the simulator share."""

import abc
from collections.abc import Callable, Iterator
from typing import Self

from esl_jax.events import Chunk, Events

NOTHING = Chunk(Events.empty())


class Source(abc.ABC):
    """Events as they happen. The stream starts at the first `read`, and one thread reads it."""

    name: str
    width: int
    height: int
    real_time = True  # False: the stream waits for its reader, so nothing is ever dropped
    connected = True  # False while a camera is unplugged
    restarts = 0  # how often the stream lost its continuity; sync must then lock afresh
    encoding: str | None = None  # of the camera's own words, where `on_words` can have them
    on_words: Callable[[bytes], None] | None = None  # called by `read` with all of them, also those skipped

    @abc.abstractmethod
    def read(self) -> Chunk | None:
        """What came since the last call, or None at the end. Never waits long: a chunk may be empty."""

    @abc.abstractmethod
    def host_time(self, t_us: float) -> float:
        """The `time.monotonic()` at which a recent timestamp happened.

        Args:
            t_us: microseconds on the camera's clock.
        """

    @abc.abstractmethod
    def close(self) -> None: ...

    def skip_until(self, t_us: float) -> None:  # noqa: B027 (a source need not be able to)
        """The reader has fallen behind: of the events that wait, leave out those before this time.

        It only saves the work of decoding them. A source may still give some, or leave out a few more.
        """

    def chunks(self) -> Iterator[Chunk]:
        while (chunk := self.read()) is not None:
            yield chunk

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def shifted(chunk: Chunk, by_us: int) -> Chunk:
    if by_us == 0:
        return chunk
    events, triggers = chunk.events, chunk.triggers
    return Chunk(
        Events(events.t_us + by_us, events.x, events.y, events.on),
        type(triggers)(triggers.t_us + by_us, triggers.rising, triggers.channel),
    )


def on_sensor(chunk: Chunk, width: int, height: int) -> Chunk:
    """Real sensors send a rare event from beyond their edge."""
    events = chunk.events
    if events.x.max(initial=0) < width and events.y.max(initial=0) < height:
        return chunk
    return Chunk(events[(events.x < width) & (events.y < height)], chunk.triggers)

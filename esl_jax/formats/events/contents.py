"""What the reader of each event format hands to `Recording`."""

import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Chunk, Events, Triggers

Reading = Iterator[tuple[Chunk, float]]  # each chunk, and the share of the file read with it


@dataclass(frozen=True)
class Contents:
    format: str
    size: tuple[int, int] | None  # (width, height), if the file states it
    read: Callable[[], Reading]  # starts from the beginning at each call
    details: dict[str, Any] = field(default_factory=dict)  # plain values; reading may add to them


@dataclass(frozen=True)
class Hints:
    """What the user says about a file that leaves it open."""

    topic: str | None = None
    columns: str | None = None
    time_unit: str | None = None


def warn_cut_short(path: Path, sign: str) -> None:
    warnings.warn(
        f"{path} is cut short: {sign}. Everything before the cut was read. "
        "If it is a copy or a download, fetch it again.",
        EslWarning,
        stacklevel=2,
    )


def choose_topic(path: Path, found: Collection[str], wanted: str | None) -> str:
    """The one camera of a file, or the one that the user names."""
    matches = [name for name in found if wanted is None or name.strip("/") == wanted.strip("/")]
    if len(matches) == 1:
        return matches[0]
    problem = "holds the events of several cameras" if wanted is None else f"has no events under {wanted!r}"
    raise EslError(f"{path} {problem}. Choose one with --topic: {', '.join(sorted(found)[:20])}.")


def with_triggers(reading: Reading, blocks: Iterator[Triggers]) -> Reading:
    """Deal triggers that are stored apart from the events into the chunks of their time."""
    waiting = Triggers.empty()
    for chunk, progress in reading:
        if not len(chunk.events):
            continue
        until_us = chunk.events.t_us[-1]
        while (not len(waiting) or waiting.t_us[-1] <= until_us) and (more := next(blocks, None)) is not None:
            waiting = Triggers.concatenate([waiting, more])
        due = waiting.t_us.searchsorted(until_us, "right")
        yield Chunk(chunk.events, waiting[:due]), progress
        waiting = waiting[due:]
    yield Chunk(Events.empty(), waiting), 1.0
    for more in blocks:
        yield Chunk(Events.empty(), more), 1.0

"""Writes Prophesee RAW as the events come, so that whatever stops it leaves a file that can be read."""

import contextlib
import os
from pathlib import Path
from typing import Self

from esl_jax.errors import EslError
from esl_jax.events import Chunk
from esl_jax.formats.atomic import refuse_existing
from esl_jax.formats.events.prophesee.raw import LENGTH_KEY, UNFINISHED
from esl_jax.formats.events.prophesee.raw_encoders import Evt2Encoder, Evt3Encoder, Evt21Encoder

_ENCODERS: dict[str, type[Evt2Encoder | Evt3Encoder]] = {
    "evt2": Evt2Encoder,
    "evt21": Evt21Encoder,
    "evt3": Evt3Encoder,
}
_LARGEST_SIDE = 2048  # coordinates have 11 bits
_LENGTH_DIGITS = 16


def check_raw_size(path: Path, width: int, height: int) -> None:
    if not (0 < width <= _LARGEST_SIDE and 0 < height <= _LARGEST_SIDE):
        raise EslError(
            f"{path} cannot hold a {width}x{height} sensor: RAW ends at {_LARGEST_SIDE} pixels a side. "
            "Use a smaller camera."
        )


class RawWriter:
    """A context manager. Each chunk is with the operating system by the time `write` returns.

    The header says "unfinished" until `close` puts the length there, so a cut file never looks whole.
    As from a camera, the first time is kept modulo the encoding's range; all differences of times are kept.
    """

    def __init__(
        self, path: str | Path, width: int, height: int, encoding: str = "evt2", overwrite: bool = False
    ) -> None:
        """Create the file and write its header.

        Args:
            path: the RAW file to write.
            width, height: the sensor's, in pixels.
            encoding: "evt2" or "evt3".
            overwrite: replace a file that exists, which is otherwise refused.
        """
        self.path, self._width, self._height = Path(path), width, height
        if encoding not in _ENCODERS:
            raise EslError(f"{path} cannot be written as {encoding!r}. Choose one of {', '.join(_ENCODERS)}.")
        check_raw_size(self.path, width, height)
        refuse_existing(self.path, overwrite)
        self._encoder = encoder = _ENCODERS[encoding]()
        order = ";endianness=little" if encoding == "evt21" else ""
        before_length = (
            f"% evt {encoder.version}\n% format {encoder.name}{order};height={height};width={width}\n"
            f"% geometry {width}x{height}\n% plugin_integrator_name Prophesee\n% {LENGTH_KEY} "
        )
        header = f"{before_length}{UNFINISHED:{_LENGTH_DIGITS}}\n% end\n".encode()
        self._length_at, self._header_bytes = len(before_length), len(header)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("wb" if overwrite else "xb", buffering=0)
        except OSError as error:
            raise EslError(
                f"{path} cannot be written: {error.strerror}. Choose a folder that you can write to."
            ) from error
        self._put(memoryview(header))

    def write(self, chunk: Chunk) -> None:
        """Add the next chunk's events and triggers."""
        events, triggers = chunk.events, chunk.triggers
        if not len(events) and not len(triggers):
            return
        if events.x.max(initial=0) >= self._width or events.y.max(initial=0) >= self._height:
            raise EslError(
                f"{self.path} is for a {self._width}x{self._height} sensor, but the events reach "
                f"x = {events.x.max()} and y = {events.y.max()}. Give the sensor's true size."
            )
        if triggers.channel.max(initial=0) >= self._encoder.channels:
            raise EslError(
                f"{self.path} cannot hold trigger channel {triggers.channel.max()}. "
                f"Number the channels below {self._encoder.channels}."
            )
        try:
            words = self._encoder.encode(chunk)
        except EslError as error:
            raise EslError(f"{self.path} ends here: {error}. Record the rest to a new file.") from error
        self._put(words.data.cast("B"))

    def write_words(self, words: bytes) -> None:
        """Add whole words that are in the file's encoding already. Do not mix it with `write`."""
        self._put(memoryview(words))

    def close(self) -> None:
        if self._file.closed:
            return
        with self._file, contextlib.suppress(OSError):  # failing here leaves it "unfinished", which is true
            length = self._file.tell() - self._header_bytes
            os.fsync(self._file.fileno())
            self._file.seek(self._length_at)
            self._file.write(f"{length:<{_LENGTH_DIGITS}}".encode())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _put(self, data: memoryview) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self._file.close()
            raise EslError(
                f"{self.path} cannot be written further: {error.strerror}. What it holds so far can be read. "
                "Free some space, or record to another disk."
            ) from error

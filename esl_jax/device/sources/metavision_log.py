"""A camera's own words from the Metavision SDK, whose Python bindings give them only to a file."""

import os
from pathlib import Path
from typing import Any, Self

from esl_jax.formats.events.prophesee.raw_header import read_header

_WORD_BYTES = {"evt2": 4, "evt21": 8, "evt3": 2}


class WordLog:
    """The SDK logs each buffer as it is taken, here to a file in memory that `take` empties again."""

    def __init__(self, descriptor: int, header_bytes: int, encoding: str) -> None:
        self.encoding = encoding
        self._descriptor, self._offset, self._partial_word = descriptor, header_bytes, b""

    @classmethod
    def attach(cls, stream: Any) -> Self | None:
        """None where the system has no such files, or the words are in an encoding that we do not read."""
        if not hasattr(os, "memfd_create"):
            return None
        descriptor = os.memfd_create("esl-camera")
        path = f"/proc/self/fd/{descriptor}"
        # The SDK holds the header back until words follow, so a first, empty log shows it.
        if stream.log_raw_data(path):
            stream.stop_log_raw_data()
            header = read_header(Path(path))
            encoding, *settings = header.fields.get("format", "").lower().split(";")
            little = "endianness=little" in settings or header.fields.get("endianness") == "little"
            if encoding in _WORD_BYTES and (encoding != "evt21" or little) and stream.log_raw_data(path):
                return cls(descriptor, header.length, encoding)
        os.close(descriptor)
        return None

    def take(self) -> bytes:
        """The whole words logged since the last call."""
        waiting = os.fstat(self._descriptor).st_size - self._offset
        if waiting <= 0:
            return b""
        data = self._partial_word + os.pread(self._descriptor, waiting, self._offset)
        self._offset += waiting
        os.ftruncate(
            self._descriptor, 0
        )  # the SDK writes on at its offset, after a hole that takes no memory
        whole = len(data) - len(data) % _WORD_BYTES[self.encoding]
        self._partial_word = data[whole:]
        return data[:whole]

    def close(self) -> None:
        os.close(self._descriptor)

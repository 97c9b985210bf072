"""Where a scan stream goes: a file, standard output or TCP clients. Each writes on its own thread."""

import contextlib
import io
import os
import socket
import stat
import sys
import threading
import time
from pathlib import Path
from typing import Any, Protocol

from esl_jax.device.handoff import Handoff
from esl_jax.errors import EslError
from esl_jax.formats.address import format_address, is_address, listen, parse_address
from esl_jax.formats.atomic import refuse_existing
from esl_jax.formats.results.stream import END, StreamEncoder, TimedScan

_SCANS_FOR_A_DISK = 60  # rides out a second's pause
_SCANS_FOR_A_READER = 4  # a slow one gets recent scans, not old ones
_MAX_CLIENTS = 16
_SYNC_S = 1.0
_PATIENCE_S = 2.0  # with a reader, when closing


class Sink(Protocol):
    name: str

    @property
    def dropped(self) -> int: ...

    def send(self, scan: TimedScan) -> None:
        """Raises EslError for a full disk, and BrokenPipeError once the reader of a pipe has left."""

    def close(self) -> None: ...


def check_target(target: str, overwrite: bool) -> None:
    """Call it before long work."""
    if is_address(target):
        parse_address(target)
    elif target != "-":
        path = Path(target)
        refuse_existing(path, overwrite or not path.is_file())  # a named pipe is not replaced
    elif sys.stdout.isatty():
        raise EslError("The scan stream is binary. Pipe it into a program, or give --out a file.")


def open_sink(
    target: str,
    intrinsics: dict[str, Any],
    overwrite: bool = False,
    lossless: bool = False,
    setup: dict[str, Any] | None = None,
) -> Sink:
    """A path, "-" or "tcp://HOST:PORT". With `lossless`, a file or a pipe is waited for."""
    check_target(target, overwrite)
    encoder = StreamEncoder(intrinsics, setup)
    if is_address(target):
        return _Server(target, encoder)
    if target == "-":
        return _Writer("Standard output", os.fdopen(os.dup(1), "wb", buffering=0), encoder, lossless)
    try:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        return _Writer(target, Path(target).open("wb", buffering=0), encoder, lossless)
    except OSError as error:
        raise EslError(f"{target} cannot be written: {error.strerror}. Choose another path.") from error


class _Writer:
    """One stream into one unbuffered file, which it owns."""

    def __init__(self, name: str, file: io.RawIOBase, encoder: StreamEncoder, lossless: bool = False) -> None:
        self.name, self._file = name, file
        self._on_disk = not isinstance(file, socket.SocketIO) and stat.S_ISREG(
            os.fstat(file.fileno()).st_mode
        )
        self.scans: Handoff[TimedScan] = Handoff(
            _SCANS_FOR_A_DISK if self._on_disk else _SCANS_FOR_A_READER, lossless
        )
        self._error: OSError | None = None
        self._written = 0
        self.thread = threading.Thread(target=self._run, args=(encoder,), name="stream", daemon=True)
        self.thread.start()

    @property
    def dropped(self) -> int:
        return self.scans.dropped

    def send(self, scan: TimedScan) -> None:
        if isinstance(self._error, BrokenPipeError):
            raise self._error
        self._raise_fault()
        self.scans.put(scan)

    def close(self) -> None:
        self.scans.close()
        self.thread.join(None if self._on_disk or self.scans.lossless else _PATIENCE_S)
        self._raise_fault()

    def _raise_fault(self) -> None:
        if self._error is not None and not isinstance(self._error, BrokenPipeError):
            raise EslError(
                f"{self.name} cannot be written: {self._error.strerror}. "
                f"It holds {self._written} whole scans. Free some space, or write to another disk."
            ) from self._error

    def _run(self, encoder: StreamEncoder) -> None:
        synced_s = time.monotonic()
        try:
            self._write(encoder.header)
            while (scan := self.scans.get()) is not None:
                self._write(encoder.encode(scan))
                self._written += 1
                if self._on_disk and time.monotonic() - synced_s > _SYNC_S:
                    os.fsync(self._file.fileno())
                    synced_s = time.monotonic()
            self._write(END)
            if self._on_disk:
                os.fsync(self._file.fileno())
        except OSError as error:
            self._error = error
        finally:
            self.scans.close()
            self._file.close()

    def _write(self, message: bytes) -> None:
        rest = memoryview(message)
        while rest:
            rest = rest[self._file.write(rest) or 0 :]


class _Server:
    """Each client gets a whole stream, from the moment at which it connects."""

    def __init__(self, address: str, encoder: StreamEncoder) -> None:
        self._listener, self._encoder = listen(address), encoder
        self._listener.setblocking(False)
        self.name = format_address("tcp", *self._listener.getsockname()[:2])
        self._clients: dict[_Writer, socket.socket] = {}
        self._dropped_before = 0

    @property
    def dropped(self) -> int:
        return self._dropped_before + sum(client.dropped for client in list(self._clients))

    def send(self, scan: TimedScan) -> None:
        for client in [client for client in self._clients if client.scans.closed]:
            self._dismiss(client)
        self._admit()
        for client in self._clients:
            client.scans.put(scan)

    def close(self) -> None:
        self._admit()
        self._listener.close()
        for client in self._clients:
            client.scans.close()
        deadline_s = time.monotonic() + _PATIENCE_S
        for client in list(self._clients):
            client.thread.join(max(deadline_s - time.monotonic(), 0))
            self._dismiss(client)

    def _admit(self) -> None:
        with contextlib.suppress(OSError):  # mostly: nobody else is waiting
            for _ in range(_MAX_CLIENTS):
                connection, _ = self._listener.accept()
                if len(self._clients) >= _MAX_CLIENTS:
                    connection.close()
                    continue
                connection.setblocking(True)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._clients[_Writer(self.name, connection.makefile("wb", 0), self._encoder)] = connection

    def _dismiss(self, client: _Writer) -> None:
        self._dropped_before += client.dropped
        with self._clients.pop(client) as connection, contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)  # also wakes a writer that is stuck

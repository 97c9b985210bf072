"""Feeds a viewer from a scan stream, saved or live."""

import itertools
import threading
import time
import warnings
from pathlib import Path

from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.address import is_address
from esl_jax.formats.results.stream import TimedScan, read_scans

_LONGEST_PAUSE_S = 1.0
_RETRY_S = 1.0


class Playback(threading.Thread):
    """A file loops at its true speed. A live stream shows its newest scan, and reconnects if it can."""

    def __init__(self, name: str) -> None:
        super().__init__(name="playback", daemon=True)
        self._source, self.saved = name, name != "-" and not is_address(name) and Path(name).is_file()
        self.newest: TimedScan | None = None
        self.error: Exception | None = None
        self.playing = True
        self.steps = 0  # scans to advance by while paused
        self.stopped = threading.Event()
        self._state, self._count, self._missing, self._first_us = "waiting for a scan", 0, 0, 0

    def statistics(self) -> list[str]:
        if (scan := self.newest) is None:
            return [self._state]
        lines = [self._state if self.playing else "paused", f"{self._count} scans, {self._missing} missing"]
        if scan.t_us > self._first_us:
            lines.append(f"{(self._count - 1) * 1e6 / (scan.t_us - self._first_us):.1f}/s")
        return [*lines, f"latency {scan.latency_ms:.1f} ms", f"depth on {scan.valid.mean():.0%} of the image"]

    def run(self) -> None:
        for lap in itertools.count():
            try:
                self._play()
                if self.newest is None and not is_address(self._source):
                    raise EslError(f"{self._source} holds no scans. Give a stream with some.")
            except Exception as error:
                if self.newest is not None and self.saved and isinstance(error, EslError):
                    warnings.warn(str(error), EslWarning, stacklevel=1)  # what precedes damage still plays
                elif not (is_address(self._source) and lap > 0 and isinstance(error, EslError)):
                    self.error = error
                    return
            if not self.saved:
                self._state = "the stream has ended"
                if not is_address(self._source):
                    return
            if self.stopped.wait(0 if self.saved and self._count > 1 else _RETRY_S):
                return

    def _play(self) -> None:
        shown_s, previous = time.monotonic(), None
        for scan in read_scans(self._source):
            if self.saved:
                pause_s = (scan.t_us - previous.t_us) * 1e-6 if previous else scan.sweep_us * 1e-6
                time.sleep(max(shown_s + min(pause_s, _LONGEST_PAUSE_S) - time.monotonic(), 0))
            while self.saved and not (self.playing or self.steps or self.stopped.wait(0.02)):
                pass
            if self.stopped.is_set():
                return
            if previous is None:
                self._count, self._missing, self._first_us = 0, 0, scan.t_us
            else:
                self._missing += max(scan.number - previous.number - 1, 0)
            self._state, self._count = "playing" if self.saved else "live", self._count + 1
            if self.playing or self.steps or self.newest is None:
                self.newest, self.steps = scan, max(self.steps - 1, 0)
            shown_s, previous = time.monotonic(), scan

"""Tuning while the camera runs: it follows a bias file, and tells what each change did."""

import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from esl_jax.device.sources.biases import Biases, load_biases, save_biases
from esl_jax.device.sources.link import BiasControl
from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Events

_LOOK_S = 0.2
_SETTLE_S = 0.5  # a change of biases makes the whole sensor fire
_WINDOW_US = 100_000  # six scans at 60 Hz
_LIT_EVENTS = 3  # in that time


class Tuner:
    """Use it on the thread that reads the camera, since the drivers take no other."""

    def __init__(
        self, path: Path, control: BiasControl, size: tuple[int, int], say: Callable[[str], None]
    ) -> None:
        """A file that does not exist is written, with the camera's present biases."""
        self.path, self._size, self._say = path, size, say
        self._values = {
            name: value
            for name, value in control.get().items()
            if control.ranges[name].allowed[0] <= value <= control.ranges[name].allowed[1]
        }
        if not path.exists():
            save_biases(Biases(path, self._values), control.ranges)
        self._applied = self._seen = _content(path)
        self._look_s, self._label = 0.0, "At the start"
        self._trial: _Trial | None = _Trial(*size)
        say(f"Tuning the {control.sensor}: edit {path}, and each save takes effect.")

    def follow(self, control: BiasControl) -> Biases | None:
        """Set the file's biases if it has changed, and return them. A faulty file changes nothing."""
        if time.monotonic() < self._look_s:
            return None
        self._look_s = time.monotonic() + _LOOK_S
        # An editor empties or removes the file while it saves, so it must look the same twice.
        before, self._seen = self._seen, _content(self.path)
        if self._seen in (None, self._applied) or self._seen != before:
            return None
        self._applied = self._seen
        try:
            control.set(biases := load_biases(self.path))
        except EslError as error:
            warnings.warn(f"{error} The biases stay as they were.", EslWarning, stacklevel=2)
            return None
        changes = [
            f"{name} {value}" for name, value in biases.values.items() if self._values.get(name) != value
        ]
        self._values |= biases.values
        self._label, self._trial = ", ".join(changes) or "Unchanged", _Trial(*self._size)
        return Biases(self.path, dict(self._values))

    def observe(self, events: Events) -> None:
        if self._trial is not None and (result := self._trial.add(events)):
            self._say(f"{self._label}: {result}")
            self._trial = None

    def restart(self) -> None:
        """The stream has a gap, which would falsify the rates."""
        if self._trial is not None:
            self._trial.restart()


class _Trial:
    def __init__(self, width: int, height: int) -> None:
        self._width, self._from_s = np.intp(width), time.monotonic() + _SETTLE_S
        self._ons = np.zeros(width * height, np.int32)
        self._offs, self._end_us = 0, math.inf

    def restart(self) -> None:
        if self._end_us < math.inf:
            self._ons[:], self._offs, self._end_us = 0, 0, math.inf

    def add(self, events: Events) -> str | None:
        """The figures for people, once there are enough events."""
        if time.monotonic() < self._from_s or not len(events):
            return None
        self._end_us = min(self._end_us, int(events.t_us[0]) + _WINDOW_US)
        inside = events.t_us < self._end_us
        on = inside & events.on
        np.add.at(self._ons, events.y[on] * self._width + events.x[on], np.int32(1))
        self._offs += int(np.count_nonzero(inside) - np.count_nonzero(on))
        if inside[-1]:
            return None
        lit = self._ons[self._ons >= _LIT_EVENTS]
        rates = f"{self._ons.sum() / _WINDOW_US:.2f} M ON and {self._offs / _WINDOW_US:.2f} M OFF events/s"
        each = f", each with {lit.mean() * 1e6 / _WINDOW_US:.0f} ON events/s" if len(lit) else ""
        return f"{rates}; {len(lit)} pixels are lit{each}"


def _content(path: Path) -> bytes | None:
    """The content itself, since a file's time may be too coarse to show a quick second edit."""
    try:
        with path.open("rb") as file:
            return file.read(1 << 16)
    except OSError:
        return None

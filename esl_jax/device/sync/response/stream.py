"""Sync as users meet it: it also waits for each pixel's further events, if anything needs them."""

import collections
from collections.abc import Iterable, Iterator

from esl_jax.core.timing import CUES, OFF_CUES, Timing
from esl_jax.device.sync import stream
from esl_jax.device.sync.response.cues import CuedSweep, measure_cues
from esl_jax.device.sync.response.delay import without_delay
from esl_jax.device.sync.response.history import History
from esl_jax.device.sync.sweep import Sweep
from esl_jax.events import Chunk

_PIECE = 1 << 16  # events handled at once, so that a huge chunk does not overrun the history
_UNKNOWN = Timing()


class Sync(stream.Cutter):
    """Cuts events into sweeps. It holds the first few until it has locked, then gives each as it ends.

    With a response in `timing`, or with `cues`, it gives each sweep 2 ms after its end. Until then it holds
    the arrays of the chunks, so do not write to them again.
    """

    def __init__(
        self, width: int, height: int, timing: Timing = _UNKNOWN, name: str = "", *, cues: bool = False
    ) -> None:
        """Begin with no lock.

        Args:
            width, height: the sensor's, in pixels.
            timing: what is known beforehand. Its `response` is taken out of every sweep's phases.
            name: the stream's, for messages.
            cues: measure each pixel's further events, which `reflectance` needs.
        """
        super().__init__(width, height, timing, name)
        self._response = timing.response
        self._cue_names = CUES if cues else tuple(curve.cue for curve in timing.response)
        self._history = History(1e6 / timing.rate_hz)
        self._awaiting: collections.deque[Sweep] = collections.deque()

    def push(self, chunk: Chunk) -> list[Sweep]:
        """Take the next stretch of the stream, and give the sweeps that it completes."""
        if not self._cue_names:
            return super().push(chunk)
        sweeps: list[Sweep] = []
        for start in range(0, max(len(chunk.events), 1), _PIECE):
            events = chunk.events[start : start + _PIECE]
            self._awaiting += super().push(Chunk(events) if start else Chunk(events, chunk.triggers))
            self._history.add(events)
            sweeps += self._completed(ended=False)
        return sweeps

    def finish(self) -> list[Sweep]:
        """Give the whole sweeps that are still held. Events pushed afterwards begin a new stream."""
        if not self._cue_names:
            return super().finish()
        self._awaiting += super().finish()
        sweeps = self._completed(ended=True)
        self._history.clear()
        return sweeps

    def _completed(self, ended: bool) -> list[Sweep]:
        sweeps = []
        while self._awaiting:
            parts = self._history.take(self._awaiting[0], ended=False)
            if parts is None and not ended:
                break
            plain, cut_short = self._awaiting.popleft(), parts is None
            parts = parts or self._history.take(plain, ended=True) or []
            cues = measure_cues(plain, parts, self._cue_names, cut_short, self.status.clock_step_us or 0.0)
            sweeps.append(self._corrected(CuedSweep(**vars(plain), cues=cues)))
        return sweeps

    def _corrected(self, sweep: CuedSweep) -> Sweep:
        lacking = [curve.cue for curve in self._response if curve.cue not in sweep.cues]
        if lacking:
            kind = "OFF events" if lacking[0] in OFF_CUES else "repeated ON events"
            self._doubts.warn(
                "response",
                f"The rig's response needs {kind}, and hardly a pixel gives any. Such scans are not "
                "corrected, so paint may show as relief. Move nearer, use the biases of the calibration, or "
                "run `esl calibrate response` with these.",
            )
        return without_delay(sweep, self._response) if self._response and not lacking else sweep


def find_sweeps(
    chunks: Iterable[Chunk],
    width: int,
    height: int,
    timing: Timing = _UNKNOWN,
    name: str = "",
    *,
    cues: bool = False,
) -> Iterator[Sweep]:
    """Every whole sweep of a recording. Raises EslError at its end if there was none.

    Args:
        chunks: the stream, such as `open_events(path).chunks()`.
        width, height: the sensor's, in pixels.
        timing: what is known beforehand. Pass `rig.timing`, so that the rig's response is applied.
        name: the stream's, for messages.
        cues: measure each pixel's further events, which `reflectance` needs.
    """
    return stream.follow(Sync(width, height, timing, name, cues=cues), chunks, name)

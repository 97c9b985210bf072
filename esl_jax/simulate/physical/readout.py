"""The arbiter, which reads one row at a time and stamps all of its waiting events alike."""

import numpy as np

from esl_jax.events import Events
from esl_jax.simulate.physical.sensor import PhysicalSensor

_BLOCK_ROWS = 16  # the arbiter is a tree, and finishes one branch before it turns to another
_CROWD = 48  # waiting events; fewer are served so soon that their order does not show


class Readout:
    def __init__(self, sensor: PhysicalSensor, height: int, rng: np.random.Generator) -> None:
        self._sensor, self._blocks, self._rng = sensor, -(-height // _BLOCK_ROWS), rng
        self._free_us = 0.0

    def send(self, events: Events) -> Events:
        """Events in the order of their firing, to the same as they are stamped. An overload loses repeats."""
        alone_us = self._sensor.row_us + self._sensor.event_us
        queued_us = np.arange(len(events)) * alone_us
        # While few wait, each is sent alone and in turn.
        sent_us = np.maximum.accumulate(np.maximum(events.t_us - queued_us, self._free_us)) + queued_us
        crowded = np.flatnonzero(sent_us - events.t_us > _CROWD * alone_us + 1)
        order, done = np.arange(len(events)), 0
        while done < len(events) and (ahead := crowded[np.searchsorted(crowded, done) :]).size:
            if ahead[0] > done:
                alone = slice(done, ahead[0])
                since_us = queued_us[alone] - queued_us[done]
                sent_us[alone] = np.maximum.accumulate(
                    np.maximum(events.t_us[alone] - since_us, self._free_us)
                )
                sent_us[alone] += since_us
                self._free_us = sent_us[ahead[0] - 1] + alone_us
            done = self._round(events, int(ahead[0]), order, sent_us)
        sent_us[done:] = np.maximum(sent_us[done:], self._free_us)
        kept = order >= 0
        self._free_us = max(self._free_us, sent_us.max(initial=0.0))
        sent = events[order[kept]]
        return Events(np.rint(sent_us[kept]).astype(np.int64), sent.x, sent.y, sent.on)

    def _round(self, events: Events, first: int, order: np.ndarray, sent_us: np.ndarray) -> int:
        """Serve all that wait, block by block, and return the index of the next event."""
        now_us = max(self._free_us, float(events.t_us[first]))
        end = int(np.searchsorted(events.t_us, int(now_us), "right"))
        y, x = events.y[first:end].astype(np.int64), events.x[first:end]
        turn = self._rng.permutation(self._blocks)[y // _BLOCK_ROWS] * _BLOCK_ROWS + y % _BLOCK_ROWS
        # A pixel that waits cannot fire again.
        place, index = np.unique(turn << 16 | x, return_index=True)
        new_row = np.diff(place >> 16, prepend=-1) > 0
        busy_us = np.cumsum(new_row * self._sensor.row_us + self._sensor.event_us)
        order[first:end] = -1
        order[first : first + len(index)] = first + index
        sent_us[first:end] = now_us
        sent_us[first : first + len(index)] += np.maximum.accumulate(busy_us * new_row)
        self._free_us = now_us + float(busy_us[-1])
        return end

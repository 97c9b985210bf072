"""Cuts a stream of events into the laser's sweeps. Pure NumPy, and the same for files and live cameras.

`stream` drives the rest. To lock, `light.search` finds the period and the dark gap, `light.survey` times the
edges of the light, and `lock.placement` decides where the sweep lies. Then `lock.tracker` corrects a clock
with each period. `response` stands around all that, and corrects each pixel's time for its brightness.
"""

from esl_jax.device.sync.response.stream import Sync, find_sweeps
from esl_jax.device.sync.status import SyncStatus

__all__ = ["Sync", "SyncStatus", "find_sweeps"]

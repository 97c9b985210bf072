"""Cuts a stream of events into the laser's sweeps. Pure NumPy, and the same for files and live cameras.

`stream` drives the rest. To lock, `light.search` finds the period and the dark gap, `light.survey` times the
edges of the light, and `lock.placement` decides where the sweep lies. Then `lock.tracker` corrects a clock
with each period.
"""

from esl_jax.device.sync.status import SyncStatus
from esl_jax.device.sync.stream import Sync, find_sweeps

__all__ = ["Sync", "SyncStatus", "find_sweeps"]

"""Sources, camera/projector sync, the scanning loop and the projector's display."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from esl_jax.device.live.loop import Scanner as Scanner
    from esl_jax.device.live.loop import scan as scan
    from esl_jax.device.sources.base import Source as Source
    from esl_jax.device.sources.opening import open_source as open_source
    from esl_jax.device.sync import Sync as Sync
    from esl_jax.device.sync import SyncStatus as SyncStatus
    from esl_jax.device.sync import find_sweeps as find_sweeps
    from esl_jax.device.sync.response.grey import reflectance as reflectance
    from esl_jax.device.sync.sweep import Sweep as Sweep
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "device.live.loop": ["Scanner", "scan"],
            "device.sources.base": ["Source"],
            "device.sources.opening": ["open_source"],
            "device.sync.response.grey": ["reflectance"],
            "device.sync.sweep": ["Sweep"],
            "device.sync": ["Sync", "SyncStatus", "find_sweeps"],
        },
    )

"""Sources, camera/projector sync, the scanning loop and the projector's display."""

from esl_jax._lazy import lazy_exports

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

"""Event-based structured light in JAX."""

from esl_jax._lazy import lazy_exports

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "": ["calib", "core", "device", "evaluate", "export", "formats", "simulate"],
        "rigs.files": ["demo_rig", "load_rig", "save_rig"],
        "core.options": ["Options"],
        "core.geometry.rig": ["Lens", "Raster", "Rig"],
        "core.scan": ["Scan"],
        "core.timing": ["Timing"],
        "errors": ["EslError", "EslWarning"],
        "events": ["Chunk", "Events", "Triggers"],
        "solvers": ["make_event_solver", "make_fusion", "make_solver"],
    },
)

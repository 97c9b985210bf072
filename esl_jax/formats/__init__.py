"""Event files in; depth, points and pictures out."""

from esl_jax._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "formats.results.pictures": ["depth_picture"],
        "formats.results.ply": ["write_ply"],
        "formats.events.prophesee.raw_writer": ["RawWriter"],
        "formats.events.recording": ["Recording", "open_events"],
        "formats.results.stream": ["TimedScan", "read_scans"],
        "formats.time_maps": ["find_time_maps", "load_time_map"],
    },
)

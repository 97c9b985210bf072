"""Event files in; depth, points and pictures out."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from esl_jax.formats.events.prophesee.raw_writer import RawWriter as RawWriter
    from esl_jax.formats.events.recording import Recording as Recording
    from esl_jax.formats.events.recording import open_events as open_events
    from esl_jax.formats.results.pictures import depth_picture as depth_picture
    from esl_jax.formats.results.ply import write_ply as write_ply
    from esl_jax.formats.results.stream import TimedScan as TimedScan
    from esl_jax.formats.results.stream import read_scans as read_scans
    from esl_jax.formats.time_maps import find_time_maps as find_time_maps
    from esl_jax.formats.time_maps import load_time_map as load_time_map
else:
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

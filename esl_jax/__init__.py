"""Event-based structured light in JAX."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

__version__ = "0.1.0"

if TYPE_CHECKING:
    from esl_jax import calib as calib
    from esl_jax import core as core
    from esl_jax import device as device
    from esl_jax import evaluate as evaluate
    from esl_jax import export as export
    from esl_jax import formats as formats
    from esl_jax import simulate as simulate
    from esl_jax.core.geometry.rig import Lens as Lens
    from esl_jax.core.geometry.rig import Raster as Raster
    from esl_jax.core.geometry.rig import Rig as Rig
    from esl_jax.core.options import Options as Options
    from esl_jax.core.scan import Scan as Scan
    from esl_jax.core.timing import Timing as Timing
    from esl_jax.errors import EslError as EslError
    from esl_jax.errors import EslWarning as EslWarning
    from esl_jax.events import Chunk as Chunk
    from esl_jax.events import Events as Events
    from esl_jax.events import Triggers as Triggers
    from esl_jax.rigs.files import demo_rig as demo_rig
    from esl_jax.rigs.files import load_rig as load_rig
    from esl_jax.rigs.files import save_rig as save_rig
    from esl_jax.solvers import make_event_solver as make_event_solver
    from esl_jax.solvers import make_fusion as make_fusion
    from esl_jax.solvers import make_solver as make_solver
else:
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

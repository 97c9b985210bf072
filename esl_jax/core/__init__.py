"""Pure JAX: lenses, projection, time maps, the patch cost, refinement and filters."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from esl_jax.core.depth.cost import patch_cost as patch_cost
    from esl_jax.core.depth.cost import patch_cost_map as patch_cost_map
    from esl_jax.core.depth.filters import postprocess as postprocess
    from esl_jax.core.depth.fusion import FusionState as FusionState
    from esl_jax.core.depth.fusion import fuse as fuse
    from esl_jax.core.depth.measurement import Measurement as Measurement
    from esl_jax.core.depth.parts import find_start as find_start
    from esl_jax.core.depth.parts import make_objective as make_objective
    from esl_jax.core.depth.parts import measure as measure
    from esl_jax.core.depth.refinement.objective import Objective as Objective
    from esl_jax.core.depth.refinement.refine import curvature_descent as curvature_descent
    from esl_jax.core.depth.refinement.refine import refine as refine
    from esl_jax.core.depth.solver import solve as solve
    from esl_jax.core.depth.time_map import events_to_time_map as events_to_time_map
    from esl_jax.core.geometry.lens import pixel_grid as pixel_grid
    from esl_jax.core.geometry.lens import project as project
    from esl_jax.core.geometry.lens import unproject as unproject
    from esl_jax.core.geometry.projection import expected_phase as expected_phase
    from esl_jax.core.geometry.projection import transfer as transfer
    from esl_jax.core.geometry.projector_view import projector_depth as projector_depth
    from esl_jax.core.geometry.raster import projector_phase as projector_phase
    from esl_jax.core.geometry.raster import projector_time_map as projector_time_map
    from esl_jax.core.geometry.rectify import Rectification as Rectification
    from esl_jax.core.geometry.rectify import rectification as rectification
    from esl_jax.core.geometry.rectify import rectified_depth as rectified_depth
    from esl_jax.core.geometry.rectify import rectify_camera_map as rectify_camera_map
    from esl_jax.core.geometry.rectify import rectify_projector_map as rectify_projector_map
    from esl_jax.core.geometry.rectify import sample_time_map as sample_time_map
    from esl_jax.core.geometry.triangulation import triangulate as triangulate
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__,
        {
            "core.depth.cost": ["patch_cost", "patch_cost_map"],
            "core.depth.filters": ["postprocess"],
            "core.geometry.lens": ["pixel_grid", "project", "unproject"],
            "core.geometry.projection": ["expected_phase", "transfer"],
            "core.geometry.projector_view": ["projector_depth"],
            "core.geometry.raster": ["projector_phase", "projector_time_map"],
            "core.geometry.rectify": [
                "Rectification",
                "rectification",
                "rectified_depth",
                "rectify_camera_map",
                "rectify_projector_map",
                "sample_time_map",
            ],
            "core.depth.fusion": ["FusionState", "fuse"],
            "core.depth.measurement": ["Measurement"],
            "core.depth.refinement.objective": ["Objective"],
            "core.depth.parts": ["find_start", "make_objective", "measure"],
            "core.depth.refinement.refine": ["curvature_descent", "refine"],
            "core.depth.solver": ["solve"],
            "core.depth.time_map": ["events_to_time_map"],
            "core.geometry.triangulation": ["triangulate"],
        },
    )

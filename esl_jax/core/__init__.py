"""Pure JAX: lenses, projection, time maps, the patch cost, refinement and filters."""

from esl_jax._lazy import lazy_exports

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
        "core.depth.objective": ["Objective"],
        "core.depth.parts": ["find_start", "make_objective", "measure"],
        "core.depth.refine": ["curvature_descent", "refine"],
        "core.depth.solver": ["solve"],
        "core.depth.time_map": ["events_to_time_map"],
        "core.geometry.triangulation": ["triangulate"],
    },
)

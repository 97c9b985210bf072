"""Compiled solvers: a rig and its options frozen into one file. A native one loads without JAX."""

from esl_jax._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"export.exporter": ["export_solver"], "export.loader": ["CompiledSolver", "load_solver"]}
)

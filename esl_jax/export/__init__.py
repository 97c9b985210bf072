"""Compiled solvers: a rig and its options frozen into one file. A native one loads without JAX."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from esl_jax.export.exporter import export_solver as export_solver
    from esl_jax.export.loader import CompiledSolver as CompiledSolver
    from esl_jax.export.loader import load_solver as load_solver
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__, {"export.exporter": ["export_solver"], "export.loader": ["CompiledSolver", "load_solver"]}
    )

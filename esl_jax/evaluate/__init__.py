"""Metrics, comparisons and benchmarks."""

from esl_jax._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"baselines.lookup": ["make_lookup"], "evaluate.metrics": ["Score", "roughness", "score"]}
)

"""Metrics, comparisons and benchmarks."""

from typing import TYPE_CHECKING

from esl_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from esl_jax.baselines.lookup import make_lookup as make_lookup
    from esl_jax.evaluate.metrics import Score as Score
    from esl_jax.evaluate.metrics import roughness as roughness
    from esl_jax.evaluate.metrics import score as score
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__, {"baselines.lookup": ["make_lookup"], "evaluate.metrics": ["Score", "roughness", "score"]}
    )

"""`jax.jit` with the CPU's widest vectors, which XLA leaves unused unless it is asked."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# Other backends ignore both.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # or as wide as the CPU has
_LEAST_MEMORY = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}  # more stays in the cache


class WideJit:
    """Stands in for `jax.jit(function)`. Only the outermost jit may have options; a nested call has none."""

    __slots__ = ("__weakref__", "_nested", "_outermost", "_untraced")  # JAX's wrappers copy a `__dict__`

    def __init__(self, function: Callable[..., Any], wide: bool = True) -> None:
        """Code that may hold `arctan` must not be `wide`: JAX 0.10.2 and 0.11 then give wrong values."""
        options: dict[str, Any] = _LEAST_MEMORY | (_WIDE_VECTORS if wide else {})
        self._nested, self._outermost = jax.jit(function), jax.jit(function, compiler_options=options)
        with jax.core.eval_context():
            self._untraced = get_opaque_trace_state()

    def __call__(self, *arrays: Any, **named: Any) -> Any:
        return (self._outermost if get_opaque_trace_state() == self._untraced else self._nested)(
            *arrays, **named
        )

    def trace(self, *arrays: Any, **named: Any) -> Any:
        return self._outermost.trace(*arrays, **named)

    def lower(self, *arrays: Any, **named: Any) -> Any:
        return self._outermost.lower(*arrays, **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(object.__getattribute__(self, "_outermost"), name)

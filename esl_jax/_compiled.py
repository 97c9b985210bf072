"""Loops that numba compiles, for work on events where arrays are the wrong tool.

Each has a NumPy twin that gives the very same result. The twin is the tests' reference, and runs where numba
is not installed. It also runs until loading numba pays, which takes 0.3 s, or seconds the first time.
"""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

from esl_jax.errors import EslWarning

_WORTH_LOADING = 40_000_000  # items through the twins, whose work has then cost as much as loading
_Twin = TypeVar("_Twin", bound=Callable[..., Any])


class _State:
    enabled: bool | None = None  # None until it has been tried
    items = 0
    lock = threading.Lock()


class Loop:
    """A function in the part of Python that numba compiles.

    `types` names its arguments': "u2" is a number, "u2[]" a flat array that it reads, "u2[!]" one it writes.
    """

    all: list["Loop"] = []  # noqa: RUF012

    def __init__(self, types: str, function: Callable[..., Any]) -> None:
        self._types, self._function = types.split(), function
        self._compiled: Callable[..., Any] | None = None
        self.all.append(self)

    def get(self, items: int = 0) -> Callable[..., Any] | None:
        """The compiled function, or None if the twin is to do the work on so many items."""
        if _State.enabled is None:
            _State.items += items
            if _State.items > _WORTH_LOADING:
                enable()
        return (self._compiled or self.compile()) if _State.enabled else None

    def replaces(self, twin: _Twin) -> _Twin:
        """A decorator for a twin with the same arguments, of which the first is an array."""

        @functools.wraps(twin)
        def either(*arguments: Any) -> Any:
            if (compiled := self.get(len(arguments[0]))) is not None:
                try:
                    return compiled(*arguments)
                except TypeError:  # arrays of other types or strides, which only the twin takes
                    pass
            return twin(*arguments)

        return cast(_Twin, either)

    def compile(self) -> Callable[..., Any]:
        import numba

        def parse(name: str) -> Any:
            item = getattr(numba, name[:2])
            return numba.types.Array(item, 1, "C", readonly="!" not in name) if "[" in name else item

        if self._compiled is None:
            jit = functools.partial(
                numba.njit, [tuple(map(parse, self._types))], nogil=True, error_model="numpy"
            )
            try:
                self._compiled = jit(cache=True)(self._function)
            except (RuntimeError, OSError):  # no folder can hold the cache
                self._compiled = jit()(self._function)
        return self._compiled


def loop(types: str) -> Callable[[Callable[..., Any]], Loop]:
    return functools.partial(Loop, types)


def enable() -> bool:
    """Compile now, so that no scan waits for it. False if numba is not there."""
    with _State.lock:
        if _State.enabled is None:
            try:
                for each in Loop.all:
                    each.compile()
                _State.enabled = True
            except Exception as error:
                _State.enabled = False
                if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
                    cause = str(error).partition("\n")[0]
                    message = f"numba does not work ({cause}), so decoding and sync are slower. Reinstall it."
                    warnings.warn(message, EslWarning, stacklevel=2)
        return _State.enabled

"""Public names that load on first use, so that `esl --help` and the board runner never import JAX."""

import importlib
from collections.abc import Callable
from typing import Any


def lazy_exports(
    package: str, names_by_module: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Return `__getattr__`, `__dir__` and `__all__` for a package.

    Modules are named from `esl_jax` down. The key "" lists the package's own subpackages.
    The package also imports each name under `TYPE_CHECKING`, for editors. It calls this in the `else`, since
    a `__getattr__` that a type checker can see would make it accept any name.
    """
    module_of = {name: module for module, names in names_by_module.items() for name in names}

    def get(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if not module_of[name]:
            return importlib.import_module(f"{package}.{name}")
        return getattr(importlib.import_module(f"esl_jax.{module_of[name]}"), name)

    return get, lambda: sorted(module_of), sorted(module_of)

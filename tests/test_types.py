"""What editors and type checkers see. .ci/check-installs asks mypy about an installed wheel."""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import interface
import pytest

LAZY = [f"esl_jax{package}" for package in interface.PACKAGES if package != ".simulate"]
PUBLIC = dict(interface.public_objects())


@pytest.mark.parametrize("package", LAZY)
def test_editors_see_the_very_names_that_load_lazily(package):
    module = importlib.import_module(package)
    (branch,) = (node for node in ast.parse(Path(module.__file__).read_text()).body if type(node) is ast.If)
    seen = {
        alias.asname: getattr(importlib.import_module(node.module), alias.name)
        for node in branch.body
        for alias in node.names
    }
    assert seen == {name: getattr(module, name) for name in module.__all__}


def annotations(item):
    """As they are written, since NumPy's own aliases hold Any."""
    node = ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]
    if isinstance(node, ast.FunctionDef):
        return f"{ast.unparse(node.args)} {ast.unparse(node.returns)}"
    return " ".join(ast.unparse(each.annotation) for each in node.body if isinstance(each, ast.AnnAssign))


def test_no_public_signature_has_any():
    """A document whose keys vary, such as a stream's `setup`, may be a `dict[str, Any]`."""
    texts = {
        name: annotations(item).replace("dict[str, Any]", "")
        for name, item in PUBLIC.items()
        if inspect.isclass(item) or inspect.isroutine(item)
    }
    assert [name for name, text in texts.items() if re.search(r"\bAny\b", text)] == []


def test_the_docstring_of_each_public_function_names_its_arguments():
    missing = [
        f"{name}({argument})"
        for name, item in PUBLIC.items()
        if inspect.isfunction(item) and item.__name__ == item.__qualname__
        for argument in inspect.signature(item).parameters.keys() - {"rig", "lens"}
        if not re.search(rf"\b{argument}\b", item.__doc__)
    ]
    assert missing == []

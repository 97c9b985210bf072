"""What a program can call: public signatures, commands and flags, as plain values.

To record a release, run this file with that release installed: `python tests/interface.py > RECORD.json`.
"""

import ast
import dataclasses
import importlib
import inspect
import json

import click

from esl_jax.cli.main import main
from esl_jax.device import runner

PACKAGES = ("", ".calib", ".core", ".device", ".evaluate", ".export", ".formats", ".simulate")
PRIVATE_CONSTRUCTORS = ("Scanner", "Recording", "CompiledSolver")
PROTOCOLS = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "__next__")


def public_objects():
    """Each public name in full with its object, and the same for the members of classes."""
    for package in PACKAGES:
        module = importlib.import_module(f"esl_jax{package}")
        for name in module.__all__:
            item = getattr(module, name)
            yield f"{module.__name__}.{name}", item
            if inspect.isclass(item):
                for member, value in _members(item).items():
                    yield f"{module.__name__}.{name}.{member}", value


def _members(cls):
    names = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for base in cls.__mro__:
        if base.__module__.startswith("esl_jax"):
            names |= {*vars(base), *inspect.get_annotations(base), *_set_on_self(base)}
    return {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_" or name in PROTOCOLS}


def _set_on_self(cls):
    for node in ast.walk(ast.parse(inspect.getsource(cls))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] if ast.unparse(node.value) == "self" else []


def is_public_call(item):
    if inspect.isclass(item):
        return item.__name__ not in PRIVATE_CONSTRUCTORS and not issubclass(item, BaseException)
    return callable(item)


def signatures():
    """For each name its parameters as [name, kind, has a default], or None if it is not to be called."""
    return {
        name: [
            [each.name, each.kind.name, each.default is not each.empty]
            for each in inspect.signature(item).parameters.values()
        ]
        if is_public_call(item)
        else None
        for name, item in public_objects()
    }


def commands():
    """For each command its flags, and its arguments by their number."""
    return dict(_click_commands("esl", main)) | {"run.py": _runner_flags()}


def _click_commands(name, command):
    flags, arguments = {}, 0
    for each in command.params:
        is_option = isinstance(each, click.Option)
        arguments += not is_option
        for flag in [*each.opts, *each.secondary_opts] if is_option else [f"argument {arguments}"]:
            values = 0 if is_option and each.is_flag else each.nargs
            flags[flag] = _flag(values, each.multiple, each.required, getattr(each.type, "choices", None))
    yield name, flags
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in command.list_commands(context):
            yield from _click_commands(f"{name} {word}", command.get_command(context, word))


def _runner_flags():
    return {
        flag: _flag(1 if each.nargs is None else each.nargs, False, each.required, each.choices)
        for each in runner._parser()._actions
        for flag in each.option_strings
    }


def _flag(values, repeats, required, choices):
    return {"values": values, "repeats": repeats, "required": required, "choices": choices and list(choices)}


if __name__ == "__main__":
    entries = [
        f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (signatures() | commands()).items()
    ]
    print("{\n" + ",\n".join(entries) + "\n}")

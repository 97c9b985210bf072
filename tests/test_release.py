"""Programs written against release 0.1 keep working. Its examples run in test_examples.py."""

import inspect
import json
from pathlib import Path

import interface
import pytest

RECORD = json.loads((Path(__file__).parent / "fixtures/interface_0.1.json").read_text(encoding="utf-8"))
SIGNATURES = {name: value for name, value in RECORD.items() if name.startswith("esl_jax.")}
COMMANDS = {name: value for name, value in RECORD.items() if name not in SIGNATURES}


def call_faults(released, signature):
    """Why a call that the released parameters allowed does not bind now, or binds to another parameter."""
    by_place = [name for name, kind, _ in released if kind.startswith("POSITIONAL")]
    by_name = [name for name, kind, _ in released if kind in ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")]
    needed = {name for name, _, has_default in released if not has_default}
    unnamed = [name for name in by_place if name not in by_name]
    calls = [
        (by_place, [name for name in by_name if name not in by_place]),
        (unnamed, by_name),
        (unnamed, [name for name in by_name if name in needed]),
    ]
    faults = []
    for places, keywords in calls:
        try:
            bound = signature.bind(*places, **dict.fromkeys(keywords)).arguments
        except TypeError as error:
            faults.append(str(error))
        else:
            faults += [f"{name} has moved" for name in places if name in by_name and bound.get(name) != name]
    kinds = {each.kind.name for each in signature.parameters.values()}
    return faults + [f"*{name} is gone" for name, kind, _ in released if "VAR" in kind and kind not in kinds]


def flag_faults(released, today):
    faults = [f"{flag} is gone" for flag in released.keys() - today.keys()]
    for flag, now in today.items():
        then = released.get(flag)
        if now["required"] and not (then and then["required"]):
            faults.append(f"{flag} is now required")
        if then is None:
            continue
        any_number = now["values"] == -1
        if (now["values"] != then["values"] and not any_number) or then["repeats"] > now["repeats"]:
            faults.append(f"{flag} takes another number of values")
        if now["choices"] and not (then["choices"] and set(then["choices"]) <= set(now["choices"])):
            faults.append(f"{flag} has lost choices")
    return faults


def test_every_released_call_still_binds():
    today = dict(interface.public_objects())
    assert sorted(SIGNATURES.keys() - today.keys()) == []
    faults = {
        name: call_faults(released, inspect.signature(today[name]))
        for name, released in SIGNATURES.items()
        if released is not None
    }
    assert {name: found for name, found in faults.items() if found} == {}


def test_every_released_command_takes_its_flags():
    today = interface.commands()
    faults = {name: flag_faults(released, today[name]) for name, released in COMMANDS.items()}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda a, b=1, c=2: 0, False),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, b: 0, True),
        (lambda x, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_a_break_is_noticed(function, breaks):
    released = [["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", True]]
    assert bool(call_faults(released, inspect.signature(function))) == breaks

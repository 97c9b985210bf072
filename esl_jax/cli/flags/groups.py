"""Flags that a command receives together, as one dict."""

import functools
from collections.abc import Callable
from typing import Any

Command = Callable[..., Any]


def with_flag_group(
    command: Command, name: str, flags: dict[str, Any], convert: Callable[[dict[str, Any]], Any] = dict
) -> Command:
    """Add click's `flags`. The argument `name` gets `convert` of those that the user gave, by their keys."""

    @functools.wraps(command)
    def with_group(**arguments: Any) -> Any:
        given = {key: value for key in flags if (value := arguments.pop(key)) not in (None, ())}
        return command(**{name: convert(given)}, **arguments)

    for flag in reversed(flags.values()):
        with_group = flag(with_group)
    return with_group

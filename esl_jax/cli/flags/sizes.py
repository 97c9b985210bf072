"""The type of the flags that take a size, such as 640x480."""

import re
from typing import Any

import click


class _Size(click.ParamType):
    name = "WxH"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, int]:
        if isinstance(value, tuple):
            return value
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*[xX\u00d7*,]\s*([0-9]{1,9})\s*", value)
        if not match or 0 in (size := (int(match[1]), int(match[2]))):
            self.fail(f"{value!r} is not a size. Give width and height, such as 640x480.", param, ctx)
        return size


SIZE = _Size()

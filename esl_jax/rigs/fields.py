"""Typed values out of a tree that a person may have edited, with messages that name the file and the key."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from esl_jax.errors import EslError

CONFLICT = object()  # the value of a key that is given twice
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_CUT_NUMBER = re.compile(r"(?<!\S)(-?\d+ 0*[1-9]\d*|-?[1-9] \d+[eE][-+]?\d+)(?!\S)")
_TWICE = "is given twice. Delete the one that is wrong."
_NOTHING = (None, "", "~", "null", "Null", "NULL")
_MAX_NUMBERS = 64


@dataclass(frozen=True)
class Fields:
    """One mapping of a file. Its scalars may be text or numbers, and its keys match in any letter case."""

    tree: dict[str, Any]
    file: str
    prefix: str = ""

    def __contains__(self, key: str) -> bool:
        return self._find(key) not in _NOTHING

    def error(self, key: str, problem: str) -> EslError:
        return EslError(f"{self.file}: `{self.prefix}{key}` {problem}")

    def allow_only(self, *keys: str) -> None:
        """A misspelt optional key would otherwise be ignored in silence."""
        known, seen = {key.lower() for key in keys}, set()
        for key in self.tree:
            if (folded := str(key).lower()) in seen:
                raise self.error(key, _TWICE)
            seen.add(folded)
            if folded not in known:
                raise self.error(
                    str(key)[:60], f"is not a known key. Check its spelling and indent: {', '.join(keys)}."
                )

    def section(self, key: str, optional: bool = False) -> "Fields":
        value = {} if optional and key not in self else self._value(key)
        if not isinstance(value, dict):
            raise self.error(key, "has no keys below it. Indent the lines that belong to it.")
        return Fields(value, self.file, f"{self.prefix}{key}.")

    def sections(self, key: str) -> list["Fields"]:
        """The section of this name if there is one, or all for "*"."""
        names = self.tree if key == "*" else [key]
        return [self.section(name) for name in names if isinstance(self._find(name), dict)]

    def text(self, key: str) -> str:
        value = self._value(key)
        return _shown(value) if isinstance(value, list | dict) else str(value)

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        value = default if default and key not in self else self._value(key)
        if not isinstance(value, str) or value.strip().lower() not in choices:
            raise self.error(key, f"is {_shown(value)}, which is not supported. Give {' or '.join(choices)}.")
        return value.strip().lower()

    def number(self, key: str) -> float:
        return self._number(key, self._value(key))

    def optional_number(self, key: str) -> float | None:
        return self.number(key) if key in self else None

    def numbers(self, key: str, *counts: int) -> np.ndarray:
        """A list, a list of rows or OpenCV's matrix, flat in row order. It has one of `counts` entries."""
        items = self._items(key)
        if counts and len(items) not in counts:
            raise self.error(
                key,
                f"holds {len(items)} values and needs {' or '.join(map(str, counts))}. "
                "Write [1.5, 2.5, ...], with decimal points (not decimal commas) and commas between numbers.",
            )
        return np.array([self._number(key, item) for item in items], np.float64)

    def has_decimal_commas(self, key: str) -> bool:
        """Whether a list holds numbers that commas have cut in two, as -0,15 becomes -0 and 15."""
        return bool(_CUT_NUMBER.search(" ".join(map(str, self._items(key)))))

    def _items(self, key: str) -> list[Any]:
        value = self._value(key)
        if isinstance(value, dict):
            value = self.section(key)._value("data")
        items: list[Any] = []
        for row in value if isinstance(value, list) else [value]:
            items += row if isinstance(row, list) else [row]
            if len(items) > _MAX_NUMBERS:
                raise self.error(key, f"holds more than {_MAX_NUMBERS} numbers. Check the file.")
        return [_shown(item) if isinstance(item, list | dict) else item for item in items]

    def _find(self, key: str) -> Any:
        """The exact spelling comes first, since SLStudio's `Kc` and `kc` are two things."""
        if key in self.tree:
            return self.tree[key]
        found = [value for name, value in self.tree.items() if str(name).lower() == key.lower()]
        return CONFLICT if len(found) > 1 else next(iter(found), None)

    def _value(self, key: str) -> Any:
        if key not in self:
            raise self.error(key, "is missing. Add it, or check that the file is whole.")
        if (value := self._find(key)) is CONFLICT:
            raise self.error(key, _TWICE)
        return value

    def _number(self, key: str, value: Any) -> float:
        text = "" if isinstance(value, list | dict) else str(value).strip().replace("\u2212", "-")
        if _THOUSANDS.fullmatch(text):
            raise self.error(
                key, f"is {text}, whose comma may mark decimals or thousands. Write a decimal point or none."
            )
        number = float(text.replace(",", ".")) if len(text) < 100 and _NUMBER.fullmatch(text) else math.nan
        if not abs(number) < 1e12:
            raise self.error(key, f"holds {_shown(value)}. Give a plain, finite number, such as 1.5.")
        return number


def _shown(value: Any) -> str:
    return "a list or a section" if isinstance(value, list | dict) else repr(str(value)[:40])

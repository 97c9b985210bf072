"""Metavision's .bias files: lines of `value % name`."""

import re
from dataclasses import dataclass
from pathlib import Path

from esl_jax.errors import EslError
from esl_jax.formats.text import read_small_text

_LINE = re.compile(
    r"""["']?(?P<sign>[-+]?)(?:0x(?P<hex>[0-9a-f]{1,8})|(?P<decimal>[0-9]{1,9})(?:[.,]0{1,2})?)
        [\s,;"']*%[\s,;"']*(?P<name>[a-z][a-z0-9_]*)(?:[\s,;%"'].*)?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Biases:
    path: Path
    values: dict[str, int]

    def check(self, ranges: dict[str, tuple[int, int]], sensor: str) -> None:
        """Refuse the whole file unless the sensor has each bias, and each lies in its (lowest, highest)."""
        remedy = "Bias files do not carry over between sensors: use one saved for this sensor, or none."
        for name, value in self.values.items():
            if name not in ranges:
                raise EslError(
                    f"{self.path}: the {sensor} has no {name}, only {', '.join(sorted(ranges))}. {remedy}"
                )
            low, high = ranges[name]
            if not low <= value <= high:
                raise EslError(
                    f"{self.path}: {name} is {value}; the {sensor} takes {low} to {high}. {remedy}"
                )


def load_biases(path: Path) -> Biases:
    values: dict[str, int] = {}
    for number, line in enumerate(read_small_text(path, "bias file").split("\n"), 1):
        line = line.strip().lower().replace("\N{MINUS SIGN}", "-")
        if not line.strip(",;\"' \t") or line.lstrip('"').startswith(("%", "#")):
            continue
        match = _LINE.fullmatch(line)
        if match is None or len(re.findall(r"\d\s*%\s*bias_", line)) > 1:
            if not values and not re.search(r"bias_|^[-+]?\d", line):
                continue  # a title
            raise EslError(
                f"{path}, line {number}: {line[:60]!r} is not a bias. "
                "Write a whole number and a name, as in '1500 % bias_refr', or start a comment with %."
            )
        size = int(match["hex"], 16) if match["hex"] else int(match["decimal"])
        name, value = match["name"], -size if match["sign"] == "-" else size
        if values.setdefault(name, value) != value:
            raise EslError(f"{path}, line {number}: {name} is both {values[name]} and {value}. Keep one.")
    if not values:
        raise EslError(f"{path} holds no biases. Give a file with lines such as '1500 % bias_refr'.")
    return Biases(path, values)

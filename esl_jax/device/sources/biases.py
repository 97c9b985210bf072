"""Metavision's .bias files: lines of `value % name`."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from esl_jax.errors import EslError
from esl_jax.formats.atomic import write_atomically
from esl_jax.formats.text import read_small_text

_LINE = re.compile(
    r"""["']?(?P<sign>[-+]?)(?:0x(?P<hex>[0-9a-f]{1,8})|(?P<decimal>[0-9]{1,9})(?:[.,]0{1,2})?)
        [\s,;"']*%[\s,;"']*(?P<name>[a-z][a-z0-9_]*)(?:[\s,;%"'].*)?""",
    re.VERBOSE,
)
_OTHER_SENSOR = "Bias files do not carry over between sensors: use one saved for this sensor, or none."


class BiasRange(NamedTuple):
    """Each is (lowest, highest)."""

    allowed: tuple[int, int]
    recommended: tuple[int, int]

    def excess(self, value: int) -> float:
        """How far the value lies outside the recommended range, in widths of that range."""
        low, high = self.recommended
        return max(low - value, value - high, 0) / max(high - low, 1)


@dataclass(frozen=True)
class Biases:
    path: Path
    values: dict[str, int]

    def check(self, ranges: dict[str, BiasRange], sensor: str) -> None:
        """Refuse the whole file unless the sensor has each bias and allows its value."""
        for name, value in self.values.items():
            if name not in ranges:
                raise EslError(
                    f"{self.path}: the {sensor} has no {name}, only {', '.join(sorted(ranges))}. "
                    f"{_OTHER_SENSOR}"
                )
            low, high = ranges[name].allowed
            if not low <= value <= high:
                raise EslError(
                    f"{self.path}: {name} is {value}; the {sensor} takes {low} to {high}. {_OTHER_SENSOR}"
                )
        # An IMX636's offsets lie within a Gen3.1's limits, and would leave it blind.
        if len(far := self.unusual(ranges, excess=1)) > 1:
            raise EslError(
                f"{self.path} is far from what suits the {sensor}: {'; '.join(far)}. {_OTHER_SENSOR}"
            )

    def unusual(self, ranges: dict[str, BiasRange], excess: float = 0) -> list[str]:
        """A phrase for each value outside its recommended range."""
        return [
            "{} is {}, where {} to {} is recommended".format(name, value, *ranges[name].recommended)
            for name, value in self.values.items()
            if ranges[name].excess(value) > excess
        ]


def save_biases(biases: Biases, ranges: dict[str, BiasRange]) -> None:
    """Metavision reads the file too: it ignores what follows a bias's name."""
    lines = [
        "{:<5} % {:<14} % {} to {}\n".format(value, name, *ranges[name].recommended)
        for name, value in sorted(biases.values.items())
    ]
    write_atomically(biases.path, "".join(lines).encode())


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

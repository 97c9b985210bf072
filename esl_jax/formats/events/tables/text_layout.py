"""Finds how a text file lays out its table: the title above it, the names, the separator."""

import csv
import re
import statistics
from dataclasses import dataclass, replace

from esl_jax.formats.events.tables.event_table import is_complete, role

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?")
# A spreadsheet's errors, such as #VALUE! and #N/A, are bad values and not comments.
_COMMENT = re.compile(r"^[ \t\"]*+(?:#(?![a-z/0]++[!?]|n/a|#++[,;\t][-0-9])|%|//).*", re.MULTILINE)
_QUOTED = re.compile(r'"[^"\n]*+"')
_SIZES = (
    r"(?:geometry|resolution|size)\W{1,3}(\d{1,9}) ?[x,] ?(\d{1,9})\b",
    r"width\W{1,3}(\d{1,9})\W{1,9}height\W{1,3}(\d{1,9})\b",
    r"(?m)^[\"#% ]{0,3}(\d{1,9})[\"\t ,;x]{1,3}(\d{1,9})[\"\t ,;]{0,9}$",
)
_WORDS = (("true", "1"), ("false", "0"), ("off", "0"), ("on", "1"), ("\u2212", "-"))
_SPACES = str.maketrans(dict.fromkeys('";|\u00a0\u202f\ufeff\x1a', " "))
_MOST_TITLE_LINES, _MOST_COLUMNS, _LONGEST_ROW = 200, 32, 10_000


@dataclass(frozen=True)
class TableLayout:
    commas_separate: bool  # else a comma is a decimal mark
    title_lines: int = 0  # before the first row of numbers, the names included
    columns: int = 0
    names: tuple[str, ...] = ()
    size: tuple[int, int] | None = None
    separator: str = ","  # of the fields, where `wanted` picks among them
    wanted: tuple[bool, ...] = ()  # set only for a table with other columns too

    def plain(self, text: str) -> str:
        """Rows as numbers with spaces between, line for line. Comments become blank lines."""
        text = text.lower()
        if any(mark in text for mark in "#%/"):
            text = _COMMENT.sub("", text)
        if self.wanted:
            text = "\n".join(map(self._wanted_fields, text.split("\n")))
        elif self.commas_separate and '"' in text:
            text = _QUOTED.sub(lambda f: f[0].replace(",", ".") if f[0].count(",") == 1 else f[0], text)
        for word, number in _WORDS:
            text = text.replace(word, number)
        return text.replace(",", " " if self.commas_separate else ".").translate(_SPACES)

    def _wanted_fields(self, line: str) -> str:
        fields = next(csv.reader([line[:_LONGEST_ROW]], delimiter=self.separator, skipinitialspace=True), [])
        if any(field.strip() for field in fields[len(self.wanted) :]):
            return "too many fields"
        return " ".join(field for field, wanted in zip(fields, self.wanted, strict=False) if wanted)


def is_row(line: str, columns: int) -> bool:
    """Of a line that has been made plain."""
    return _count(line) == (columns, 0)


def find_layout(head: str) -> TableLayout | None:
    """From the start of the file. None if no table of events begins there."""
    lines = [(at, line[:_LONGEST_ROW]) for at, line in enumerate(head.split("\n")) if line.strip()]
    lines = lines[:_MOST_TITLE_LINES]
    for index, (_, line) in enumerate(lines):
        if named := _named_layout(lines[: index + 1], is_last=index == len(lines) - 1):
            return named
        layout = TableLayout(_commas_separate(line))
        numbers, others = _count(layout.plain(line))
        is_numbering = layout.plain(line).split() == ["0", "1", "2", "3"]  # pandas' names for unnamed columns
        if 3 <= numbers <= _MOST_COLUMNS and not others and not is_numbering:
            return _numeric_layout(layout, lines, index)
    return None


def _named_layout(title: list[tuple[int, str]], is_last: bool) -> TableLayout | None:
    """For a title that ends in the names of t, x, y and p among other columns, which may hold anything."""
    at, line = title[-1]
    names, separator = _split_names(line)
    wanted = tuple(role(name) != "_" for name in names)
    used = tuple(name for name in names if role(name) != "_")
    has_others = separator and not _COMMENT.match(line) and sum(map(bool, names)) > len(used)
    if len(used) == 4 and is_complete([role(name) for name in used]) and (has_others or is_last):
        return TableLayout(False, at + 1, len(used), used, _size(title), separator or ",", wanted)
    return None


def _numeric_layout(layout: TableLayout, lines: list[tuple[int, str]], first: int) -> TableLayout:
    counts = [_count(layout.plain(line)) for _, line in lines]
    columns = max(statistics.multimode(numbers for numbers, _ in counts[first:] if numbers >= 3))
    # A row with one bad value is no title: it is to be refused, not skipped.
    spoilt = (
        i
        for i, (numbers, others) in enumerate(counts[:first])
        if numbers >= max(columns - 1, 3) and others == 1
    )
    first = next(spoilt, first)
    names = next((found for _, line in lines[:first][::-1] if (found := _names(line, columns))), ())
    return replace(
        layout, title_lines=lines[first][0], columns=columns, names=names, size=_size(lines[:first])
    )


def _commas_separate(line: str) -> bool:
    """Where anything else separates the fields, a comma between digits is a decimal mark."""
    line = _QUOTED.sub(lambda f: "0" if f[0].count(",") == 1 else f[0], line).strip()
    return not re.search(r"[;|]|[^,\s]\s++[^,\s]", line) or bool(re.search(r",\s|\s,", line))


def _count(line: str) -> tuple[int, int]:
    """How many fields of a plain line are numbers, and how many are not."""
    fields = line.split()
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    return numbers, len(fields) - numbers


def _split_names(line: str) -> tuple[list[str], str | None]:
    line = re.sub(r"^\W*+(?:columns|format|fields) ?:|^[\s\"]*+[#%/]++", "", line.lower())
    separator = next((mark for mark in ";\t|," if mark in line.strip()), None)
    if separator is None:  # a unit in brackets belongs to the name before it
        line = re.sub(r"(?<!\s)\s++(?=[(\[])", "", line)
    return [name.strip(' \t"') for name in line.split(separator, _MOST_COLUMNS)], separator


def _names(line: str, columns: int) -> tuple[str, ...]:
    names = _split_names(line)[0]
    while len(names) > columns and not (names[0] and names[-1]):
        names.pop(0 if names[-1] else -1)
    if len(names) == columns and any(role(name) != "_" for name in names):
        return tuple(names)
    named = tuple(name for name in names if role(name) != "_")
    return named if len(named) == columns and is_complete([role(name) for name in named]) else ()


def _size(title: list[tuple[int, str]]) -> tuple[int, int] | None:
    text = "\n".join(line for _, line in title).lower()
    match = next((found for pattern in _SIZES if (found := re.search(pattern, text))), None)
    return (int(match[1]), int(match[2])) if match else None

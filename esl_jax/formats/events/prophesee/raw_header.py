"""The `% key value` lines that open Prophesee's RAW and DAT files."""

import re
from dataclasses import dataclass
from pathlib import Path

from esl_jax.errors import EslError
from esl_jax.limits import MAX_HEADER_BYTES

# Old headers have no end mark, and data can begin with "% " too: only a line of text counts.
# Some embedded recorders end a line with a zero byte.
_LINE = re.compile(rb"% ((?:[ -~]{3}[^\x00-\x08\x0a-\x1f]*+|[ -~]*+)\r?)(?:\n|\x00(?=% ))")


@dataclass(frozen=True)
class Header:
    fields: dict[str, str]  # keys in lower case
    length: int  # bytes
    following: bytes  # the first bytes after it


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        head = file.read(MAX_HEADER_BYTES + 4096)
    fields, length = {}, 0
    while line := _LINE.match(head, length):
        length = line.end()
        key, _, value = " ".join(line[1].decode(errors="replace").split()).partition(" ")
        if key == "end":
            break
        fields[key.lower()] = value
    endless_line = (
        len(head) > MAX_HEADER_BYTES and head.startswith(b"% ", length) and b"\n" not in head[length:]
    )
    if length > MAX_HEADER_BYTES or endless_line:
        raise EslError(
            f"{path} has a header of over {MAX_HEADER_BYTES >> 20} MiB, which no camera writes. "
            "Check that it is an event file."
        )
    return Header(fields, length, head[length : length + 4096])


def stated_size(path: Path, width: str | None, height: str | None) -> tuple[int, int] | None:
    if width is None or height is None:
        return None
    if not all(re.fullmatch(r"[0-9]{1,9}", side.strip()) for side in (width, height)):
        raise EslError(
            f"{path} gives its sensor's size as {width[:20]!r} by {height[:20]!r}. Correct the header."
        )
    return int(width), int(height)

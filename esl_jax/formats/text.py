"""Text as people save it: any Unicode encoding, with or without a byte-order mark, any line ends."""

import codecs
import re
from pathlib import Path

from esl_jax.errors import EslError
from esl_jax.limits import MAX_HEADER_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The codec of a file that starts with `head`.

    Decode with errors="replace": keys and numbers are ASCII, so a legacy code page garbles only comments.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:256:2], head[1:256:2]
    if odd.count(0) > 0.8 * len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8-sig"


def read_small_text(path: Path, kind: str) -> str:
    """The whole of a settings file, with Unix line ends. `kind` names it in messages, as in "rig file"."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_HEADER_BYTES + 1)
    except OSError as error:
        raise EslError(f"{path} cannot be read: {error.strerror}. Give the path of a {kind}.") from error
    if re.match(rb"MATLAB \d\.\d MAT-file", content):
        raise EslError(
            f"{path} is a MATLAB .mat file, which is not read. Copy its numbers into a {kind}, which is text."
        )
    if len(content) > MAX_HEADER_BYTES:
        raise EslError(
            f"{path} is over {MAX_HEADER_BYTES >> 20} MiB, too large for a {kind}. Check the path."
        )
    text = content.decode(detect_encoding(content), errors="replace").lstrip("\ufeff")
    if "\0" in text:
        raise EslError(f"{path} is not text. Give the path of a {kind}.")
    return text.replace("\r\n", "\n").replace("\r", "\n")

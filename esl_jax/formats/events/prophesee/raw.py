"""Prophesee RAW files: a header, then the camera's words."""

import functools
import re
from collections.abc import Callable
from pathlib import Path

from esl_jax.errors import EslError
from esl_jax.formats.events.contents import Contents, Reading, warn_cut_short
from esl_jax.formats.events.prophesee.evt2 import Evt2Decoder, Evt21Decoder
from esl_jax.formats.events.prophesee.evt3 import Evt3Decoder
from esl_jax.formats.events.prophesee.raw_header import Header, stated_size
from esl_jax.formats.events.prophesee.words import BLOCK_WORDS, WordDecoder

LENGTH_KEY, UNFINISHED = "esl_data_bytes", "unfinished"  # RawWriter's own line, by which any cut shows

_VGA, _HD = (640, 480), (1280, 720)
_SYSTEMS = {
    **dict.fromkeys((21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162), ("EVT2", _VGA)),
    **dict.fromkeys((40,), ("EVT3", _VGA)),
    **dict.fromkeys((26, 31, 39), ("EVT2", _HD)),
    **dict.fromkeys((30, 46, 48, 49, 50), ("EVT3", _HD)),
}
_FIRST_LITTLE_ENDIAN_SYSTEM = 55
_VERSIONS = {"2.0": "EVT2", "2.1": "EVT21", "3.0": "EVT3"}
_INTEGRATOR_KEYS = ("integrator_name", "camera_integrator_name", "plugin_integrator_name")


def is_raw(header: Header) -> bool:
    return any(key in header.fields for key in ("format", "evt", "system_id", "serial_number", "plugin_name"))


def open_raw(path: Path, header: Header) -> Contents:
    fields = header.fields
    name, *pairs = fields.get("format", "").split(";")
    settings = {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs)}
    from_prophesee = all(fields.get(key, "").lower() in ("", "prophesee") for key in _INTEGRATOR_KEYS)
    system = _number(fields.get("system_id", ""))
    usual_encoding, usual_size = _SYSTEMS.get(system if from_prophesee else -1, ("", None))
    version = fields.get("evt", "")
    encoding = name.strip().upper() or _VERSIONS.get(version, version) or usual_encoding

    make_decoder: Callable[[], WordDecoder]
    if encoding == "EVT21":
        is_old = from_prophesee and system != 0 and system < _FIRST_LITTLE_ENDIAN_SYSTEM
        order = settings.get("endianness") or fields.get("endianness") or ("legacy" if is_old else "little")
        make_decoder = functools.partial(Evt21Decoder, legacy=order == "legacy")
    elif encoding in ("EVT2", "EVT3"):
        make_decoder = Evt2Decoder if encoding == "EVT2" else Evt3Decoder
    elif encoding:
        raise EslError(
            f"{path} is in the encoding {encoding[:20]!r}; only EVT2, EVT2.1 and EVT3 are read. "
            "Record in one of those, or convert it with metavision_file_to_dat."
        )
    else:
        raise EslError(
            f"{path} names neither its encoding nor a known camera in its header, which may be cut short. "
            "Add a first line such as '% format EVT3;height=720;width=1280'."
        )
    details = {"skipped_words": 0}

    def read() -> Reading:
        decoder, done = make_decoder(), 0
        total = path.stat().st_size - header.length
        with path.open("rb", buffering=0) as file:
            file.seek(header.length)
            while data := file.read(decoder.blocks_at_once * BLOCK_WORDS * decoder.word.itemsize):
                done += len(data)
                chunk = decoder.decode(data)
                details["skipped_words"] = decoder.skipped_words
                yield chunk, done / max(total, done)
        promised = fields.get(LENGTH_KEY, "")
        if promised == UNFINISHED:
            warn_cut_short(path, "the program that recorded it has not finished it")
        elif done < _number(promised):
            warn_cut_short(path, f"it holds {done} of its {_number(promised)} bytes of events")
        elif decoder.partial_word:
            warn_cut_short(path, "it ends in the middle of a word")

    size = _size(path, fields, settings) or usual_size
    return Contents(encoding.replace("EVT21", "EVT2.1"), size, read, details)


def _size(path: Path, fields: dict[str, str], settings: dict[str, str]) -> tuple[int, int] | None:
    in_format = stated_size(path, settings.get("width"), settings.get("height"))
    if "geometry" not in fields:
        return in_format or stated_size(path, fields.get("width"), fields.get("height"))
    width, _, height = fields["geometry"].lower().partition("x")
    geometry = stated_size(path, width, height)
    if in_format and in_format != geometry:
        raise EslError(
            f"{path} gives two sizes, {in_format[0]}x{in_format[1]} in its 'format' line and "
            f"{fields['geometry']} in its 'geometry' line. Correct the wrong one."
        )
    return geometry


def _number(text: str) -> int:
    """The whole number that a field holds, or -1."""
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", text):
        return int(text, 16)
    return int(text) if re.fullmatch(r"[0-9]{1,20}", text) else -1

"""The solver file: one msgpack map with a version and a checksum. docs/formats.md lists its keys."""

import hashlib
from pathlib import Path
from typing import Any

import msgpack

from esl_jax.errors import EslError
from esl_jax.limits import MAX_MESSAGE_BYTES, MAX_SENSOR_SIDE

FORMAT = "esl-jax solver"
VERSION = 2  # holds a rig of version 2 or a state for fusion, which a reader of version 1 would not apply
TARGETS = ("jax", "host", "aarch64")
_FIELDS = {
    "rig": dict,
    "options": dict,
    "shapes": dict,
    "target": dict,
    "producer": dict,
    "self_check": dict,
    "module": bytes,
}


def pack(content: dict[str, Any]) -> bytes:
    version = 1 if content["rig"]["version"] == 1 and "state" not in content["shapes"] else VERSION
    content = {"format": FORMAT, "version": version, **content}
    return msgpack.packb({**content, "sha256": _checksum(content)})


def read_container(path: Path) -> dict[str, Any]:
    """The file's fields, once its format, version and checksum hold."""
    try:
        with path.open("rb") as file:
            head = file.read(64)
            if FORMAT.encode() not in head:
                raise EslError(f"{path} is not a solver file. Make one with `esl export`.")
            if path.stat().st_size > MAX_MESSAGE_BYTES:
                raise EslError(f"{path} is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB. Export it again.")
            packed = head + file.read()
    except OSError as error:
        raise EslError(f"{path} cannot be read: {error.strerror}. Give a file from `esl export`.") from error

    damaged = EslError(f"{path} is damaged or cut short. Copy it again, or make it again with `esl export`.")
    try:
        content = msgpack.unpackb(packed, max_array_len=4096, max_map_len=256, max_ext_len=0)
    except (ValueError, msgpack.UnpackException) as error:
        raise damaged from error
    if not isinstance(content, dict) or not isinstance(content.get("version"), int):
        raise damaged
    if content["version"] > VERSION:
        raise EslError(
            f"{path} has format version {content['version']}, and this release reads up to {VERSION}. "
            "Upgrade esl-jax, or export the solver again with this release."
        )
    if content.pop("sha256", None) != _checksum(content):
        raise damaged
    if not all(isinstance(content.get(key), kind) for key, kind in _FIELDS.items()):
        raise damaged
    sides = (content["shapes"].get(side) for side in ("width", "height"))
    if not all(isinstance(side, int) and 0 < side <= MAX_SENSOR_SIDE for side in sides):
        raise damaged
    return content


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(msgpack.packb(content)).hexdigest()

"""What `esl info` says of a solver file. It runs nothing, so the file may be for another machine."""

from pathlib import Path
from typing import Any

from esl_jax.errors import EslError
from esl_jax.export.container import FORMAT, read_container
from esl_jax.rigs.summary import summarise_rig


def summarise_solver(path: Path) -> dict[str, Any] | None:
    """None for any other file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(64)
    if FORMAT.encode() not in head or head[0] < 0x80:  # a msgpack map, and not a text that names the format
        return None
    content = read_container(path)
    try:
        target = dict(content["target"])
        return {
            "format": FORMAT,
            "version": content["version"],
            "target": target.pop("name"),
            **target,
            **content["shapes"],
            **content["options"],
            **summarise_rig(content["rig"]),
            "made_with": content["producer"],
        }
    except (KeyError, TypeError, ValueError) as error:
        raise EslError(f"{path} lacks part of its rig or target. Make it again with `esl export`.") from error

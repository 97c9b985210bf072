"""What it takes to compile a solver file again."""

from pathlib import Path
from typing import Any

from esl_jax.core.geometry.rig import Rig
from esl_jax.core.options import CUSTOM_PARTS
from esl_jax.errors import EslError
from esl_jax.export.container import read_container
from esl_jax.rigs.document import rig_from_document


def stored_settings(path: Path, given: dict[str, Any]) -> tuple[Rig, dict[str, Any]]:
    """The file's rig, and keywords for `export_solver`. Its target's are left out if `given` has another."""
    content = read_container(path)
    if any(content["options"].get(name) for name in CUSTOM_PARTS):
        raise EslError(
            f"{path} was made with a custom optimiser, loss or prior. Run the program that exported it again."
        )
    settings = {**content["options"], "max_events": content["shapes"]["max_events"]}
    target = content["target"]
    if given.get("target", target["name"]) == target["name"]:
        settings |= {"target": target["name"], "cpu": target.get("cpu"), "batch": content["shapes"]["batch"]}
    return rig_from_document(content["rig"], str(path)), settings

"""What made a scan, as plain values that streams, bags and folders carry along."""

from collections.abc import Mapping
from typing import Any

from esl_jax import __version__
from esl_jax.core.options import Options


def describe_setup(rig_document: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """This release's version, the rig as in a rig file, and every option of the solver with its default."""
    every = vars(Options()) | dict(options)
    return {"esl_jax": __version__, "rig": rig_document, "options": {k: _plain(v) for k, v in every.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else "custom"

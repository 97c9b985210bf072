"""The `response` section of a rig document. It needs no JAX, so that a board reads it from a solver file."""

from typing import Any

import numpy as np

from esl_jax.core.timing import CUES, DelayCurve, Response
from esl_jax.rigs.fields import Fields

_MOST_DELAY_US = 2000.0  # over 160 of the laser's lines: beyond any pixel that still gives depth


def response_document(response: Response) -> dict[str, Any]:
    return {
        curve.cue: {"at": list(map(float, curve.at)), "delay_us": list(map(float, curve.delay_us))}
        for curve in response
    }


def read_response(document: Fields) -> Response:
    """The response of a whole rig document; () if it has none."""
    fields = document.section("response", optional=True)
    fields.allow_only(*CUES)
    return tuple(_read_curve(fields.section(cue), cue) for cue in fields.tree)


def _read_curve(fields: Fields, cue: str) -> DelayCurve:
    fields.allow_only("at", "delay_us")
    at = fields.numbers("at")
    if len(at) < 2 or at[0] < 0 or (np.diff(at) <= 0).any():
        raise fields.error(
            "at",
            "needs two or more rising numbers, none below zero. "
            "Check it for decimal commas, or run `esl calibrate response` again.",
        )
    delay_us = fields.numbers("delay_us", len(at))
    if np.abs(delay_us).max() > _MOST_DELAY_US:
        raise fields.error(
            "delay_us", f"goes beyond {_MOST_DELAY_US:.0f} us, which no pixel does. Give microseconds."
        )
    return DelayCurve(cue, tuple(at.tolist()), tuple(delay_us.tolist()))

"""A lens's model and coefficients, as calibration files state them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from esl_jax.optics import COUNTS, EQUIDISTANT, RADTAN
from esl_jax.rigs.fields import Fields

_NAME_KEYS = (
    "distortion_model",
    "distortionModel",
    "distortion_type",
    "camera_model",
    "lens_model",
    "model",
    "model_type",
)
_FISHEYE_KEYS = ("fisheye_model", "use_fisheye_model", "use_fisheye", "is_fisheye", "fisheye")
# By the names' letters and digits alone. A pinhole may have any distortion, and "none" has none.
_MODELS = {
    "pinhole": "",
    "none": None,
    **dict.fromkeys(
        ("plumbbob", "rationalpolynomial", "radtan", "pinholeradtan", "radialtangential"), RADTAN
    ),
    **dict.fromkeys(("equidistant", "equi", "pinholeequi", "fisheye", "kannalabrandt"), EQUIDISTANT),
}
_REMEDY = "Calibrate with a radial-tangential (plumb_bob, radtan) or an equidistant model."


def stated_model(sections: Iterable[Fields], further_keys: Sequence[str] = ()) -> str | None:
    """The model that another program's file names: radtan if it is silent, None for no distortion.

    Coefficients mean something else in each model, so any name that is not known is refused.
    """
    claims: dict[str | None, tuple[Fields, str]] = {}
    for fields in sections:
        if "xi" in fields:
            raise fields.error("xi", f"belongs to an omnidirectional lens, which is not supported. {_REMEDY}")
        for key in (key for key in (*_NAME_KEYS, *further_keys) if key in fields):
            name = re.sub(r"[\W_]", "", fields.text(key).lower())
            if name not in _MODELS:
                raise fields.error(
                    key,
                    f"is {fields.text(key)[:40]!r}, a lens model that is not supported. {_REMEDY} "
                    "If the line names only the hardware, delete it.",
                )
            claims[_MODELS[name]] = fields, key
        for key in (key for key in _FISHEYE_KEYS if key in fields):
            is_fisheye = fields.choice(key, ("0", "1", "false", "true")) in ("1", "true")
            claims[EQUIDISTANT if is_fisheye else RADTAN] = fields, key
    claims.pop("", None)
    if len(claims) > 1:
        (fields, key), (_, other), *_ = claims.values()
        raise fields.error(key, f"and `{other}` name different lens models. Delete the one that is wrong.")
    return next(iter(claims), RADTAN)


def read_distortion(fields: Fields, key: str, model: str, padded: bool = False) -> np.ndarray:
    """The model's coefficients. `padded` admits other programs' lists: without k3, or with further zeros."""
    coefficients = fields.numbers(key, *((4, *COUNTS[RADTAN]) if padded else COUNTS[model]))
    least = COUNTS[model][0]
    if len(coefficients) > least and fields.has_decimal_commas(key):
        raise fields.error(key, "seems to have decimal commas. Write every number with a decimal point.")
    if padded and not coefficients[least:].any():
        return np.append(coefficients, 0.0)[:least]
    if len(coefficients) not in COUNTS[model]:
        raise fields.error(
            key, f"holds {len(coefficients)} values, but an {model} lens has {least}. Check the file's model."
        )
    return coefficients

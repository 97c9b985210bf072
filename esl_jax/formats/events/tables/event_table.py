"""Tables of events, from text, NumPy or HDF5: which column is which, and what unit the times have."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from esl_jax.errors import EslError, EslWarning
from esl_jax.events import Events
from esl_jax.formats.events.contents import Hints
from esl_jax.formats.events.tables.nanoseconds import is_sparse, laser_period

BLOCK_ROWS = 1 << 16
US_PER_UNIT = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[u\u00b5\u03bc\ufffd](?:s|secs?)|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
}
_ANY_UNIT = "|".join(_UNIT_WORDS.values())
_NAMES = {
    "t": f"(?:t|ts|times?|timestamps?|stamp)(?:in)?(?:{_ANY_UNIT})?|seconds|microseconds",
    "x": "(?:pixel|pos)?xs?(?:px|pixels?|pos|position|coord|coordinate|addr|address)?|col|column",
    "y": "(?:pixel|pos)?ys?(?:px|pixels?|pos|position|coord|coordinate|addr|address)?|row",
    "p": "ps?|pols?|polarity|polarities|on|sign",
}
_EPOCH_S = (9e8, 4e9)  # 1998 to 2096
_LATEST_US = 2.0**62
_MOST_STRAYS = 0.002  # the share of times that may lie anywhere


def role(name: str) -> str:
    """Which of "t", "x", "y" and "p" a column of this name holds, or "_"."""
    plain = re.sub(r"[\W_]+", "", re.split(r"[(\[]", name.lower())[0].replace("\ufffd", "u"))
    plain = re.sub("^events?", "", plain)
    return next((letter for letter, pattern in _NAMES.items() if re.fullmatch(pattern, plain)), "_")


def is_complete(roles: Sequence[str]) -> bool:
    return all(roles.count(letter) == 1 for letter in "txy") and roles.count("p") <= 1


def is_xy(name: str) -> bool:
    """Whether a column of this name holds pairs of x and y."""
    return bool(re.fullmatch(r"(events?)?(xys?|coords?|coordinates)", re.sub(r"[\W_]+", "", name.lower())))


def event_names(names: Sequence[str]) -> list[str]:
    """Those among the names of arrays that make up a table of events. None of them if they do not."""
    plain = [name for name in names if role(name) != "_"]
    choices = plain, plain + [name for name in names if is_xy(name)]
    return next((each for each in choices if is_complete([role(n) for n in split_names(each)])), [])


def split_names(names: Iterable[str]) -> list[str]:
    return [part for name in names for part in ("xy" if is_xy(name) else [name])]


def split_fields(rows: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of an array with named fields, with its `xy` as two unless it has x and y too."""
    names = rows.dtype.names or ()
    columns: dict[str, np.ndarray] = {}
    for name in names:
        is_pair = name in event_names(names) and is_xy(name) and rows[name].shape[1:] == (2,)
        columns |= dict(zip("xy", rows[name].T, strict=True)) if is_pair else {name: rows[name]}
    return columns


@dataclass(frozen=True)
class Table:
    """How to read the columns of one file. Without a column of polarities, every event is ON."""

    path: Path
    roles: tuple[str, ...]
    unit: str

    @classmethod
    def understand(
        cls,
        path: Path,
        sample: Sequence[np.ndarray],
        names: Sequence[str],
        hints: Hints,
        blocks: Iterable[Sequence[np.ndarray]],
    ) -> Self:
        """From the first rows of each column, and the columns' names if there are any.

        `blocks` gives all rows' columns, and is read only where the first leave the unit in doubt.
        """
        if not sample or not len(sample[0]):
            raise EslError(f"{path} is a table that holds no events. Check the recording, or make it again.")
        roles = _roles(path, sample, names, hints.columns)
        for letter, column in zip(roles, sample, strict=True):
            if letter != "_" and (column.dtype.kind not in "biuf" or column.ndim != 1):
                raise EslError(
                    f"{path} has {letter} values that are not plain numbers. Store one number an event."
                )
        times = sample[roles.index("t")].astype(np.float64)
        _check(path, "times", times, np.abs(times) < 2.0**63, "numbers")
        if not _runs_forward(times, _MOST_STRAYS):
            raise EslError(
                f"{path} has times that do not run forward. Sort it by time, or correct --columns."
            )
        name = names[roles.index("t")] if names else ""
        unit = hints.time_unit or _named_unit(name)
        if unit is None:
            unit = _evident_unit(path, sample[roles.index("t")])
            if unit == "us" and np.median(times) < _EPOCH_S[0] * 1e6 and is_sparse(times):
                _refuse_nanoseconds(path, (_on_events(roles, block) for block in blocks))
        if unit not in US_PER_UNIT:
            raise EslError(f"{path} cannot have times in {unit!r}. Choose one of {', '.join(US_PER_UNIT)}.")
        return cls(path, roles, unit)

    @property
    def details(self) -> dict[str, Any]:
        return {"columns": ",".join(self.roles), "time_unit": self.unit}

    def events(self, columns: Sequence[np.ndarray]) -> Events:
        values = dict(zip(self.roles, columns, strict=True))
        for axis in "xy":
            side = values[axis] if values[axis].dtype.kind != "f" else values[axis].astype(np.float64)
            valid = (side >= 0) & (side <= 0xFFFF)
            valid &= side == np.rint(side) if side.dtype.kind == "f" else True
            _check(self.path, f"{axis} values", side, valid, "whole pixels inside the sensor")
        on = values.get("p", np.ones(len(values["t"]), bool))
        _check(self.path, "polarities", on, _is_polarity(on), "0 and 1, or -1 and 1")
        return Events(
            self.to_us(values["t"]), values["x"].astype(np.uint16), values["y"].astype(np.uint16), on > 0
        )

    def to_us(self, times: np.ndarray) -> np.ndarray:
        """To the nearest microsecond, with no rounding on the way."""
        scale = US_PER_UNIT[self.unit]
        latest = min(_LATEST_US / scale, _LATEST_US)
        _check(self.path, "times", times, np.abs(times.astype(np.float64)) < latest, f"in {self.unit}")
        if times.dtype.kind != "f":
            whole = times.astype(np.int64)
            return (whole + 500) // 1000 if self.unit == "ns" else whole * int(scale)
        exact = times.astype(np.float64)
        if self.unit == "ns":
            return np.floor(exact / 1000 + 0.5).astype(np.int64)
        whole = np.floor(exact)
        return whole.astype(np.int64) * int(scale) + np.floor((exact - whole) * scale + 0.5).astype(np.int64)

    def warn_if_coarse(self, last_time: np.ndarray) -> None:
        """Call it with the file's last time as stored."""
        if last_time.dtype.kind != "f" or not last_time.size:
            return
        step_us = float(np.abs(last_time.astype(np.float64)).max()) * float(np.finfo(last_time.dtype).eps) / 2
        if (step_us := step_us * US_PER_UNIT[self.unit]) > 1:
            warnings.warn(
                f"{self.path} keeps its times as {last_time.dtype}, which by its end rounds them to about "
                f"{step_us:.0f} us. Depth needs 1 us: save whole microseconds as int64.",
                EslWarning,
                stacklevel=2,
            )


def _roles(
    path: Path, sample: Sequence[np.ndarray], names: Sequence[str], given: str | None
) -> tuple[str, ...]:
    if given is not None:
        words = re.split(r"[,;\s]+", given.strip())
        roles = [role(word) for word in (words if len(words) > 1 else words[0])]
        if len(roles) != len(sample) or not is_complete(roles):
            raise EslError(
                f"{path} has {len(sample)} columns, which {given!r} does not describe. Give --columns a name "
                "for each: t, x, y and p once, and _ for any other."
            )
        return tuple(roles)
    if is_complete(roles := [role(name) for name in names]):
        if "p" in roles or len(roles) == 3:
            return tuple(roles)
    elif len(sample) == 4 and all(column.dtype.kind in "biuf" and column.ndim == 1 for column in sample):
        found = _evident_roles([column.astype(np.float64) for column in sample])
        if found and all(named in ("_", evident) for named, evident in zip(roles, found, strict=False)):
            return found
    shown = ", ".join(name[:30] for name in names[:12]) or " ".join(
        str(c[0]).removesuffix(".0") for c in sample[:12]
    )
    raise EslError(
        f"{path} does not show which of its {len(sample)} columns ({shown}) are the time, in rising order, "
        "x, y and the polarity. Name them with --columns, as in t,x,y,p, with _ for any other."
    )


def _evident_roles(columns: list[np.ndarray]) -> tuple[str, ...] | None:
    """Times run forward and polarities are 0 or 1; x is taken to come before y. None if two orders fit."""
    fits = []
    for t in (i for i, column in enumerate(columns) if np.isfinite(column).all() and _runs_forward(column)):
        for p in (i for i, column in enumerate(columns) if i != t and _is_polarity(column).all()):
            x, y = (i for i in range(4) if i not in (t, p))
            if np.mean([np.abs(columns[i]) <= 0xFFFF for i in (x, y)]) > 0.5:
                fits.append(tuple({t: "t", x: "x", y: "y", p: "p"}[i] for i in range(4)))
    if len(fits) > 1:  # in a few rows a coordinate can rise too, but only times have fractions
        fractional = [i for i, column in enumerate(columns) if (column != np.rint(column)).any()]
        fits = [roles for roles in fits if [roles.index("t")] == fractional]
    return fits[0] if len(fits) == 1 else None


def _without_strays(times: np.ndarray) -> np.ndarray:
    """Without the few times that lie further from all others than those span."""
    ordered, few = np.sort(times.astype(np.float64)), int(_MOST_STRAYS * len(times))
    low, high = ordered[few], ordered[-1 - few]
    return times[(times >= 2 * low - high) & (times <= 2 * high - low)] if high > low else times


def _runs_forward(times: np.ndarray, most_falls: float = 1e-4) -> bool:
    """Read-out swaps neighbours, a clock may be reset once or twice, and a few times may be damaged."""
    times = _without_strays(times)
    falls = times[:-1] - times[1:]
    far = np.count_nonzero(falls > 0.01 * np.ptp(times))
    return bool(far <= most_falls * len(times) and np.count_nonzero(falls > 0) <= np.count_nonzero(falls < 0))


def _is_polarity(values: np.ndarray) -> np.ndarray:
    return (values == 0) | (values == 1) | (values == -1)


def _named_unit(name: str) -> str | None:
    rest = re.sub(r"^(events?[\W_]*)?(timestamps?|times?|stamp|ts|t)", "", name.lower().strip())
    words = re.findall("[a-z\u00b5\u03bc\ufffd]+", rest)
    return next((u for u, spelt in _UNIT_WORDS.items() if words and re.fullmatch(spelt, words[-1])), None)


def _evident_unit(path: Path, stored: np.ndarray) -> str:
    """Whole numbers are microseconds and fine fractions are seconds, unless their size says otherwise."""
    stored = _without_strays(stored)
    times = stored.astype(np.float64)
    dated = next(
        (u for u, us in US_PER_UNIT.items() if _EPOCH_S[0] < times[0] * (us / 1e6) < _EPOCH_S[1]), None
    )
    if (times == np.rint(times)).all():
        if dated in ("us", "ns"):
            return dated
        on_thousands = np.ptp(times) > 0 and not (np.diff(times) % 1000).any()
        if dated != "ms" and (
            not times.any() or len(times) < 10 or ((times % 1000).any() and not on_thousands)
        ):
            return "us"
    else:
        slack = 2e3 * np.finfo(stored.dtype).eps * np.abs(times)
        fine = (np.abs(times * 1e3 - np.rint(times * 1e3)) > slack).any() or slack.max() > 0.25
        if fine and dated in ("s", "us"):
            return dated
        if fine and not dated and np.ptp(times) < 0.02 * len(times):
            return "s"
    raise EslError(
        f"{path} has times, from {stored[0]} to {stored[-1]} in its first {len(times)} rows, whose unit "
        "cannot be told. Give --time-unit s, ms, us or ns."
    )


def _on_events(roles: Sequence[str], block: Sequence[np.ndarray]) -> list[np.ndarray]:
    """t, x and y. OFF events trail the laser by up to milliseconds, and would blur its period."""
    on = block[roles.index("p")] > 0 if "p" in roles else slice(None)
    return [block[roles.index(letter)][on] for letter in "txy"]


def _refuse_nanoseconds(path: Path, blocks: Iterable[Sequence[np.ndarray]]) -> None:
    if period := laser_period(blocks):
        raise EslError(
            f"{path} seems to have times in nanoseconds: its pixels then fire at {1e9 / period:.1f} Hz, "
            f"as under a projector. Give --time-unit ns, or us if they fire every {period / 1e6:.1f} s."
        )


def _check(path: Path, what: str, values: np.ndarray, valid: np.ndarray, expected: str) -> None:
    if not valid.all():
        raise EslError(
            f"{path} has {values[~valid][0]} among its {what}, which must be {expected}. "
            "Correct the value, or the columns' order with --columns."
        )

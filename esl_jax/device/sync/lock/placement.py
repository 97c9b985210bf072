"""Decides where the sweep lies, when the light that the camera sees may be only a part of it."""

from dataclasses import dataclass, field

import numpy as np

from esl_jax.core.timing import Timing
from esl_jax.device.sync.light.survey import Limit, Survey
from esl_jax.device.sync.lock.pulses import Pulses

_LEAST_DUTY = 0.74  # the projectors measured so far draw for about 78% of the period
_LONGEST_DUTY = 0.82
_GUESS_SHARE = 0.6  # of the time that is hidden, as a standard deviation: the guess may miss by all of it
_USUAL_LEAD_PX = 3.0  # as in the paper's recordings; it is the error where nothing tells the lead
_MOST_ERROR_US = 10.0
_FEW_EVENTS = 60  # within one blur of an edge; a line that crosses a sensor has over a hundred
_LEAD_SLACK = 0.25  # the share by which the lead may change with the scene and the light
_REMEDY = (
    "Project white onto a surface that shows the camera the whole picture, or give --sweep-us and, with a "
    "trigger, --trigger-latency-us, as `esl sync` reports them for such a recording."
)


@dataclass
class Placement:
    start_us: float
    sweep_us: float
    sees_start: bool = False  # whether the light's first edge is the sweep's
    sees_end: bool = False
    latency_us: float | None = None  # after a trigger pulse that keeps time with the laser
    error_us: float = 0.0  # beyond noise: how far off a guess among several places may be
    doubts: dict[str, str] = field(default_factory=dict)


def place(survey: Survey, timing: Timing, pulses: Pulses | None, expected_us: float | None) -> Placement:
    """`pulses` count from the light's first edge. `expected_us` is the start by an earlier lock's clock."""
    first, last, known_us = survey.first, survey.last, timing.sweep_us
    span_us = last.t_us - first.t_us
    slack_us = leeway_us(survey) + 5 + 3 * float(np.hypot(first.error_us, last.error_us))
    doubts = {}
    if known_us is not None and span_us > known_us + slack_us:
        doubts["length"] = (
            f"The laser shines for {span_us:.0f} us, longer than the sweep of {known_us:.0f} us that was "
            "given, so the measured length is used. Correct --sweep-us or the rig's sweep length."
        )
        known_us = None
    if known_us is not None and span_us > known_us - slack_us:
        start_us = (first.t_us + last.t_us - known_us) / 2
        placed = Placement(start_us, known_us, first.level > 0, last.level > 0)
    elif placed_by_trigger := _by_trigger(survey, timing.trigger_latency_us, known_us, pulses, slack_us):
        placed = placed_by_trigger
    elif known_us is not None:
        placed = _by_length(survey, known_us, pulses, expected_us, slack_us)
    else:
        placed = _by_light(survey, pulses)
    error_us = max(first.error_us * placed.sees_start, last.error_us * placed.sees_end)
    if error_us > _MOST_ERROR_US and not placed.doubts:
        doubts["faint"] = _vague(first if first.error_us * placed.sees_start == error_us else last)
    if "offset" in placed.doubts:
        placed.error_us = _GUESS_SHARE * max((known_us or _LONGEST_DUTY * survey.period_us) - span_us, 0.0)
    elif not placed.sees_start and not last.lead_us:
        placed.error_us = _USUAL_LEAD_PX * survey.grain.pitch_us
    placed.doubts |= doubts
    if pulses:
        _tie_to_trigger(placed, survey, timing.trigger_latency_us, pulses, slack_us)
    return placed


def leeway_us(survey: Survey) -> float:
    """How far two measurements of one limit may differ, without noise.

    A camera column that runs along the laser's line moves an edge by up to half a column's time.
    """
    return 0.5 * survey.grain.pitch_us + _LEAD_SLACK * survey.last.lead_us


def _pulses_before(survey: Survey, pulses: Pulses, latency_us: float, slack_us: float) -> np.ndarray:
    """The starts that the pulses allow, latest first."""
    lead_us = (slack_us - pulses.offsets_us - latency_us) % survey.period_us - slack_us
    return survey.first.t_us - np.sort(lead_us)


def _by_trigger(
    survey: Survey, latency_us: float | None, known_us: float | None, pulses: Pulses | None, slack_us: float
) -> Placement | None:
    if pulses is None or latency_us is None:
        return None
    first, last = survey.first, survey.last
    starts_us = _pulses_before(survey, pulses, latency_us, slack_us)
    starts_us = starts_us[starts_us + (known_us or 0.97 * survey.period_us) > last.t_us - slack_us]
    if not len(starts_us):
        return None
    at_start = (np.abs(starts_us - first.t_us) < slack_us) & (first.flaw is None)
    at_end = (np.abs(starts_us + (known_us or np.inf) - last.t_us) < slack_us) & (last.flaw is None)
    best = int((at_start | at_end).argmax())
    start_us = float(starts_us[best])
    placed = Placement(start_us, known_us or last.t_us - start_us, bool(at_start[best]), bool(at_end[best]))
    if len(starts_us) > 1 and not (placed.sees_start or placed.sees_end):
        placed.doubts["offset"] = (
            f"The sweep's first lines are not seen, and any of {len(starts_us)} trigger pulses could "
            f"start it. The latest is used, so depth may be shifted. {_REMEDY}"
        )
    elif known_us is None and first.flaw is None and not placed.sees_start:
        placed.doubts["offset"] = (
            f"The light begins abruptly {first.t_us - start_us:.0f} us after the start that the trigger "
            "gives. The trigger is followed, so depth is shifted unless the first lines are dark. Check "
            "--trigger-latency-us and --trigger-edge, or give --sweep-us."
        )
    if known_us is None:
        placed.sees_end = last.level > 0
        if last.flaw:
            placed.doubts["offset"] = _unseen("last", last.flaw)
    return placed


def _by_length(
    survey: Survey, known_us: float, pulses: Pulses | None, expected_us: float | None, slack_us: float
) -> Placement:
    first, last = survey.first, survey.last
    by_start = Placement(first.t_us, known_us, sees_start=first.level > 0)
    by_end = Placement(last.t_us - known_us, known_us, sees_end=last.level > 0)
    if expected_us is not None:
        for placed, limit in ((by_start, first), (by_end, last)):
            if limit.flaw is None and abs(placed.start_us - expected_us) < 2 * slack_us:
                return placed
    hidden_us = first.t_us - by_end.start_us
    seen = f"The camera sees {known_us - hidden_us:.0f} us of a sweep of {known_us:.0f} us"
    if (first.flaw is None) != (last.flaw is None):
        placed, gone, kept = (by_end, "first", "last") if first.flaw else (by_start, "last", "first")
        placed.doubts["one edge"] = (
            f"{seen}: its {gone} lines {first.flaw or last.flaw}. The sweep is placed by its {kept} line "
            "alone, which is right unless the picture is dark on that side too."
        )
        if first.flaw and not last.lead_us:
            placed.doubts["one edge"] += (
                " Only the first lines show the spot's width, so depth may also be shifted by a few percent. "
                "Run `esl calibrate timing` once with the whole picture in view, to store that in the rig."
            )
        return placed
    placed, how = Placement(by_end.start_us + hidden_us / 2, known_us), "The seen part is centred"
    if first.flaw is None:
        placed, how = by_start, "The light's beginning is taken as the start"
    if pulses and len(pulses.offsets_us) == 1:
        pulse_us = float(_pulses_before(survey, pulses, 0.0, slack_us)[0])
        if pulse_us > by_end.start_us - 500:  # about the longest latency of a sensor
            placed, how = (
                Placement(max(pulse_us, by_end.start_us), known_us),
                "The trigger is taken as the start",
            )
            if first.flaw is None:
                placed = min(by_start, by_end, key=lambda option: abs(option.start_us - pulse_us))
                how = "The edge that agrees best with the trigger is used"
    placed.doubts["offset"] = (
        f"{seen}, and the events do not tell which part. {how}, so the sweep's offset may be wrong by up to "
        f"{hidden_us:.0f} us and all depth shifted. {_REMEDY}"
    )
    if first.flaw is None and hidden_us < first.lead_us:
        placed.doubts["offset"] = (
            f"The sweep seems {hidden_us:.0f} us shorter than its known {known_us:.0f} us. Pixels on far or "
            "dark surfaces answer late when the laser comes on, so all depth may be shifted by a part of "
            "that. Move nearer, or let the first lines fall on something bright."
        )
    return placed


def _by_light(survey: Survey, pulses: Pulses | None) -> Placement:
    first, last = survey.first, survey.last
    placed = Placement(first.t_us, last.t_us - first.t_us, first.level > 0, last.level > 0)
    if first.flaw or last.flaw:
        placed.doubts["offset"] = _unseen("first" if first.flaw else "last", first.flaw or last.flaw)
    elif placed.sweep_us < _LEAST_DUTY * survey.period_us:
        placed.doubts["offset"] = (
            f"The laser is seen for only {placed.sweep_us / survey.period_us:.0%} of each period, where most "
            f"projectors take 78%. If a side of the picture is dark or unseen, the sweep's limits are wrong "
            f"and all depth is shifted. {_REMEDY}"
        )
    if first.flaw and pulses and len(pulses.offsets_us) == 1:
        pulse_us = float(_pulses_before(survey, pulses, 0.0, 0.0)[0])
        if last.t_us - pulse_us < 0.9 * survey.period_us:
            placed.start_us, placed.sweep_us, placed.sees_start = pulse_us, last.t_us - pulse_us, False
            placed.doubts["offset"] += " Until then the trigger is taken as the start, with no latency."
    return placed


def _vague(limit: Limit) -> str:
    if limit.level * limit.blur_us < _FEW_EVENTS:
        return (
            "So few events mark the sweep's limits that they may be far off, and all depth "
            "shifted. Project a brighter or fuller picture."
        )
    return (
        f"The edges of the light are ragged, so the sweep's limits may be {2 * limit.error_us:.0f} us off, "
        "and all depth shifted. Record more scans, or lower the event rate if the sensor's read-out is "
        "overloaded."
    )


def _unseen(which: str, flaw: str | None) -> str:
    return (
        f"The sweep's {which} lines {flaw}. Its limits cannot be known from the events, "
        f"so all depth may be shifted. {_REMEDY}"
    )


def _tie_to_trigger(
    placed: Placement, survey: Survey, given_us: float | None, pulses: Pulses, slack_us: float
) -> None:
    """Measure the latency from the pulse that the given one points at, or from the last before the start."""
    lags_us = placed.start_us - survey.first.t_us - pulses.offsets_us
    if given_us is None:
        early_us = min(500.0, survey.period_us / len(lags_us) / 4)
        placed.latency_us = float(((lags_us + early_us) % survey.period_us).min() - early_us)
        return
    off_us = (lags_us - given_us + survey.period_us / 2) % survey.period_us - survey.period_us / 2
    placed.latency_us = given_us + float(off_us[np.abs(off_us).argmin()])
    if abs(placed.latency_us - given_us) > slack_us:
        placed.doubts["latency"] = (
            f"The laser starts {placed.latency_us:.0f} us after the trigger, not the {given_us:.0f} us "
            "given, so the laser is followed. Correct --trigger-latency-us or --trigger-edge."
        )

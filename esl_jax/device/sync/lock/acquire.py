"""From a survey of the laser, its triggers and any earlier lock, to a tracker."""

import math
from dataclasses import replace

import numpy as np

from esl_jax.core.timing import Timing
from esl_jax.device.sync.light.pixels import Grid, Times
from esl_jax.device.sync.light.survey import Survey
from esl_jax.device.sync.lock.placement import leeway_us, place
from esl_jax.device.sync.lock.pulses import Pulses, find_pulses
from esl_jax.device.sync.lock.tracker import Tracker
from esl_jax.device.sync.lock.trigger import Trigger
from esl_jax.device.sync.status import Doubts
from esl_jax.errors import EslError

_LONGEST_LEAD_PX = 12  # four sigmas of the widest spot


def lock_on(
    grid: Grid,
    survey: Survey,
    triggers: tuple[Times, np.ndarray],
    given: Timing,
    previous: Tracker | None,
    doubts: Doubts,
    patient: bool,
) -> Tracker | None:
    """`triggers` are times and channels. If `patient`, give None rather than lock onto a doubtful offset."""
    if given.sweep_us is not None and given.sweep_us >= survey.period_us:
        unknown = replace(given, sweep_us=None, trigger_latency_us=None)
        raise EslError(
            f"{doubts.prefix}A sweep of {given.sweep_us:g} us does not fit into the period of "
            f"{survey.period_us:.0f} us: the projector runs at {1e6 / survey.period_us:.1f} Hz. Give "
            f"--sweep-us {place(survey, unknown, None, None).sweep_us:.0f}, which is what these events show, "
            "or store that in the rig with `esl calibrate timing`."
        )
    if previous and abs(previous.period_us / survey.period_us - 1) > 0.01:
        previous = None
    timing, expected_us = _recall(given, survey, previous) if previous else (given, None)

    pulses = find_pulses(*triggers, survey.first.t_us, survey.period_us, survey.scans)
    drifts = len(triggers[0]) > 2 and (
        pulses is None or abs(pulses.drift_us) > 1 + 4 * survey.period_error_us + pulses.spread_us
    )
    if drifts and pulses and survey.first.flaw and survey.last.flaw and timing.trigger_latency_us is not None:
        # With no edge in view the scene's motion may have falsified the period. The tracker finds out.
        survey, drifts = replace(survey, period_us=survey.period_us + pulses.drift_us), False
    drifts |= bool(previous and previous.trigger.state == "drifting")

    if survey.burst is None and survey.first.flaw:
        lead_us = timing.lead_us or _overhang_us(survey, timing, None if drifts else pulses)
        survey = replace(survey, last=survey.last.led_by(lead_us))
    placed = place(survey, timing, None if drifts else pulses, expected_us)
    if patient and "offset" in placed.doubts:
        return None
    if given.trigger_latency_us is None:
        placed.doubts.pop("latency", None)
    if previous and placed.sweep_us > previous.sweep_us + leeway_us(survey):
        placed.doubts["grown"] = (
            f"The sweep has grown from {previous.sweep_us:.0f} to {placed.sweep_us:.0f} us. If a part of it "
            "was dark before, the depth of earlier scans is shifted: "
            f"run again with --sweep-us {placed.sweep_us:.0f}."
        )
    for kind, message in placed.doubts.items():
        doubts.warn(kind, message)
    trigger = Trigger(pulses, placed.latency_us, doubts)
    if drifts:
        trigger.drop()
    return Tracker(grid, survey, placed, trigger, placed.sweep_us == given.sweep_us, doubts)


def _overhang_us(survey: Survey, timing: Timing, pulses: Pulses | None) -> float:
    """The lead, as the time from the last line to the end of the light, if a trigger says when that is."""
    if pulses is None or timing.sweep_us is None or timing.trigger_latency_us is None or survey.last.flaw:
        return 0.0
    due_us = survey.first.t_us + pulses.offsets_us + timing.trigger_latency_us + timing.sweep_us
    late_us = float(((survey.last.t_us - due_us) % survey.period_us).min())
    return late_us if 0.5 < late_us / survey.grain.pitch_us < _LONGEST_LEAD_PX else 0.0


def _recall(timing: Timing, survey: Survey, previous: Tracker) -> tuple[Timing, float]:
    """What a lost lock had learnt, and the start that its clock expects."""
    if timing.trigger_latency_us is None and "offset" not in previous.placed.doubts:
        timing = replace(timing, trigger_latency_us=previous.trigger.latency_us)
    if timing.sweep_us is None and survey.last.t_us - survey.first.t_us < previous.sweep_us + leeway_us(
        survey
    ):
        timing = replace(timing, sweep_us=previous.sweep_us)
    timing = replace(timing, lead_us=previous.spot.lead_us or timing.lead_us)
    periods = math.floor((survey.first.t_us + 100 - previous.start_us) / previous.period_us)
    return timing, previous.start_us + periods * previous.period_us

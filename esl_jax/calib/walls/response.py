"""The pixels' response: how much later a dark one fires than a bright one, from a flat, patterned surface."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from esl_jax.calib.report import PoseError, Report, coverage_grid
from esl_jax.calib.walls.inputs import Input, WallInputs
from esl_jax.calib.walls.response_chart import Chart, find_chart
from esl_jax.calib.walls.response_fit import Errors, ResponseProblem
from esl_jax.calib.walls.still_scans import STILL, scene_change
from esl_jax.core.geometry.rig import Rig
from esl_jax.core.timing import CUES, DelayCurve, Response, Timing
from esl_jax.device.sync import find_sweeps
from esl_jax.device.sync.response.cues import CuedSweep
from esl_jax.device.sync.response.delay import delays_us, first_lines_delay_us
from esl_jax.errors import EslError, EslWarning
from esl_jax.formats.events.recording import open_events
from esl_jax.rigs.files import check_size

_MOST_SCANS = 12  # of one chart; the fit's noise is then far below what it cannot model
_FURTHER_CUE = 0.9  # a second cue must cut the held-out error to this share
_MOST_RELIEF_LEFT = 0.8  # of the relief on held-out pixels, for a correction to be kept
# A pixel's jitter is in its cue too, so a curve finds something to mend on any wall: 1 us of relief on
# IEBCS's white one, where its chart has 20. A pattern must stand clear of that.
_LEAST_RELIEF_US, _LEAST_RELIEF_IN_NOISE = 5.0, 1.2
_CUE_WORDS = {
    "off_us": "the time to the first OFF event",
    "repeat_us": "the time to the second ON event",
    "repeats": "the number of repeats",
}
_PATTERN = "a flat, matt print with large patches from white to black"
_OFF_EVENTS = "Let the camera send OFF events, by lowering their threshold with --biases, and record again."


class ChartInputs(WallInputs):
    """Recordings of flat, patterned surfaces."""

    def charts(self, timing: Timing) -> list[Chart]:
        uncorrected = dataclasses.replace(timing, response=())
        return [
            find_chart(self._rig, item.name, self._still_sweeps(item, uncorrected), item.mask)
            for item in self._inputs
        ]

    def matching_clock(self, timing: Timing, given: dict[str, Any]) -> tuple[Timing, list[str]]:
        """`timing` with its lead and latency measured again, and sentences about that.

        They place a sweep whose first lines are not seen, so they must be those of the response's reference.
        """
        words = {"lead_us": "The spot's lead", "trigger_latency_us": "The trigger's latency"}
        old = {key: getattr(timing, key) for key in words if getattr(timing, key) is not None}
        try:
            measured = self.measure_timing(given)[0] if old else timing
        except EslError:  # the chart does not show the whole sweep
            return timing, []
        new = {key: value for key in old if (value := getattr(measured, key)) not in (None, old[key])}
        return dataclasses.replace(timing, **new), [
            f"{words[key]} goes from {old[key]:.0f} to {value:.0f} us, to match the correction."
            for key, value in new.items()
        ]

    def _still_sweeps(self, item: Input, timing: Timing) -> list[CuedSweep]:
        if not item.is_recording:
            raise EslError(
                f"{item.name}: time maps hold only a pixel's first event, and its further ones tell how "
                "bright it is. Give the recording."
            )
        camera, recording = self._rig.camera, open_events(item.path, **self._reader)
        if recording.width is not None and recording.height is not None:
            check_size(camera, (recording.width, recording.height), "camera", f"{item.path}: the rig")
        found = find_sweeps(recording.chunks(), camera.width, camera.height, timing, item.name, cues=True)
        sweeps = [sweep for sweep in itertools.islice(found, _MOST_SCANS) if isinstance(sweep, CuedSweep)]
        sweeps = [sweep for sweep in sweeps if not sweep.faults] or sweeps
        middle = sweeps[len(sweeps) // 2].time_map()
        still = [sweep for sweep in sweeps if scene_change(middle, sweep.time_map()) < STILL] or sweeps
        if len(still) < 0.8 * len(sweeps):
            message = f"{item.name}: something moved, so only {len(still)} of {len(sweeps)} scans are used."
            warnings.warn(message, EslWarning, stacklevel=2)
        return still


def calibrate_response(rig: Rig, charts: Sequence[Chart]) -> tuple[Rig, Report]:
    """The rig with a new response, or as it was if none helps on held-out pixels; and the report."""
    held = [cue for cue in CUES if all(cue in sweep.cues for chart in charts for sweep in chart.sweeps)]
    problem = ResponseProblem(charts, held)
    cues = _best_cues(problem)
    before, after = _pooled(problem.held_out(())), _pooled(problem.held_out(cues))
    to_mm = 1e3 * float(np.median(np.concatenate([chart.metres_per_us for chart in charts])))
    if refusal := _refusal(held, before, after, to_mm):
        (cause, remedy), cues, after = refusal, (), before
        kept = "The rig keeps its earlier response" if rig.timing.response else "The rig gets no response"
        findings, doubts = (
            [f"No correction was learnt: {cause}. {kept}."],
            ["Paint will show as relief, as before."],
        )
        next_step = f"{remedy} Or scan with the rig as it is."
        response: Response = ()
    else:
        response = _referred(problem.response(problem.fit(cues)), charts)
        rig = dataclasses.replace(rig, timing=dataclasses.replace(rig.timing, response=response))
        findings, doubts = _findings(response, charts, before, after, to_mm), []
        next_step = (
            "Scan with the new rig. Run this step again if the biases or the room's light change much."
        )
        if "off_us" not in held:
            doubts.append(f"ON events alone tell pale greys apart poorly. {_OFF_EVENTS}")
    findings += [
        f"{chart.name}: {1 - chart.share:.0%} of the lit area is not on the surface, and was left out."
        for chart in charts
        if chart.share < 0.9
    ]
    y, x = np.divmod(np.concatenate([chart.pixel for chart in charts]), rig.camera.width)
    return rig, Report(
        "Response",
        tuple(findings),
        _poses(problem, charts, cues),
        "mm",
        {"camera": coverage_grid(np.column_stack([x, y]), rig.camera.width, rig.camera.height)},
        after.relief_us * to_mm * 1e-3,
        float(np.median(np.concatenate([chart.depth_m for chart in charts]))),
        next_step,
        tuple(doubts),
        _profiles(charts, response),
        ("pixels by their cue, bright to dark (%)", "delay (us)"),
        scope="for paint only",
    )


def _best_cues(problem: ResponseProblem) -> tuple[str, ...]:
    """The best cue on held-out pixels, and then each other one that clearly adds to it."""
    cues: tuple[str, ...] = ()
    bar_us = np.inf
    while others := [(*cues, cue) for cue in problem.shapes if cue not in cues]:
        error_us, best = min((_pooled(problem.held_out(each)).scan_us, each) for each in others)
        if error_us > bar_us:
            break
        cues, bar_us = best, _FURTHER_CUE * error_us
    return cues


def _refusal(held: Sequence[str], before: Errors, after: Errors, to_mm: float) -> tuple[str, str] | None:
    """Why no correction is kept, and the remedy."""
    noise_us = max(before.scan_us**2 - before.relief_us**2, 0) ** 0.5
    if not held:
        return "the recording holds no cue, since hardly a pixel fires again after the laser", _OFF_EVENTS
    if before.relief_us < max(_LEAST_RELIEF_US, _LEAST_RELIEF_IN_NOISE * noise_us):
        return (
            f"the recording holds no cue, since the surface is plain, with {before.relief_us * to_mm:.1f} mm "
            "of relief",
            f"Record {_PATTERN}.",
        )
    if after.relief_us > _MOST_RELIEF_LEFT * before.relief_us or after.scan_us >= before.scan_us:
        return (
            "the pixels' further events hold no cue to their delay. On pixels left out of the fit, the best "
            f"curve only takes the relief from {before.relief_us * to_mm:.1f} to "
            f"{after.relief_us * to_mm:.1f} mm",
            f"Check that the surface is {_PATTERN}, or mark it with --region."
            if "off_us" in held
            else _OFF_EVENTS,
        )
    return None


def _pooled(errors: Sequence[Errors]) -> Errors:
    return Errors(*np.sqrt(np.mean(np.square(errors), 0)).tolist())


def _referred(response: Response, charts: Sequence[Chart]) -> Response:
    """With no delay for the pixels that placed these sweeps, or else for the mean pixel; and rounded."""
    references_us = []
    for chart in charts:
        for sweep in chart.sweeps:
            delay_us = delays_us(sweep, response)
            first_us = first_lines_delay_us(sweep, delay_us)
            references_us.append(np.nanmean(delay_us[chart.pixel]) if first_us is None else first_us)
    share_us = np.median(references_us) / len(response)
    return tuple(
        DelayCurve(curve.cue, curve.at, tuple(np.round(np.array(curve.delay_us) - share_us, 1).tolist()))
        for curve in response
    )


def _findings(
    response: Response, charts: Sequence[Chart], before: Errors, after: Errors, to_mm: float
) -> list[str]:
    delay_us = np.concatenate([_mean_delays_us(chart, chart.sweeps, response) for chart in charts])
    walk_us = np.ptp(np.nanpercentile(delay_us, [5, 95]))
    return [
        f"Cue: {' and '.join(_CUE_WORDS[curve.cue] for curve in response)}. The darkest pixels fire "
        f"{walk_us:.0f} us after the brightest, which is {walk_us * to_mm:.1f} mm here.",
        f"Relief on pixels left out of the fit: {before.relief_us * to_mm:.1f} mm RMS before and "
        f"{after.relief_us * to_mm:.1f} mm after. With the noise of a single scan: "
        f"{before.scan_us * to_mm:.1f} mm before and {after.scan_us * to_mm:.1f} mm after.",
    ]


def _poses(problem: ResponseProblem, charts: Sequence[Chart], cues: Sequence[str]) -> tuple[PoseError, ...]:
    unknowns, held_out = problem.fit(cues), iter(problem.held_out(cues))
    poses = []
    for chart, halves in zip(charts, problem.halves, strict=True):
        to_mm = 1e3 * float(np.median(chart.metres_per_us))
        for name, tiles in zip(("one half", "other half"), halves, strict=True):
            errors = tiles.errors(unknowns), next(held_out)
            poses.append(PoseError(f"{chart.name}, {name}", *(each.relief_us * to_mm for each in errors)))
    return tuple(poses)


def _profiles(charts: Sequence[Chart], response: Response) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """How late pixels fire before and after. Other scans sort them, so that their noise draws no slope."""
    if not response:
        return {}
    rows = []
    for chart in charts:
        others = chart.sweeps[1::2] or chart.sweeps
        late_us = _mean(chart.late_us[::2])
        left_us = late_us - _mean_delays_us(chart, chart.sweeps[::2], response)
        rows.append(np.column_stack([_mean_delays_us(chart, others, response), late_us, left_us]))
    table = np.concatenate(rows)
    table = table[np.isfinite(table).all(-1)]
    table = (table - table.mean(0))[np.argsort(table[:, 0], kind="stable")]
    means = np.array([group.mean(0) for group in np.array_split(table, 20)])
    percent = np.arange(2.5, 100, 5)
    return {"before": (percent, means[:, 1]), "after": (percent, means[:, 2])}


def _mean_delays_us(chart: Chart, sweeps: Sequence[CuedSweep], response: Response) -> np.ndarray:
    delays = [np.where(sweep.lit().ravel(), delays_us(sweep, response), np.nan) for sweep in sweeps]
    return _mean(np.array([each[chart.pixel] for each in delays]))


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis. `np.nanmean` would warn of pixels that never fired."""
    count = np.isfinite(values).sum(0)
    return np.nansum(values, 0) / np.where(count > 0, count, np.nan)

"""Looks each sweep over for what the stream lost, and writes that into it."""

import dataclasses
import math
from typing import NamedTuple

from esl_jax.device.sync.faults.holes import Texture, find_holes, noise_rate
from esl_jax.device.sync.faults.log import FaultLog
from esl_jax.device.sync.faults.rhythm import REACH_US, Rhythm
from esl_jax.device.sync.faults.rows import RowCounts, find_bands
from esl_jax.device.sync.light.pixels import Times
from esl_jax.device.sync.lock.tracker import Tracker
from esl_jax.device.sync.sweep import Sweep

_LONGEST_LOSS = 600  # scans; rows that stay dark for longer are taken for the scene
_LONGEST_HOLE = 30  # whole periods; a longer silence is a pause of the recording


class InspectedSweep(NamedTuple):
    """A sweep, and what its period showed."""

    sweep: Sweep
    texture: Texture
    holes_us: list[tuple[float, float]]  # since its start
    lost_before: int  # whole periods without any event
    missing: int  # pulses
    extra: int


class Inspector:
    """Times count as the tracker's do."""

    def __init__(self, log: FaultLog) -> None:
        self.faulty_scans = 0
        self.excused_us = -math.inf  # on the camera's clock: events before it were skipped on purpose
        self._log = log
        self._sound: RowCounts | None = None
        self._rhythm: Rhythm | None = None
        self._judged_us, self._texture = 0.0, Texture(0.0, 0.0, 0.0)
        self._unsound = self._silent = 0  # scans

    def lock(self, tracker: Tracker, step_us: float) -> None:
        """Begin anew, with the tracker at its first sweep."""
        pulses, self._sound, self._silent = tracker.trigger.pulses, None, 0
        self._texture = Texture(tracker.survey.grain.jitter_us, step_us, 0.0)
        self._rhythm = Rhythm(pulses, tracker.survey.first.t_us, tracker.start_us) if pulses else None
        # Pulses before the first sweep's own may have come before the stream, or the projector, began.
        self._judged_us = max(tracker.start_us - (tracker.trigger.latency_us or 0) - REACH_US, 0)

    def pass_over(self, silent: int, period_us: float) -> None:
        """Take note of sweeps in whose time there was no event, not even noise."""
        self._silent += silent * bool(self._texture.is_silenced(period_us / 2))

    def look(
        self,
        sweep: Sweep,
        tracker: Tracker,
        t_us: Times,
        zero_us: int,
        pulses_us: Times,
        due_us: float,
    ) -> InspectedSweep:
        """`t_us` is the period's ON events since `zero_us`. `pulses_us` is complete until `due_us`."""
        start_us = tracker.start_us - zero_us
        noise, usual = noise_rate(t_us, start_us), self._texture.noise_per_us
        self._texture = self._texture._replace(
            noise_per_us=usual + 0.25 * (noise - usual) if usual else noise
        )
        holes_us = find_holes(t_us, start_us, sweep.sweep_us, self._texture)
        silent, self._silent = self._silent * (self._silent <= _LONGEST_HOLE), 0
        until_us, pulses = due_us - REACH_US, (0, 0)
        if self._rhythm:
            from_us = max(self._judged_us, until_us - tracker.period_us - REACH_US)
            pulses = self._rhythm.count(pulses_us, tracker.start_us, tracker.period_us, from_us, until_us)
        self._judged_us = until_us
        if sweep.start_us - tracker.period_us < self.excused_us:
            return InspectedSweep(sweep, self._texture, [], 0, 0, 0)
        return InspectedSweep(sweep, self._texture, holes_us, silent, *pulses)

    def judge(self, findings: list[InspectedSweep]) -> list[Sweep]:
        """The sweeps with their faults. Of those held for a lock, the fullest shows what the first lack."""
        counts = [RowCounts(finding.sweep) for finding in findings]
        if self._sound is None and counts:
            self._sound, self._unsound = max(counts, key=lambda one: one.events), 0
        return [self._judge(*pair) for pair in zip(findings, counts, strict=True)]

    def _judge(self, finding: InspectedSweep, counts: RowCounts) -> Sweep:
        sweep, texture, holes_us, lost_before, missing, extra = finding
        ms, faults = sweep.sweep_us / 1000, {}
        holes = [(a / sweep.sweep_us, b / sweep.sweep_us) for a, b in holes_us]
        bands = find_bands(counts, self._sound or counts, holes, texture)
        self._unsound = self._unsound + 1 if bands or holes else 0
        if not 0 < self._unsound <= _LONGEST_LOSS:
            self._sound = counts
        if bands:
            spans = [f"{a} to {b} from {c * ms:.1f} to {d * ms:.1f} ms" for a, b, c, d in bands]
            faults["rows"] = f"lacks rows {_some(spans)} of its sweep"
        if holes or lost_before:
            spans = [f"from {a * ms:.2f} to {b * ms:.2f} ms" for a, b in holes]
            phrases = [f"has a hole {_some(spans)} of its sweep"] if holes else []
            phrases += [f"follows a hole of {_counted(lost_before, 'whole scan')}"] if lost_before else []
            faults["hole"] = " and ".join(phrases)
        if missing:
            faults["missing"] = f"lacks {_counted(missing, 'trigger pulse')}"
        if extra:
            faults["extra"] = f"has {_counted(extra, 'extra trigger pulse')}"
        self.faulty_scans += bool(faults)
        self._log.add_scan(sweep.number, faults)
        return dataclasses.replace(sweep, faults=tuple(faults.values())) if faults else sweep


def _some(spans: list[str]) -> str:
    return ", ".join(spans[:3]) + (f" and in {len(spans) - 3} more places" if len(spans) > 3 else "")


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count > 1)}"

"""What `esl sync` says and draws about a recording."""

from pathlib import Path
from typing import Any

import numpy as np

from esl_jax.device.sync.status import SyncStatus
from esl_jax.device.sync.sweep import Sweep
from esl_jax.errors import require
from esl_jax.formats.atomic import atomic_path

_PROFILED_SCANS = 30
_BINS_US = 10.0
_MARGIN_US = 400.0


class SyncReport:
    """Gathers a few numbers from each sweep, and the rate of events in the first ones."""

    def __init__(self) -> None:
        self._rows: list[tuple[int, float, float, int]] = []
        self._faults: dict[int, tuple[str, ...]] = {}
        self._bins_us = np.empty(0)
        self._counts = np.empty((2, 0))  # of all ON events, and of each pixel's first

    def add(self, sweep: Sweep) -> None:
        if not self._rows:
            self._bins_us = np.arange(-_MARGIN_US, sweep.sweep_us + _MARGIN_US, _BINS_US)
            self._counts = np.zeros((2, len(self._bins_us) - 1))
        if len(self._rows) < _PROFILED_SCANS:
            firsts = sweep.time_map()
            for counts, phase in zip(self._counts, (sweep.phase, firsts[~np.isnan(firsts)]), strict=True):
                counts += np.histogram(phase * sweep.sweep_us, self._bins_us)[0]
        self._rows.append((sweep.number, sweep.start_us, sweep.sweep_us, len(sweep.pixel)))
        if sweep.faults:
            self._faults[sweep.number] = sweep.faults

    def summary(self, status: SyncStatus) -> dict[str, Any]:
        number, start_us, _, events = np.array(self._rows).T
        periods_us = np.diff(start_us)[np.diff(number) == 1]
        period_us = float(np.median(periods_us)) if len(periods_us) else None
        if period_us is None and len(number) > 1:
            period_us = float((start_us[-1] - start_us[0]) / (number[-1] - number[0]))
        elif period_us is not None:
            periods_us = periods_us[np.abs(periods_us - period_us) < 100]  # not across a restart
            period_us = float(periods_us.mean()) if len(periods_us) else period_us
        if period_us and status.clock_step_us and status.rate_hz:  # single starts beat against its steps
            period_us = 1e6 / status.rate_hz
        return {
            "scans": len(number),
            "dark_periods": int(number[-1] - number[0]) + 1 - len(number),
            "locked": status.scans > 0,
            "relocks": status.relocks,
            "rate_hz": period_us and round(1e6 / period_us, 4),
            "period_us": _rounded(period_us),
            "sweep_us": _rounded(status.sweep_us),
            "duty": period_us and status.sweep_us and round(status.sweep_us / period_us, 4),
            "first_start_us": _rounded(start_us[0]),
            "jitter_us": _rounded(status.jitter_us),
            "period_jitter_us": _rounded(periods_us.std()) if len(periods_us) > 1 else None,
            "uncertainty_us": _rounded(status.uncertainty_us),
            "lead_us": _rounded(status.lead_us),
            "source": status.source,
            "events_per_scan": round(np.median(events)),
            "trigger": status.trigger,
            "triggers_per_scan": status.triggers_per_scan,
            "trigger_latency_us": _rounded(status.trigger_latency_us),
            "clock_step_us": _rounded(status.clock_step_us),
            "stray_events": status.stray_events,
            "faulty_scans": status.faulty_scans,
            "offset_in_doubt": status.offset_doubt is not None,
            "warnings": list(status.doubts),
            "sweeps": [
                {
                    "number": n,
                    "start_us": _rounded(start),
                    "end_us": _rounded(start + length),
                    "faults": list(self._faults.get(n, ())),
                }
                for n, start, length, _ in self._rows
            ],
        }

    def plot(self, path: Path, title: str) -> None:
        figure = require("matplotlib.figure", "plots", "The plot").Figure((11, 8), layout="constrained")
        axes = figure.subplot_mosaic("AA;BC;DE")
        number, start_us, sweep_us, events = np.array(self._rows).T
        rates = self._counts / min(len(number), _PROFILED_SCANS) / _BINS_US
        end_us = sweep_us[:_PROFILED_SCANS].mean()
        for key, name, (from_us, until_us) in (
            ("A", "The whole sweep", (-_MARGIN_US, end_us + _MARGIN_US)),
            ("B", "Its start", (-_MARGIN_US, 2 * _MARGIN_US)),
            ("C", "Its end", (end_us - 2 * _MARGIN_US, end_us + _MARGIN_US)),
        ):
            axes[key].stairs(rates[0], self._bins_us, color="0.65", label="all ON events")
            axes[key].stairs(rates[1], self._bins_us, color="C0", label="each pixel's first")
            axes[key].axvline(0, color="C3", linewidth=1, label="limits")
            axes[key].axvline(end_us, color="C3", linewidth=1)
            axes[key].set(
                title=name, xlim=(from_us, until_us), xlabel="since the start (us)", ylabel="events / us"
            )
        axes["A"].legend(loc="lower center", ncols=3)
        since_us = start_us - start_us[0]
        steady_us = np.polyval(np.polyfit(number, since_us, 1), number) if len(number) > 1 else 0
        axes["D"].plot(number, since_us - steady_us, ".")
        axes["D"].set(title="Starts against a steady clock", xlabel="scan", ylabel="late by (us)")
        axes["E"].plot(number, events, ".")
        if (faulty := np.isin(number, list(self._faults))).any():
            axes["E"].plot(number[faulty], events[faulty], "x", color="C3", label="with a fault")
            axes["E"].legend(loc="lower right")
        axes["E"].set(title="ON events in each sweep", xlabel="scan", ylim=(0, 1.1 * events.max()))
        for key in "DE":
            axes[key].locator_params(axis="x", integer=True)
        figure.suptitle(title, parse_math=False)
        with atomic_path(path) as partial:
            figure.savefig(partial, format=path.suffix[1:].lower())


def _rounded(value_us: float | None) -> float | None:
    return None if value_us is None else round(float(value_us), 2)

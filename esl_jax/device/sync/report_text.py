"""The lines that `esl sync` prints."""

from typing import Any

_MOST_FAULTS_SHOWN = 20  # scans


def summary_text(summary: dict[str, Any]) -> str:
    """`SyncReport.summary` for people."""
    rate, trigger = summary["rate_hz"], summary["trigger"]
    if summary["trigger_latency_us"] is not None:
        trigger += f", {summary['triggers_per_scan']} a scan, latency {summary['trigger_latency_us']:.1f} us"
    jitter = f"{summary['jitter_us']:.1f} us in timestamps"
    if summary["period_jitter_us"] is not None:
        jitter += f", {summary['period_jitter_us']:.1f} us in the period"
    lock = "locked, but see the warnings" if summary["warnings"] else "locked"
    lock = "in doubt, see the warnings" if summary["offset_in_doubt"] else lock
    lead_us = summary["lead_us"]
    lines = {
        "scans": f"{summary['scans']}, the first at {summary['first_start_us']:.1f} us; "
        f"{summary['dark_periods']} dark periods",
        "rate": f"{rate:.4f} Hz, a period of {summary['period_us']:.2f} us"
        if rate
        else "unknown from one scan",
        "sweep": f"{summary['sweep_us']:.1f} us",
        "duty": f"{summary['duty']:.2%}" if rate else "unknown from one scan",
        "jitter": jitter,
        "spot": f"pixels fire {lead_us:.1f} us before its centre" if lead_us else "no width is seen",
        "lock": f"{lock}; by {summary['source']}, uncertainty {summary['uncertainty_us']:.1f} us; "
        f"{summary['relocks']} relocks",
        "trigger": trigger,
        "faults": f"\n{'':<9}".join(_faults(summary)) or "none",
    }
    return "\n".join(f"{key:<9}{value}" for key, value in lines.items())


def _faults(summary: dict[str, Any]) -> list[str]:
    lines = []
    if step_us := summary["clock_step_us"]:
        lines.append(f"a coarse clock, in steps of {step_us:.4g} us")
    if strays := summary["stray_events"]:
        lines.append(f"{strays} stray timestamp{'s' * (strays > 1)} dropped")
    faulty = [sweep for sweep in summary["sweeps"] if sweep["faults"]]
    lines += [f"scan {one['number']} {'; '.join(one['faults'])}" for one in faulty[:_MOST_FAULTS_SHOWN]]
    if len(faulty) > _MOST_FAULTS_SHOWN:
        lines.append(f"and {len(faulty) - _MOST_FAULTS_SHOWN} more scans, which --json lists")
    return lines

"""What `esl info` says of a scan stream."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from esl_jax.formats.results.stream import FORMAT, TimedScan
from esl_jax.rigs.summary import summarise_lens, summarise_rig


def summarise_scans(scans: Iterable[TimedScan]) -> dict[str, Any]:
    first, numbers, points, depths = None, [], [], []
    for last in scans:
        first = first or last
        numbers.append(last.number)
        points.append(int(last.valid.sum()))
        depths += [np.median(last.depth[last.valid])] if points[-1] else []
    if first is None:
        return {"format": FORMAT, "scans": 0}
    setup = first.setup or {}
    return {
        "format": FORMAT,
        "scans": len(numbers),
        "missing_scans": int((np.diff(numbers) - 1).clip(0).sum()),
        "first_t_us": first.t_us,
        "last_t_us": last.t_us,
        "duration_s": (last.t_us - first.t_us) / 1e6,
        "median_points": int(np.median(points)),
        "median_depth_m": round(float(np.median(depths)), 4) if depths else None,
        **setup.get("options", {}),
        **(summarise_rig(setup["rig"]) if "rig" in setup else summarise_lens(first.intrinsics, "camera")),
    }

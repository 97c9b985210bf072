"""The whole procedure on the physical sensor, as the manual gives it."""

import re
import shlex
from pathlib import Path

import numpy as np

from esl_jax import demo_rig, load_rig, make_solver
from esl_jax.device import find_sweeps
from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans

MANUAL = Path(__file__).parents[2] / "docs/calibration.md"


def test_a_rig_from_nothing_measures_an_unseen_scene(esl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"^esl (calibrate .*--source sim.*)", MANUAL.read_text(encoding="utf-8"), re.M)
    assert [line.split()[1] for line in lines] == ["camera", "graycode", "timing", "response"]
    for line in lines:
        assert "Verdict: poor" not in esl(*shlex.split(line)).stdout

    true, rig = demo_rig(), load_rig("rig.yaml")
    assert rig.timing.lead_us > 0 and rig.timing.response
    scans = list(
        simulate_scans(true, make_scene("still-life", true), 4, sensor=PhysicalSensor.gen3(), seed=3)
    )
    sweep = list(find_sweeps((scan.chunk for scan in scans), 640, 480, rig.timing))[2]
    error = np.abs(np.asarray(make_solver(rig)(sweep.time_map()).depth) / scans[0].depth - 1)
    error = np.nan_to_num(error[np.isfinite(scans[0].depth)], nan=np.inf)  # a hole counts as wrong
    print(f"median error {np.median(error):.2%}")
    assert np.median(error) < 0.005

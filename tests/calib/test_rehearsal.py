"""The whole procedure on the physical sensor, as the tutorial gives it."""

import numpy as np
from manual_pages import TUTORIAL, run_blocks

from esl_jax import demo_rig, load_rig, make_solver
from esl_jax.device import find_sweeps
from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans


def test_a_rig_from_nothing_measures_an_unseen_scene(esl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run_blocks(TUTORIAL, esl)
    steps = {line.split()[2]: text for line, text in printed if line.startswith("esl calibrate")}
    assert list(steps) == ["camera", "graycode", "timing", "response"]
    assert not any("Verdict: poor" in text for text in steps.values())
    assert ["Verdict: good" in text for line, text in printed if line.startswith("esl check")] == [True]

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

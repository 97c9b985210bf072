import re
import runpy
import sys
from pathlib import Path

import cv2

EXAMPLES = Path(__file__).parents[2] / "examples" / "paper"


def test_every_experiment_runs_and_shows_what_the_paper_claims(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["all.py", "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / "all.py"))

    names = {path.stem for path in EXAMPLES.glob("[!_]*.py")} - {"all"}
    assert {path.name for path in tmp_path.iterdir()} == {f"paper_{name}.png" for name in names}
    assert all(cv2.imread(str(path)).std() > 10 for path in tmp_path.iterdir())
    printed = capsys.readouterr().out
    assert printed.count("(simulated)") == len(names)
    rows = re.findall(r"^(.{16})(\w+) +[\d.]+ +[\d.]+ +([\d.]+)$", printed, re.MULTILINE)
    median_mm = {(case.strip(), method): float(median) for case, method, median in rows}
    assert median_mm["6.5 m", "mc3d"] > 50 * median_mm["0.5 m", "mc3d"]
    assert 2 < median_mm["240 Hz", "mc3d"] / median_mm["60 Hz", "mc3d"] < 4.8  # only jitter grows fourfold
    assert median_mm["light 4", "mc3d"] != median_mm["light 0.25", "mc3d"]
    for case in ("6.5 m", "light 1", "scan 1", "240 Hz"):
        assert median_mm[case, "esl"] < median_mm[case, "mc3d"]

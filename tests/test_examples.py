import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from esl_jax.core.depth.refinement.constants import FITTED, FITTED_SPREAD

EXAMPLES = Path(__file__).parents[1] / "examples"
RELEASED = Path(__file__).parent / "fixtures/examples_0.1"  # as released; never edit them


@pytest.mark.parametrize("name", ["export_and_load.py", "scanning_loop.py"])
def test_released_examples_that_run_as_todays(name):
    """If one of today's has to change, give the released one a run of its own."""
    assert (RELEASED / name).read_text() == (EXAMPLES / name).read_text()


def test_the_released_experiments_of_the_paper(tmp_path):
    command = [sys.executable, "-B", RELEASED / "paper/all.py", "--quick", "--out", tmp_path]
    printed = subprocess.check_output(command, text=True)
    assert len(list(tmp_path.glob("paper_*.png"))) == printed.count("(simulated)") == 5
    rows = re.findall(r"^(.{16})(\w+) +[\d.]+ +[\d.]+ +([\d.]+)$", printed, re.MULTILINE)
    median_mm = {(case.strip(), method): float(median) for case, method, median in rows}
    for case in ("6.5 m", "light 1", "scan 1", "240 Hz"):
        assert median_mm[case, "esl"] < median_mm[case, "mc3d"]


@pytest.mark.parametrize("folder", [EXAMPLES, RELEASED], ids=["today", "released"])
def test_the_experiment(capsys, folder):
    runpy.run_path(str(folder / "experiment.py"))
    one, four, adam, by_gradient, by_trying = map(
        float, re.findall(r"(\d+\.\d+) mm", capsys.readouterr().out)
    )
    assert four < 0.75 * one and adam < 1.3 * one and one < 1
    assert by_gradient == pytest.approx(by_trying, rel=0.02) and by_gradient > 1


def test_export_and_load(capsys):
    runpy.run_path(str(EXAMPLES / "export_and_load.py"))
    assert "measured at 1.000 m" in capsys.readouterr().out


def test_a_prior_of_ones_own(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "own_prior.py"))
    built_in, own = map(float, re.findall(r"(\d+\.\d+) mm", capsys.readouterr().out))
    assert built_in < own < 1.5 and (tmp_path / "own_prior.png").exists()
    assert len((EXAMPLES / "own_prior.py").read_text().splitlines()) < 30


def test_learning_a_weight(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "learn_weight.py"))
    before, after = map(float, re.findall(r"(\d+\.\d+) mm", capsys.readouterr().out))
    assert after < 0.5 * before and (tmp_path / "learn_weight.png").exists()


def test_the_fitted_constants_hold_on_kinds_that_were_left_out(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "fitting")
    script = runpy.run_path(str(EXAMPLES / "fitting/fit_constants.py"))
    cases = script["cases"]
    stacked, _ = script["make_cases"](cases.LEFT_OUT_KINDS, cases.LEFT_OUT_NOISES, 1, 5)
    one, many, _ = np.mean(
        jax.lax.map(lambda case: script["scores"](FITTED, FITTED_SPREAD, case), stacked), 0
    )
    assert many < one < 0.92

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from esl_jax.core.depth.constants import FITTED, FITTED_SPREAD

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_experiment(capsys):
    runpy.run_path(str(EXAMPLES / "experiment.py"))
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

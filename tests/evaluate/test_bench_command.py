import json

import pytest

from esl_jax.core.options import METHODS


def test_a_quick_run_times_every_method_beside_the_lookup(esl):
    figures = json.loads(esl("bench", "--quick", "--json").stdout)["solver"]
    assert {"lookup", *METHODS} <= figures["ms"].keys()
    assert figures["esl_over_lookup"] == pytest.approx(figures["ms"]["esl"] / figures["ms"]["lookup"])
    assert 0.2 < figures["lit_pixels"] / (80 * 60) < 0.5


def test_a_quick_run_of_accuracy_and_export(esl):
    figures = json.loads(esl("bench", "accuracy", "export", "--quick", "--json").stdout)
    wall = figures["accuracy"]["simple"]["wall"]
    assert wall["esl"]["noise_mm"] < wall["lookup with a median"]["noise_mm"] < wall["lookup"]["noise_mm"]
    assert figures["export"]["ms"].keys() == {"jitted", "jax", "host"}

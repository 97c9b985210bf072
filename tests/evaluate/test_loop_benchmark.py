import json


def test_a_quick_run_of_the_whole_loop(esl):
    figures = json.loads(esl("bench", "loop", "--quick", "--json").stdout)["loop"]["160x120"]
    assert min(figures["stages_cpu_ms"].values()) > 0 and figures["cpu_ms"]["now"] > 0
    assert figures["live"]["jitted"]["dropped"] == 0 < figures["live"]["jitted"]["rate_hz"]


def test_the_estimate_for_boards_names_its_tools(esl, monkeypatch):
    monkeypatch.delenv("ESL_AARCH64_IREE_RUN_MODULE", raising=False)
    assert "needs valgrind" in esl("bench", "board", status=2).output

"""The board's runner and its `esl`, with a stand-in for the solver."""

import subprocess
import sys

import cv2
import numpy as np
import pytest
from live_streams import phase_step, write_raw

from esl_jax.device import runner
from esl_jax.device.cost import Cost
from esl_jax.device.live.loop import Step
from esl_jax.device.outputs import display


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    class Solver:
        from_events = rig_document = None

    monkeypatch.setattr(runner, "load_solver", lambda _: Solver)
    monkeypatch.setattr(runner.PlainRig, "from_document", lambda _: Solver)
    monkeypatch.setattr(Step, "compiled", lambda *_: phase_step())
    Solver.describe = lambda: "a rig"

    def run(*flags, scans=20, status=0):
        source = write_raw(tmp_path / "a.raw", scans)
        assert runner.main(["--solver", "s", "--source", str(source), *map(str, flags)]) == status
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("name", ["white", "é.png"])
def test_it_drives_the_projector_without_opencv(run, monkeypatch, tmp_path, name):
    pygame, shown = pytest.importorskip("pygame"), []
    (tmp_path / "é.png").write_bytes(cv2.imencode(".png", np.uint8([[[0, 0, 255], [255, 0, 0]]]))[1])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "cv2", None)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    close = display.Display.close

    def look_and_close(self):
        shown.extend(tuple(pygame.display.get_surface().get_at((x, 5)))[:3] for x in (0, self.size[0] - 1))
        close(self)

    monkeypatch.setattr(display.Display, "close", look_and_close)
    assert "20 scans, 0 dropped" in run("--project", name, "--speed", 0)
    assert shown == ([(255, 255, 255)] * 2 if name == "white" else [(255, 0, 0), (0, 0, 255)])


def test_it_measures_each_stage(run):
    lines = run("--measure", scans=24).splitlines()
    decode, sync, solve, whole = (float(line.split()[1]) for line in lines[1:5])
    assert min(decode, sync, solve) > 0 and whole == pytest.approx(decode + sync + solve, abs=0.02)
    assert int(lines[0].split()[0]) >= 15 and "the projector's 60 scans/s" in lines[5]


@pytest.mark.parametrize(
    ("times_ms", "cores", "verdict"),
    [
        ((2, 3, 24, 8), 4, "keep up with the projector's 50 scans/s, at 40%"),
        ((10, 15, 4, 1), 4, "at most 40 of"),
        ((5, 5, 30, 15), 1, "at most 25 of"),
    ],
)
def test_the_slowest_part_sets_the_pace(times_ms, cores, verdict):
    assert verdict in Cost(*times_ms, 20, 1e7, 100).describe(cores)[5]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--measure"], "too few scans"),
        (["--project", "depth"], "needs JAX"),
        (["--display", 1], "--project"),
    ],
)
def test_mistakes(run, flags, message):
    assert message in run(*flags, scans=9, status=2)


@pytest.mark.parametrize(
    ("lacking", "message"), [("click", "pip install click"), ("jax", "On a board, only")]
)
def test_esl_says_what_works_on_a_board(tmp_path, lacking, message):
    program = f"import sys; sys.modules[{lacking!r}] = None; import esl_jax.__main__"
    command = [sys.executable, "-c", program, "scan", "--source", "sim"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr

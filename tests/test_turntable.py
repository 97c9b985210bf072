import re
import runpy
import sys
from pathlib import Path

import pytest


def test_the_fused_statue_lies_on_the_truth(tmp_path, monkeypatch, capsys):
    o3d = pytest.importorskip("open3d")
    monkeypatch.setattr(sys, "argv", ["turntable.py", str(tmp_path), "--views", "4"])
    runpy.run_path(str(Path(__file__).parents[1] / "examples/turntable.py"), run_name="__main__")
    mean_mm, most_mm, found = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert mean_mm < 0.6 and most_mm < 2 and found > 85
    mesh = o3d.io.read_triangle_mesh(str(tmp_path / "statue.ply"))
    assert mesh.get_axis_aligned_bounding_box().get_extent() == pytest.approx([0.116, 0.24, 0.116], abs=0.008)

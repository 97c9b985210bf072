import json
from pathlib import Path

import msgpack
import pytest
from event_files import evt2_bytes

from esl_jax.formats import read_scans

FIXTURES = Path(__file__).parents[1] / "fixtures"
EVENTS = [(1_000_000, 1, 2, 1), (1_250_000, 30, 4, 0), (1_500_000, 5, 60, 1)]


def test_info_as_text_and_as_json(esl, tmp_path):
    (path := tmp_path / "a.raw").write_bytes(evt2_bytes(EVENTS, "% evt 2.0\n"))
    shown = dict(line.split(maxsplit=1) for line in esl("info", path).output.splitlines())
    assert (shown["format"], shown["width"], shown["events"], shown["duration_s"]) == (
        "EVT2",
        "unknown",
        "3",
        "0.5",
    )
    summary = json.loads(esl("info", path, "--json", "--camera", "64X61").output)
    assert [summary[key] for key in ("width", "height", "on_events", "max_x", "sum_y")] == [64, 61, 2, 30, 66]


def test_a_warning_stays_out_of_the_json(esl, tmp_path):
    (path := tmp_path / "a.raw").write_bytes(evt2_bytes(EVENTS)[:-1])
    result = esl("info", path, "--json")
    assert json.loads(result.stdout)["events"] == 2
    assert "cut short" in result.stderr


def test_the_flags_for_tables(esl, tmp_path):
    (path := tmp_path / "a.txt").write_text("1 2 3 1\n2 3 4 1\n")
    assert "--columns" in esl("info", path, status=2).stderr
    summary = json.loads(esl("info", path, "--json", "--columns", "y,x,t,p", "--time-unit", "ms").output)
    assert (summary["last_t_us"], summary["sum_y"], summary["columns"]) == (4000, 3, "y,x,t,p")


def test_mistakes_end_with_one_message(esl, tmp_path):
    assert esl("info", tmp_path / "none.raw", status=2).stderr.count("\n") == 1
    assert "such as 640x480" in esl("info", tmp_path, "--camera", "640x0", status=2).stderr


def described(esl, *arguments):
    assert esl("info", *arguments).stdout.startswith("format  ")
    return json.loads(esl("info", *arguments, "--json").stdout)


def test_rigs_and_cameras_ours_or_not(esl, data, tmp_path):
    ours = described(esl, FIXTURES / "rig_v1.yaml")
    assert (ours["format"], ours["camera_fx"], ours["has_response"]) == ("esl-jax rig", 280.5, False)
    theirs = described(esl, data / "refused/slstudio.xml")
    assert (theirs["format"], theirs["projector"]) == ("SLStudio rig", "1824x1140")
    assert theirs["baseline_m"] == pytest.approx(0.1645, abs=1e-4)
    flags = "--camera", "1280x720", "--projector", "1280x720", "--unit", "cm"
    pair = described(esl, data / "refused/opencv_stereo_extrinsics.yml", *flags)
    assert (pair["baseline_m"], len(pair["camera_distortion"])) == (pytest.approx(0.07974, abs=1e-5), 14)
    assert described(esl, data / "refused/opencv_fisheye.xml")["camera_model"] == "equidistant"
    (tmp_path / "a").write_text((FIXTURES / "rig_v1.yaml").read_text().replace("fx: ", "fx: [", 1))
    assert "not valid YAML" in esl("info", tmp_path / "a", status=2).stderr


def test_a_table_whose_title_looks_like_a_key_is_events(esl, tmp_path):
    (tmp_path / "a").write_text("width: 64\nheight: 61\nt,x,y,p\n5,1,2,1\n9,3,4,0\n")
    assert described(esl, tmp_path / "a")["events"] == 2


@pytest.mark.parametrize("version", [1, 2])
def test_streams_and_solvers(esl, version):
    scans = list(read_scans(FIXTURES / f"scans_v{version}.msgpack"))
    stream = described(esl, FIXTURES / f"scans_v{version}.msgpack")
    assert (stream["scans"], stream["last_t_us"]) == (len(scans), scans[-1].t_us)
    assert stream["camera_fx"] == scans[0].intrinsics["fx"]
    stored = msgpack.unpackb((FIXTURES / f"solver_v{version}.esl").read_bytes())
    solver = described(esl, FIXTURES / f"solver_v{version}.esl")
    assert (solver["format"], solver["version"]) == ("esl-jax solver", version)
    assert (solver["target"], solver["window"]) == (stored["target"]["name"], stored["options"]["window"])
    assert solver["T_m"] == stored["rig"]["pose"]["T"]

import re
import shutil

import numpy as np
import pytest
from sample_rigs import full_rig, small_rig

from esl_jax import save_rig
from esl_jax.events import Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
from esl_jax.simulate import make_scene, simulate_scans

QUICK = ("--method", "pointwise")


@pytest.fixture(scope="module")
def simulated():
    return list(simulate_scans(small_rig(), make_scene("still-life", small_rig()), 6))


@pytest.fixture(scope="module")
def scene(tmp_path_factory, simulated):
    folder = tmp_path_factory.mktemp("ma scène")
    save_rig(small_rig(), folder / "rig.yaml")
    with RawWriter(folder / "scan.RAW", 320, 240) as writer:
        for scan in simulated:
            writer.write(scan.chunk)
    (folder / "scans_np").mkdir()
    np.save(folder / "scans_np/scan10.npy", np.zeros((240, 320)))
    np.save(folder / "scans_np/scan2.npy", simulated[0].time_map())
    return folder


@pytest.fixture
def depth(esl, scene, tmp_path):
    def run(path, *flags, calib=scene / "rig.yaml", status=0):
        return esl(
            "depth",
            path,
            "--out",
            tmp_path / "out",
            *(("--calib", calib) if calib else ()),
            *flags,
            status=status,
        )

    return run


def results(tmp_path):
    return {int(path.stem[6:]): np.load(path) for path in sorted(tmp_path.glob("out/depth_*.npy"))}


def median_error(depth, truth):
    return np.nanmedian(np.abs(depth - truth))


def test_a_scene_folder(depth, scene, simulated, tmp_path):
    result = depth(scene, *QUICK)
    assert "T in m, baseline 0.1205 m" in result.stderr
    assert "Wrote 2 scans" in result.stdout
    lit, dark = results(tmp_path).values()
    assert median_error(lit, simulated[0].depth) < 0.005
    assert np.isnan(dark).all()
    assert (tmp_path / "out/picture_00000.png").exists()
    assert (tmp_path / "out/points_00000.ply").exists()
    assert "--overwrite" in depth(scene, status=2).stderr
    assert "gave no depth" in depth(scene, *QUICK, "--scans", "1", "--overwrite").stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["depth_00001.npy"]


def test_a_range_of_a_recording_with_its_times(depth, scene, simulated, tmp_path):
    depth(scene / "scan.RAW", *QUICK, "--scans", "1:5:2", "--save", "timestamps,png", "--no-npy")
    table = np.genfromtxt(tmp_path / "out/timestamps.csv", delimiter=",", names=True)
    assert table["scan"].tolist() == [1, 3]
    np.testing.assert_allclose(table["start_us"], [simulated[1].start_us, simulated[3].start_us], atol=10)
    assert len(list(tmp_path.glob("out/millimetres_*.png"))) == 2
    assert not results(tmp_path)


def test_an_average_of_events_that_state_no_size(depth, simulated, tmp_path):
    events = Events.concatenate([scan.chunk.events for scan in simulated])
    np.save(
        tmp_path / "events.npy",
        np.rec.fromarrays([events.t_us, events.x, events.y, events.on], names="t,x,y,p"),
    )
    depth(tmp_path / "events.npy", *QUICK, "--average", 6)
    (mean,) = results(tmp_path).values()
    assert median_error(mean, simulated[0].depth) < 0.002


def test_a_recording_cut_short(depth, scene, tmp_path):
    content = (scene / "scan.RAW").read_bytes()
    (tmp_path / "cut.raw").write_bytes(content[: len(content) - len(content) // 16 * 4 - 1])
    assert "Warning" in depth(tmp_path / "cut.raw", *QUICK).stderr
    assert list(results(tmp_path)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("absent.raw", (), "does not exist"),
        ("rig.yaml", (), "rig.yaml"),
        ("scan.RAW", ("--calib", "demo"), "640x480.*320x240"),
        ("scans_np", ("--calib", "demo"), "640x480.*320x240"),
        ("scans_np", ("--unit", "mm"), "another unit"),
        ("scans_np", ("--scans", "2:"), "scans 0 to 1"),
        ("scan.RAW", ("--scans", "6:"), "scans 0 to 5"),
        ("scans_np", ("--scans", "3:3"), "selects no scans"),
        ("scans_np", ("--save", "gif"), "no output 'gif'"),
        ("scans_np", ("--colour-range", 2, 1), "nearer first"),
    ],
)
def test_mistakes_write_nothing(depth, scene, tmp_path, name, flags, cause):
    assert re.search(f"Error: .*{cause}", depth(scene / name, *flags, status=2).stderr)
    assert not (tmp_path / "out").exists()


def test_results_stay_out_of_the_input(depth, scene):
    assert "would mix" in depth(scene, "--out", scene / "scans_np", status=2).stderr
    assert "--calib FILE" in depth(scene, calib=None, status=2).stderr


def test_a_bad_map_keeps_the_scans_before_it(depth, scene, tmp_path):
    shutil.copytree(scene / "scans_np", tmp_path / "maps")
    np.save(tmp_path / "maps/scan11.npy", np.zeros((320, 240)))
    assert "scan11.npy is 240x320" in depth(tmp_path / "maps", *QUICK, status=2).stderr
    assert list(results(tmp_path)) == [0, 1]


def test_an_exported_solver(esl, depth, scene, simulated, tmp_path):
    solver = ("--solver", tmp_path / "solver.esl")
    esl("export", "--calib", scene / "rig.yaml", "--out", solver[1], "--target", "jax", *QUICK)
    save_rig(small_rig(T=full_rig().T * 1.01), tmp_path / "moved.yaml")
    assert "pose.T differs" in depth(scene, *solver, calib=tmp_path / "moved.yaml", status=2).stderr
    assert "--method cannot" in depth(scene, *solver, "--method", "esl", status=2).stderr
    assert "cannot be changed" in depth(scene, *solver, "--unit", "cm", calib=None, status=2).stderr
    for calib, flags in ((None, ()), (scene / "rig.yaml", (*QUICK, "--overwrite"))):
        assert "baseline 0.1205 m" in depth(scene / "scan.RAW", *solver, *flags, calib=calib).stderr
        assert median_error(results(tmp_path)[5], simulated[0].depth) < 0.005


def test_the_steps_recording_with_no_flags(depth, data, tmp_path):
    result = depth(data / "steps/recording.raw", "--save", "timestamps", calib=data / "rigs/esl_calib.yaml")
    assert "T in cm, baseline 0.1287 m" in result.stderr
    assert "Warning" not in result.stderr
    table = np.genfromtxt(tmp_path / "out/timestamps.csv", delimiter=",", names=True)
    starts_us = 2500 + np.arange(8) * 1e6 / 60 * (1 + 80e-6)
    np.testing.assert_allclose(table["start_us"], starts_us, rtol=0, atol=5)
    np.testing.assert_allclose(table["start_us"] + table["sweep_us"], starts_us + 13000, rtol=0, atol=5)
    truth, scans = np.load(data / "steps/true_depth_m.npy"), results(tmp_path)
    assert list(scans) == list(range(8))
    for scan in scans.values():
        error = np.abs(scan - truth)[np.isfinite(truth)]
        assert np.mean(error < 0.01 * np.nanmean(truth)) >= 0.97
        assert np.nanmedian(error) <= 1.5e-3


def test_the_real_scan_compares_with_the_published_depth(depth, data, tmp_path):
    folder = data / "city_of_lights"
    depth(folder / "time_map.npy", "--save", "rectified", calib=data / "rigs/xmaps_ESL_calib_hhi.yaml")
    ours, published = (
        np.load(tmp_path / "out/rectified_cm_00000.npy"),
        np.load(folder / "published_depth_rectified_cm.npy"),
    )
    assert np.median(np.abs(ours - published)[(ours > 0) & (published > 0)]) <= 0.4


def test_the_demo_replaces_its_own_results_alone(esl, depth, scene, tmp_path):
    depth(scene, *QUICK)
    assert "--overwrite" in esl("demo", "--out", tmp_path / "out", status=2).stderr
    esl("demo", "--out", tmp_path / "out", "--overwrite", *QUICK, "--save", "png")
    report = esl("demo", "--out", tmp_path / "out").stdout
    assert float(re.search(r"simulated truth: median error ([\d.]+) mm", report)[1]) < 1.1
    assert float(re.search(r"fill rate ([\d.]+)", report)[1]) > 0.95
    assert "ms a scan" in report
    assert list(results(tmp_path)) == [0, 1, 2, 3]
    assert not list(tmp_path.glob("out/millimetres*"))

import json

import cv2
import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import save_rig
from esl_jax.evaluate import metrics
from esl_jax.evaluate.comparison import Comparison
from esl_jax.evaluate.paper import PAPER_SCENES, published
from esl_jax.simulate import make_scene, simulate_scans


@pytest.fixture(scope="module")
def scans():
    return list(simulate_scans(small_rig(), make_scene("still-life", small_rig()), 60))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, scans):
    """As `esl dataset` leaves it, with the authors' habits: the last event, 0 for none, an empty map."""
    folder = tmp_path_factory.mktemp("data set")
    save_rig(small_rig(), folder / "calib.yaml")
    np.save(folder / "truth.npy", scans[0].depth)
    for scene, count in (("david", 60), ("a|*b*", 2)):
        (folder / scene / "scans_np").mkdir(parents=True)
        for number, scan in enumerate(scans[:count]):
            time_map = np.nan_to_num(scan.time_map("last")) * (number != 30)
            np.save(folder / scene / "scans_np" / f"cam_ts{number:05d}.npy", time_map)
    return folder


def test_the_papers_ground_truth_is_close_to_the_exact_depth(scans):
    truth = Comparison(small_rig()).averaged_truth([scan.time_map() for scan in scans])
    score = metrics.score(truth, scans[0].depth)
    assert score.median_error_m < 0.001 and score.fill_rate > 0.96 and score.spurious < 0.005


def test_a_data_set_gives_the_papers_table_beside_ours(esl, folder, tmp_path):
    methods = ("--method", "mc3d", "--method", "esl", "--method", "lookup")
    result = esl("eval", folder, "--calib", folder / "calib.yaml", *methods, "--out", tmp_path)
    assert "holds 2 scans" in result.stderr
    assert result.stdout == (tmp_path / "table.md").read_text()
    assert "## a\\|\\*b\\*\n" in result.stdout and result.stdout.count("paper: RMSE") == 1
    row = next(line for line in result.stdout.splitlines() if line.startswith("| esl proc."))
    assert [cell.strip() for cell in row.split("|")[-3:-1]] == ["0.96", "4.6"]

    david, other = json.loads((tmp_path / "table.json").read_text())["scenes"]
    assert (david["axis"], david["truth"], other["axis"]) == (
        "rectified",
        "the mean of 59 MC3D scans",
        "camera",
    )
    fill_rate = {(row["method"], row["postprocessed"]): row["fill_rate"] for row in david["results"]}
    assert fill_rate["mc3d", False] + 0.1 < fill_rate["esl", False] < fill_rate["esl", True]

    picture = cv2.imread(str(tmp_path / "errors_david.png")).astype(int)
    noisy, smooth, _ = (
        np.mean(abs(third[..., 0] - third[..., 2]) > 100) for third in np.array_split(picture, 3, 1)
    )
    assert noisy > 3 * smooth
    again = esl("eval", folder, "--calib", folder / "calib.yaml", "--out", tmp_path, status=2)
    assert "--overwrite" in again.stderr


def test_a_simulation_is_scored_against_each_scans_own_depth(esl, folder, tmp_path):
    rig = ("--calib", folder / "calib.yaml")
    esl(
        "simulate",
        *rig,
        "--scene",
        "fan",
        "--ideal",
        "--scans",
        3,
        "--out",
        tmp_path / "a.raw",
        "--truth",
        tmp_path / "t",
    )
    (scene,) = json.loads(esl("eval", tmp_path / "t", *rig, "--method", "lookup", "--json").stdout)["scenes"]
    assert (scene["truth"], scene["scans"]) == ("exact depth", 3)
    assert scene["results"][0]["fill_rate"] > 0.99 and scene["results"][0]["within_two_sigma"] is None
    refused = esl("eval", tmp_path / "a.raw", *rig, "--truth", tmp_path / "t" / "depth", status=2)
    assert "one file if the scene is still" in refused.stderr


def test_a_recording_is_scored(esl, folder, tmp_path):
    rig = ("--calib", folder / "calib.yaml")
    esl("simulate", *rig, "--out", tmp_path / "a.raw", "--sensor", "simple")
    result = esl(
        "eval", tmp_path / "a.raw", *rig, "--truth", folder / "truth.npy", "--method", "lookup", "--json"
    )
    assert json.loads(result.stdout)["scenes"][0]["results"][0]["median_error_m"] < 0.004


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda depth: 100 * depth, "in metres"),
        (lambda depth: depth.T, "shape (320, 240)"),
        (lambda depth: 0 * depth, "holds no depth"),
        (lambda depth: np.array([{}]), "not a .npy file"),
    ],
)
def test_a_wrong_truth_is_refused(esl, folder, scans, tmp_path, change, cause):
    np.save(tmp_path / "wrong.npy", change(scans[0].depth))
    flags = ("--calib", folder / "calib.yaml", "--truth", tmp_path / "wrong.npy")
    message = esl("eval", folder / "a|*b*", *flags, status=2).stderr
    assert "wrong.npy" in message and cause in message


def test_other_mistakes_are_named(esl, folder):
    def message(*arguments):
        return esl("eval", *arguments, "--calib", folder / "calib.yaml", status=2).stderr

    maps = folder / "david" / "scans_np"
    assert "its own truth" in message(maps / "cam_ts00000.npy")
    assert "holds no events" in message(maps / "cam_ts00030.npy")
    assert "one at a time" in message(folder, "--truth", folder / "truth.npy")
    assert "2 depth maps for 60 scans" in message(maps, "--truth", folder / "a|*b*" / "scans_np")
    assert "Give --truth" in message(maps, "--truth", folder / "absent")


def test_the_papers_figures_give_its_headline():
    """The abstract claims 83% less RMSE than MC3D on average; a slip in copying a large figure would show."""
    ratios = [published(s, "esl", True)[1] / published(s, "mc3d", True)[1] for s in PAPER_SCENES]
    assert 1 - np.mean(ratios) == pytest.approx(0.83, abs=0.005)

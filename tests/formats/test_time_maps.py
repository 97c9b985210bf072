import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_rigs import small_rig

from esl_jax import EslError
from esl_jax.formats.time_maps import find_time_maps, holds_time_maps, load_time_map
from esl_jax.simulate import SCENES, make_scene, simulate_scans

PHASE = np.tile(np.linspace(0.01, 1, 32, dtype=np.float32), (24, 1))
PHASE[::3] = np.nan


def saved(path, array):
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        np.save(file, array)
    return path


@pytest.mark.parametrize(
    "array",
    [PHASE, np.nan_to_num(PHASE), PHASE.astype(">f8"), np.asfortranarray(PHASE), PHASE[..., None]],
    ids=["nan", "zero", "big-endian float64", "column order", "one channel"],
)
def test_forms_of_one_map(tmp_path, array):
    path = saved(tmp_path / "scène 1.NPY", array)
    assert holds_time_maps(path)
    np.testing.assert_array_equal(load_time_map(path), PHASE, strict=True)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (PHASE * 13000, "microseconds"),
        (PHASE.astype(float) * 13000 + 1.6e15, "microseconds"),
        (np.nan_to_num(PHASE * 13000).astype(np.int64), "microseconds"),
        (PHASE * 13, "not the sweep's phase"),
        (PHASE * 0.013, "seconds"),
        (PHASE * 0.013 + 0.5, "seconds"),
        (np.isfinite(PHASE).astype(np.uint8), "uint8"),
        (np.stack([PHASE, PHASE]), "one .* array"),
        (np.array([{}]), "not a .npy file of numbers"),
    ],
)
def test_other_units_are_refused(tmp_path, array, cause):
    with pytest.raises(EslError, match=f"map.npy.*{cause}"):
        load_time_map(saved(tmp_path / "map.npy", array))


@pytest.mark.parametrize("scene", SCENES)
def test_depth_maps_are_refused_and_time_maps_are_not(tmp_path, scene):
    scan = next(simulate_scans(small_rig(), make_scene(scene, small_rig(), 0.45)))
    noisy = scan.depth + np.random.default_rng(0).normal(0, 5e-4, scan.depth.shape)
    for depth in (scan.depth, noisy, np.nan_to_num(noisy)):
        with pytest.raises(EslError, match=r"a\.npy looks like a depth map"):
            load_time_map(saved(tmp_path / "a.npy", depth))
    phase = np.where(scan.time_map() == 0, np.nan, scan.time_map())
    for time_map in (phase, phase.T, np.where(np.abs(phase - 0.6) < 0.2, phase, np.nan)):
        np.testing.assert_array_equal(load_time_map(saved(tmp_path / "a.npy", time_map)), time_map)


def test_the_depth_of_a_slanted_wall_is_refused(tmp_path):
    gentle, steep = (np.tile(np.linspace(near, 0.95, 320), (240, 1)) for near in (0.7, 0.4))
    for name, depth in (("a.npy", gentle), ("depth_00000.npy", steep)):
        with pytest.raises(EslError, match="looks like a depth map"):
            load_time_map(saved(tmp_path / name, depth))


def test_natural_order_in_a_scene_folder(tmp_path):
    for name in ("scan10.npy", "Scan2.NPY", "scan01.npy", "._scan1.npy", "notes.txt"):
        saved(tmp_path / "scans_np" / name, PHASE)
    saved(tmp_path / "other.npy", PHASE)
    for folder in (tmp_path, tmp_path / "scans_np"):
        assert [path.name for path in find_time_maps(folder)] == ["scan01.npy", "Scan2.NPY", "scan10.npy"]


def test_an_empty_folder(tmp_path):
    with pytest.raises(EslError, match="no time maps"):
        find_time_maps(tmp_path)


def test_recordings_are_not_time_maps(tmp_path):
    for events in (np.zeros((100, 4)), np.zeros((4, 100)), np.zeros(100, [("x", "u2"), ("t", "i8")])):
        assert not holds_time_maps(saved(tmp_path / "events.npy", events))
    (tmp_path / "bag_0.mcap").touch()
    assert not holds_time_maps(tmp_path)


def test_a_header_that_claims_too_much_costs_nothing(tmp_path):
    with (tmp_path / "map.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with pytest.raises(EslError, match="cut short"):
        load_time_map(tmp_path / "map.npy")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.integers(0, 140), st.binary(max_size=2), st.none() | st.integers(0, 3200))
def test_damage_gives_a_map_or_our_error(tmp_path_factory, at, noise, end):
    buffer = io.BytesIO()
    np.save(buffer, PHASE)
    content, path = buffer.getvalue(), tmp_path_factory.getbasetemp() / "damaged.npy"
    path.write_bytes((content[:at] + noise + content[at + len(noise) :])[:end])
    with contextlib.suppress(EslError):
        holds_time_maps(path)
        assert load_time_map(path).dtype == np.float32

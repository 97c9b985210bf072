import h5py
import numpy as np
import pytest
from event_files import read, some_events

from esl_jax import EslError
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.events.tables import hdf5

EVENTS = some_events()
T, X, Y, P = np.array(EVENTS).T
CD = np.dtype({"names": list("xypt"), "formats": ["<u2", "<u2", "<i2", "<i8"], "offsets": [0, 2, 4, 8]})


def save(path, datasets, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        for name, values in datasets.items():
            file.create_dataset(name, data=values, compression="gzip" if np.ndim(values) else None)
    return path


@pytest.mark.parametrize(
    "datasets",
    [
        {"t": T, "x": X, "y": Y, "p": P > 0},
        {"events/ts": T / 1e6, "events/xs": X, "events/ys": Y, "events/ps": 2 * P - 1, "images/t": T[:3]},
        {"events/t": (T - 900).astype("u4"), "events/x": X, "events/y": Y, "events/p": P, "t_offset": 900},
        {"davis/left/events": np.column_stack([X, Y, T / 1e6, 2 * P - 1])},
    ],
)
def test_common_layouts(tmp_path, datasets):
    assert read(save(tmp_path / "a", datasets)) == (EVENTS, [])


@pytest.mark.parametrize("block", [64, 65536])
def test_metavisions_layout_with_its_size_and_triggers(tmp_path, monkeypatch, block):
    monkeypatch.setattr(hdf5, "BLOCK_ROWS", block)
    triggers = [(500 + 300 * i, i % 2, 6) for i in range(150)]
    datasets = {
        "CD/events": np.array([(x, y, p, t) for t, x, y, p in EVENTS], CD),
        "CD/indexes": np.zeros(3, [("id", "u8"), ("ts", "i8")]),
        "EXT_TRIGGER/events": np.array(triggers, [("t", "i8"), ("p", "i2"), ("id", "i2")]),
    }
    path = save(tmp_path / "a", datasets, geometry="640x480")
    assert read(path) == (EVENTS, triggers)
    assert (open_events(path).width, open_events(path).height) == (640, 480)


@pytest.mark.parametrize(
    ("code", "remedy"), [(0x8ECF, "hdf5_ecf.*HDF5_PLUGIN_PATH"), (399, "pip install hdf5plugin")]
)
def test_a_missing_codec_is_named_with_its_remedy(tmp_path, code, remedy):
    if h5py.h5z.filter_avail(code):
        pytest.skip("the codec is installed")
    with h5py.File(tmp_path / "a", "w") as file:
        events = file.create_dataset(
            "CD/events", (4,), CD, chunks=(4,), compression=code, allow_unknown_filter=True
        )
        events.id.write_direct_chunk((0,), b"packed")
    with pytest.raises(EslError, match=remedy):
        open_events(tmp_path / "a")


def test_two_cameras_need_a_topic(tmp_path):
    columns = {"t": T, "x": X, "y": Y, "p": P}
    path = save(
        tmp_path / "a",
        {f"{side}/{k}": v[:n] for side, n in (("l", 20), ("r", 30)) for k, v in columns.items()},
    )
    assert read(path, topic="/r")[0] == EVENTS[:30]
    with pytest.raises(EslError, match="--topic: l, r"):
        open_events(path)


def test_files_that_cannot_be_used(tmp_path):
    with pytest.raises(EslError, match="no events that can be recognised"):
        read(save(tmp_path / "a", {"image": np.zeros((9, 9))}))
    with pytest.raises(EslError, match="different lengths"):
        read(save(tmp_path / "a", {"t": T, "x": X[1:], "y": Y, "p": P}))
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-99])
    with pytest.raises(EslError, match="cut-short HDF5"):
        read(tmp_path / "a")
    with h5py.File(tmp_path / "b", "w") as file:
        file.create_dataset("CD/events", (10**13,), CD, chunks=(1024,))
    with pytest.raises(EslError, match="never filled"):
        read(tmp_path / "b")

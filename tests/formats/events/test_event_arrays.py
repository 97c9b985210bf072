import itertools
import tracemalloc

import numpy as np
import pytest
from event_files import read, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.events.tables import event_arrays

EVENTS = some_events()
MATRIX = np.array(EVENTS)
T, X, Y, P = MATRIX.T
ARRAYS = {
    "metavision": np.rec.fromarrays([X, Y, P, T], dtype=[("x", "u2"), ("y", "u2"), ("p", "i2"), ("t", "i8")]),
    "big-endian": np.array(EVENTS, [("timestamp", ">u8"), ("X", ">u2"), ("Y", ">u2"), ("on", "?")]),
    "nanoseconds": np.rec.fromarrays([T * 1000 + 3, X, Y, P, X], names="t_ns,x,y,polarity,label"),
    "xy": np.array([(t, (x, y), p) for t, x, y, p in EVENTS], [("t", "i8"), ("xy", "u2", 2), ("p", "?")]),
    "rows": MATRIX,
    "fortran": np.asfortranarray(MATRIX),
    "flat": np.ascontiguousarray(MATRIX.T),
    "transposed": MATRIX.T,
    "seconds": np.column_stack([X, Y, T / 1e6, 2 * P - 1]),
    "float32": np.column_stack([T / 1e6, X, Y, P]).astype(np.float32),
}


@pytest.mark.parametrize("block", [100, 65536])
@pytest.mark.parametrize("name", ARRAYS)
def test_each_form_alone_and_in_an_archive(tmp_path, monkeypatch, name, block):
    monkeypatch.setattr(event_arrays, "BLOCK_ROWS", block)
    np.save(tmp_path / "a.npy", ARRAYS[name])
    np.savez_compressed(tmp_path / "a.npz", events=ARRAYS[name], other=np.zeros(3))
    assert read(tmp_path / "a.npy") == read(tmp_path / "a.npz") == (EVENTS, [])


def test_an_archive_of_columns_with_its_size(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=Y[:, None], t=T, p=P, width=640, height=480)
    assert read(tmp_path / "a.npz")[0] == EVENTS
    assert open_events(tmp_path / "a.npz").height == 480


@pytest.mark.parametrize("xy", [np.column_stack([X, Y]), np.array([X, Y]), np.array([X, Y]).T])
def test_an_archive_with_pairs_of_x_and_y(tmp_path, monkeypatch, xy):
    monkeypatch.setattr(event_arrays, "BLOCK_ROWS", 100)
    np.savez(tmp_path / "a.npz", t=T, xy=xy, p=P)
    assert read(tmp_path / "a.npz")[0] == EVENTS


def test_every_order_of_unnamed_columns_with_x_before_y(tmp_path):
    for order in itertools.permutations(range(4)):
        np.save(tmp_path / "a.npy", MATRIX[:, order])
        options = {} if order.index(1) < order.index(2) else {"columns": "".join("txyp"[i] for i in order)}
        assert read(tmp_path / "a.npy", **options)[0] == EVENTS


def test_dates_in_nanoseconds_lose_nothing(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([T * 1000 + 17 * 10**17 + 499, X, Y, P]))
    assert read(tmp_path / "a.npy")[0] == [(t + 17 * 10**14, *rest) for t, *rest in EVENTS]


def test_times_too_coarse_for_depth_and_a_cut_file_warn(tmp_path):
    np.save(path := tmp_path / "a.npy", np.column_stack([T / 1e6 + 600, X, Y, P]).astype(np.float32))
    with pytest.warns(EslWarning, match="float32"):
        read(path, time_unit="s")
    np.save(path, MATRIX)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.warns(EslWarning, match="298 of its 300"):
        assert read(path)[0] == EVENTS[:298]


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((48, 64), np.float32), "time map"),
        (np.array([{"t": 1}]), "Python objects"),
        (np.zeros((0, 4)), "no events"),
        (np.column_stack([T, X + 0.5, Y, P]), "whole pixels"),
        (np.column_stack([T, X - 50, Y, P]), "inside the sensor"),
        (np.rec.fromarrays([T, X + 65536, Y, P], names="t,x,y,p"), "inside the sensor"),
        (np.rec.fromarrays([T, X, Y, P + 1], names="t,x,y,p"), "2 among its polarities"),
        (np.rec.fromarrays([T[::-1], X, Y, P], names="t,x,y,p"), "Sort it by time"),
        (np.rec.fromarrays([T * np.nan, X, Y, P], names="t,x,y,p"), "nan among its times"),
        (np.rec.fromarrays([T.astype(str), X, Y, P], names="t,x,y,p"), "not plain numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_arrays_that_are_not_events(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(EslError, match=cause):
        read(tmp_path / "a.npy")


def test_a_header_that_claims_gigabytes_is_refused_without_taking_them(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\x02\x00\xff\xff\xff\xf0" + bytes(99))
    tracemalloc.start()
    try:
        with pytest.raises(EslError, match="damaged"):
            read(tmp_path / "a.npy")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()

import struct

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
        {"events/t": T, "events/xy": np.column_stack([X, Y]), "events/p": P},
        {"events_ts": T / 1e6, "events_xy": np.array([X, Y]), "events_p": P},
        {
            "events": np.array(
                [(t, (x, y), p) for t, x, y, p in EVENTS], [("t", "i8"), ("xy", "u2", 2), ("p", "?")]
            )
        },
        {"t": [1.0 * T], "x": [1.0 * X], "y": [1.0 * Y], "p": [1.0 * P]},  # MATLAB's column vectors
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


def with_chunks(path, code, chunks, rows, side):
    """A table of Metavision's whose chunks are given as they are stored."""
    with h5py.File(path, "w") as file:
        events = file.create_dataset(
            "CD/events",
            (rows,),
            CD,
            chunks=(side,),
            maxshape=(None,),
            compression=code,
            allow_unknown_filter=True,
        )
        for index, chunk in enumerate(chunks):
            events.id.write_direct_chunk((side * index,), chunk)
    return path


def test_an_unknown_codec_is_named_with_its_remedy(tmp_path):
    with pytest.raises(EslError, match=r"filter 399.*h5repack"):
        open_events(with_chunks(tmp_path / "a", 399, [b"packed"], 4, 4))


@pytest.mark.parametrize("block", [5000, 65536])
def test_metavisions_ecf_and_dsecs_blosc_hold_the_same_events(data, monkeypatch, block):
    monkeypatch.setattr(hdf5, "BLOCK_ROWS", block)
    events, triggers = read(data / "refused/metavision_ecf.hdf5")
    t, x, _, on = np.array(events).T
    assert (len(t), on.sum(), t[0], t[-1], x.sum(), len(triggers)) == (40000, 25464, 19, 5035, 9929982, 4)
    assert read(data / "refused/dsec_blosc.h5") == ([(t + 36607300656, *rest) for t, *rest in events], [])


def test_ecf_with_long_runs_long_steps_and_masks(tmp_path):
    # The two long counts, 0x011F, have bytes that look like escapes. So has the step of 0x1F3.
    times = bytes([0x0F, 0x1F, 0x01, 0xF3, 0xFF, 0xF1, 0x02, 0xE1])
    rows = struct.pack("<3H", 7 << 5 | 31, 0x011F, 9 << 5 | 3)
    columns = struct.pack("<49H", *(6 * i << 5 | 0b11111 for i in range(48)), 600 << 5 | 0b00100)
    chunk = (
        struct.pack("<Iq", 290 << 2, 2**40) + times + rows + columns + bytes([0xFF, 0x7F, 0x00, 0x7F, 163, 0])
    )
    t = [2**40] * 287 + [2**40 + 0x1F3] * 2 + [2**40 + 0x1F3 + 14]
    expected = zip(t, [*range(288), 600, 603], [7] * 287 + [9] * 3, [True] * 127 + [False] * 163, strict=True)
    assert read(with_chunks(tmp_path / "a", 0x8ECF, [chunk], 290, 512))[0] == list(expected)
    for length in range(1, len(chunk), 5):
        with pytest.raises(EslError, match=r"damaged.*ECF chunk"):
            read(with_chunks(tmp_path / "a", 0x8ECF, [chunk[:length]], 290, 512))


def test_ecf_with_packed_columns(tmp_path):
    # Five values of x above p: 0xABC, 0x123, 0x456 and 0x089, then 0x201 and three of padding.
    packed = struct.pack("<6H", 0xABC3, 0x1256, 0x4089, 0x2010, 0, 0)
    chunk = struct.pack("<IqBH", 5 << 2 | 1, 1000, 5, 7 << 5 | 5) + packed
    expected = [(1000, value >> 1, 7, bool(value & 1)) for value in (0xABC, 0x123, 0x456, 0x089, 0x201)]
    assert read(with_chunks(tmp_path / "a", 0x8ECF, [chunk], 5, 512))[0] == expected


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

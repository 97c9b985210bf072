"""A packet over the limit is refused before it is unpacked, in every compressed format."""

import gzip
import tracemalloc
import zipfile

import h5py
import hdf5plugin
import lz4.frame
import numpy as np
import pytest
from event_files import aedat4_bytes, read, some_events, write_bag
from rosbags.rosbag2.storage_mcap import zstd

from esl_jax import EslError
from esl_jax.formats.events import unpacking
from esl_jax.formats.events.ros import bag_readers
from esl_jax.formats.events.tables import hdf5_rows

LIMIT, LARGE = 2 << 20, 24 << 20
EVENTS = some_events()


@pytest.fixture
def small_limit(monkeypatch):
    for module in (unpacking, bag_readers, hdf5_rows):
        monkeypatch.setattr(module, "MAX_MESSAGE_BYTES", LIMIT)
    monkeypatch.setattr(unpacking, "_USUAL_BYTES", 1 << 20)


def assert_refused_in_little_memory(path, cause=r"a packet of over \d+ MiB"):
    """Only Python's memory is traced. Native codecs would end in another error, or none."""
    tracemalloc.start()
    try:
        with pytest.raises(EslError, match=cause):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < LARGE / 2
    finally:
        tracemalloc.stop()


def test_a_small_aedat4_file_with_a_packet_of_a_gibibyte(data):
    assert_refused_in_little_memory(data / "refused/huge_packet.aedat4")


@pytest.mark.parametrize(("codec", "pack"), [(1, lz4.frame.compress), (4, zstd.compress)])
def test_aedat4_packets(tmp_path, small_limit, codec, pack):
    path, sound = tmp_path / "a", aedat4_bytes([(0, EVENTS)], codec=codec, pack=pack)
    path.write_bytes(sound)
    assert read(path)[0] == EVENTS
    path.write_bytes(aedat4_bytes([(0, EVENTS)], codec=codec, pack=lambda data: pack(data + bytes(LARGE))))
    assert_refused_in_little_memory(path)


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        *(("ros1", compression) for compression in (None, "BZ2", "LZ4")),
        *(("mcap", compression) for compression in (None, "STORAGE", "MESSAGE", "FILE")),
        *(("sqlite3", compression) for compression in (None, "MESSAGE", "FILE")),
    ],
)
def test_bags_with_and_without_their_index(tmp_path, small_limit, storage, compression):
    messages = [("/e", "mono", bytes(size), 0) for size in (8, LARGE)]
    path = write_bag(tmp_path / "bag", storage, messages, compression)
    assert_refused_in_little_memory(path)
    if storage != "sqlite3" and compression != "FILE":
        file = path if storage == "ros1" else next(path.glob("*.mcap"))
        file.write_bytes(file.read_bytes()[:-20])
        assert_refused_in_little_memory(file)


CODECS = {
    "gzip": {"compression": "gzip", "shuffle": True, "fletcher32": True},
    "lzf": {"compression": "lzf"},
    "blosc": hdf5plugin.Blosc(),
    "blosc2": hdf5plugin.Blosc2(),
    "bitshuffle": hdf5plugin.Bitshuffle(),
    "bzip2": hdf5plugin.BZip2(),
    "lz4": hdf5plugin.LZ4(),
    "zstd": hdf5plugin.Zstd(),
}


@pytest.mark.parametrize("codec", CODECS)
def test_hdf5_chunks_that_are_large_or_hold_more_than_they_should(tmp_path, small_limit, codec):
    with h5py.File(tmp_path / "large", "w") as file:
        for name in "txy":
            file.create_dataset(name, data=np.zeros(LIMIT // 4, int), chunks=(LIMIT // 4,), **CODECS[codec])
        _, large = file["x"].id.read_direct_chunk((0,))
    assert_refused_in_little_memory(tmp_path / "large")
    with h5py.File(tmp_path / "a", "w") as file:
        for name, column in zip("txyp", np.array(EVENTS).T, strict=True):
            file.create_dataset(name, data=column, chunks=(128,), **CODECS[codec])
    assert read(tmp_path / "a")[0] == EVENTS
    with h5py.File(tmp_path / "a", "r+") as file:
        file["x"].id.write_direct_chunk((256,), large)
    assert_refused_in_little_memory(tmp_path / "a")


def test_archives_and_gzipped_text_are_never_unpacked_whole(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", events=np.zeros((2, 2, LARGE // 4), np.uint8))
    assert_refused_in_little_memory(tmp_path / "a.npz", "no table of events")
    with zipfile.ZipFile(tmp_path / "b.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("events.npy", bytes(LARGE))
    assert_refused_in_little_memory(tmp_path / "b.npz", "np.savez_compressed")
    rows = "".join(f"{t} {x} {y} {p}\n" for t, x, y, p in EVENTS).encode()
    (tmp_path / "a.gz").write_bytes(gzip.compress(rows + b"1" * LARGE, 1))
    assert_refused_in_little_memory(tmp_path / "a.gz", "a line of over 1 MiB")

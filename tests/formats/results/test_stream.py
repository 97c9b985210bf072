import contextlib
import dataclasses
import io
import os
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from live_streams import assert_same_scans, random_scan, stream_bytes

from esl_jax import EslError, EslWarning
from esl_jax.formats.address import parse_address
from esl_jax.formats.results.stream import END, StreamEncoder, read_scans

FIXTURE = Path(__file__).parents[2] / "fixtures" / "scans_v1.msgpack"
SCANS = [random_scan(number) for number in range(3)]
WHOLE = stream_bytes(SCANS)
ENCODER = StreamEncoder(SCANS[0].intrinsics)
HEADER = ENCODER.header
ENDS = np.cumsum([len(HEADER), *(len(ENCODER.encode(scan)) for scan in SCANS)])[1:]
seeded = settings(
    derandomize=True, deadline=None, database=None, max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150))
)


class Trickle(io.RawIOBase):
    def __init__(self, content, size):
        self.file, self.size = io.BytesIO(content), size

    def read(self, _):
        return self.file.read(self.size)


def test_the_version_1_fixture_opens_without_jax():
    code = (
        "import sys; from esl_jax.formats.results.stream import read_scans\n"
        "a, b = read_scans(sys.argv[1])\n"
        "print(a.depth.tolist(), a.sigma[0, 0], a.filled.sum(), a.t_us, b.number, a.intrinsics['fx'])\n"
        "assert not {'jax', 'cv2', 'click'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, FIXTURE], text=True)
    assert printed == "[[1.0, nan, 0.5], [nan, 2.25, nan]] 0.125 1 40000000001 2 280.0\n"


def test_the_bytes_are_as_documented():
    header, message, *_, end = msgpack.Unpacker(io.BytesIO(WHOLE))
    assert (header["format"], header["version"], end) == ("esl-scan-stream", 1, {"type": "end"})
    lit = [i for i in range(35) if message["valid"][i // 8] >> (7 - i % 8) & 1]
    assert lit == np.flatnonzero(SCANS[0].valid).tolist()
    assert list(struct.unpack(f"<{len(lit)}f", message["depth"])) == SCANS[0].depth.ravel()[lit].tolist()
    assert message["crc32"] == zlib.crc32(b"".join(message[k] for k in ("valid", "filled", "depth", "sigma")))
    first = header.pop("crc32_rest")
    assert first == zlib.crc32(msgpack.packb(header))
    rest = {k: v for k, v in message.items() if k not in ("valid", "filled", "depth", "sigma", "crc32_rest")}
    assert message["crc32_rest"] == zlib.crc32(msgpack.packb(rest), first)


@seeded
@given(st.integers(1, 9), st.integers(1, 20), st.integers(0, 99), st.integers(1, 400))
def test_round_trip_in_any_chunking(height, width, first, size):
    scans = [random_scan(first + i, (height, width)) for i in range(2)]
    assert_same_scans(list(read_scans(Trickle(stream_bytes(scans), size))), scans)


@pytest.mark.parametrize("zeros", [0, 5000])
def test_a_cut_anywhere_gives_the_whole_scans_and_a_warning(zeros):
    for cut in range(len(HEADER), len(WHOLE)):
        with pytest.warns(EslWarning, match="cut off"):
            found = list(read_scans(io.BytesIO(WHOLE[:cut] + bytes(zeros))))
        assert_same_scans(found, SCANS[: (cut >= ENDS).sum()])


@seeded
@given(st.integers(0, len(WHOLE) - 1), st.binary(min_size=1, max_size=6), st.integers(0, 6))
def test_corruption_gives_true_scans_or_our_error(at, junk, removed):
    with warnings.catch_warnings(action="ignore", category=EslWarning), contextlib.suppress(EslError):
        for scan in read_scans(io.BytesIO(WHOLE[:at] + junk + WHOLE[at + removed :])):
            assert_same_scans([scan], [SCANS[scan.number]])


def described(scan):
    """With all that a stream can hold."""
    grey = np.where(scan.valid, np.float32(0.25), np.float32(np.nan))
    setup = {"esl_jax": "1.0", "rig": {"curve": [0.5] * 70}, "options": {"window": 7}}
    return dataclasses.replace(scan, reflectance=grey, setup=setup)


def test_no_flipped_bit_goes_unnoticed():
    scans = [dataclasses.replace(described(random_scan(0, (2, 3))), setup={"options": {"window": 7}})]
    whole = stream_bytes(scans)
    for bit in range(8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        found = []
        with pytest.raises((EslError, EslWarning)):
            for scan in read_scans(io.BytesIO(damaged)):
                found.append(scan)
        assert_same_scans(found, scans[: len(found)])


def test_what_is_new_keeps_within_the_first_releases_reader():
    scans = [described(scan) for scan in SCANS]
    whole = stream_bytes(scans)
    assert_same_scans(list(read_scans(io.BytesIO(whole))), scans)
    limits = {"max_array_len": 64, "max_map_len": 64, "max_ext_len": 0}
    header, *messages, _ = msgpack.Unpacker(io.BytesIO(whole), **limits)
    assert header["version"] == 1 and len(header["intrinsics"]["distortion"]) == 5
    for message in messages:
        assert "format" not in message
        arrays = (message[key] for key in ("valid", "filled", "depth", "sigma"))
        assert message["crc32"] == zlib.crc32(b"".join(arrays))


def test_the_version_2_fixture_holds_a_fisheye_and_reflectance():
    content = FIXTURE.with_name("scans_v2.msgpack").read_bytes()
    (scan,) = read_scans(io.BytesIO(content))
    assert (scan.intrinsics["model"], scan.intrinsics["distortion"]) == ("equidistant", [0.1, -0.02, 0, 0])
    np.testing.assert_equal(scan.depth, [[1.0, np.nan, 0.5]])
    np.testing.assert_equal(scan.reflectance, [[0.25, np.nan, 1.0]])
    assert scan.setup["options"] == {"window": 7} and stream_bytes([scan]) == content


def test_damage_in_the_middle_is_an_error_after_the_sound_scans():
    damaged = bytearray(WHOLE)
    damaged[ENDS[1] - 30] ^= 1
    scans = read_scans(io.BytesIO(damaged))
    assert next(scans).number == 0
    with pytest.raises(EslError, match="damaged after 1 whole"):
        next(scans)


def test_joined_streams_read_as_one():
    other = [random_scan(7, (2, 2))]
    assert_same_scans(list(read_scans(io.BytesIO(WHOLE + stream_bytes(other)))), SCANS + other)


def header(**changes):
    """Without a checksum, as the first release wrote it."""
    fields = {key: value for key, value in msgpack.unpackb(HEADER).items() if key != "crc32_rest"}
    return msgpack.packb(fields | changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a scan stream"),
        (b"% evt 3.0\n", "not a scan stream"),
        (header(format="other") + END, "not a scan stream"),
        (header(version=3), "version 3.*Upgrade"),
        (header(intrinsics=SCANS[0].intrinsics | {"model": "omni"}), "not a scan stream"),
        (header(intrinsics=SCANS[0].intrinsics | {"width": 10**9}), "not a scan stream"),
        (HEADER + b"\xdd\xff\xff\xff\xff" + b"a" * 9, "damaged"),
        (HEADER + b"\x91" * 5000, "damaged"),
    ],
    ids=range(8),
)
def test_other_files_are_refused(tmp_path, content, message):
    path = tmp_path / "é x.msgpack"
    path.write_bytes(content)
    with pytest.raises(EslError, match=f"é x.*{message}"):
        list(read_scans(path))


def test_a_message_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("esl_jax.formats.results.stream.MAX_MESSAGE_BYTES", 1 << 21)
    with pytest.raises(EslError, match="damaged"):
        list(read_scans(io.BytesIO(HEADER + b"\xc6\xff\xff\xff\xff" + b"a" * (1 << 22))))


def test_addresses_default_to_loopback():
    for text in ("tcp://:5600", "5600", ":5600", "tcp://5600"):
        assert parse_address(text) == ("127.0.0.1", 5600)
    assert parse_address("tcp://[::1]:1") == ("::1", 1)
    for text in ("udp://:1", "tcp://localhost", "tcp://:70000", ""):
        with pytest.raises(EslError, match="not an address"):
            parse_address(text)

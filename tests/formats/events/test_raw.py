import itertools
import struct

import numpy as np
import pytest
from event_files import decode_evt2, decode_evt3, evt2_bytes, read, rows_of, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.prophesee.evt2 import Evt2Decoder, Evt21Decoder
from esl_jax.formats.events.prophesee.evt3 import Evt3Decoder
from esl_jax.formats.events.recording import open_events
from esl_jax.limits import MAX_HEADER_BYTES


def random_stream(encoding, rng, count):
    """Words of every type in any order: a decoder, their bytes, and what they hold."""
    if encoding == "evt3":
        weights = rng.dirichlet(np.full(16, 0.5)) + 0.1 * np.isin(np.arange(16), (0, 2, 3, 8))
        kinds = rng.choice(16, count, p=weights / weights.sum())
        values = np.where(rng.random(count) < 0.3, 4095, rng.integers(0, 4096, count))  # repeats and wraps
        words = kinds << 12 | values
        return Evt3Decoder(), words.astype("<u2").tobytes(), decode_evt3(words.tolist())
    kinds = rng.choice([0, 1, 1, 8, 8, 10, *range(16)], count)
    words = kinds << 28 | np.choose(rng.integers(0, 3, count), [rng.integers(0, 2**28, count), 2**28 - 1, 5])
    if encoding == "evt2":
        return Evt2Decoder(), words.astype("<u4").tobytes(), decode_evt2(words.tolist())
    masks = np.bitwise_and.reduce(rng.integers(0, 2**32, (4, count)))
    halves = np.column_stack([words, masks] if encoding == "legacy" else [masks, words])
    expected = decode_evt2(words.tolist(), masks.tolist())
    return Evt21Decoder(encoding == "legacy"), halves.astype("<u4").tobytes(), expected


@pytest.mark.parametrize("encoding", ["evt2", "evt21", "legacy", "evt3"])
def test_any_words_in_any_pieces_give_what_a_word_by_word_decoder_does(encoding):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        decoder, data, expected = random_stream(encoding, rng, 400 if seed else 140_000)
        cuts = np.sort(rng.integers(0, len(data), rng.choice([0, 3, 150]) if seed else 0))
        pieces = [data[a:b] for a, b in itertools.pairwise([0, *cuts, len(data)])]
        assert rows_of(map(decoder.decode, pieces)) == expected, seed


def test_evt3_counts_do_not_overflow_in_a_block_of_one_kind_of_word():
    words = [0x8001] + [0x6005] * 140_000 + [0x0007] * 140_000 + [0x2803]
    assert rows_of([Evt3Decoder().decode(np.array(words, "<u2").tobytes())])[0] == [(4101, 3, 7, True)]


def test_evt3_vectors_triggers_and_the_wrap():
    words = [
        0x2001,
        0x8FFF,
        0x6FFF,
        0x0005,
        0x3810,
        0x4801,
        0x4000,
        0x5080,
        0xE000,
        0xF123,
        0x8000,
        0xA601,
        0x2002,
    ]
    decoder = Evt3Decoder()
    events, triggers = rows_of([decoder.decode(struct.pack("<13H", *words))])
    assert events == [(2**24 - 1, x, 5, True) for x in (16, 27, 47)] + [(2**24, 2, 5, False)]
    assert (triggers, decoder.skipped_words) == ([(2**24, True, 6)], 3)


def test_unknown_and_padding_words_are_skipped_and_counted(tmp_path):
    events, path = some_events(), tmp_path / "a.raw"
    path.write_bytes(evt2_bytes(events[:9]) + b"\xff" * 12 + b"\0\0\0\xe0" + evt2_bytes(events[9:], ""))
    recording = open_events(path)
    assert rows_of(recording.chunks())[0] == events
    assert recording.details == {"skipped_words": 4}


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("% system_ID 21\n", ("EVT2", 640, 480)),
        ("% system_ID 0x31\n", ("EVT3", 1280, 720)),
        ("% system_ID 48\n% evt 2.0\n", ("EVT2", 1280, 720)),
        ("% evt 3.0\r\n% geometry 320x320\r\n% end\r\n", ("EVT3", 320, 320)),
        ("% format EVT21;height=320;width=320\0% date today\n", ("EVT2.1", 320, 320)),
        ("% evt 2.0\n% system_ID 21\n% integrator_name Other\n", ("EVT2", None, None)),
        ("% evt 3.0\n% system_ID 999\n% note café\n", ("EVT3", None, None)),
    ],
)
def test_headers(tmp_path, header, expected):
    (tmp_path / "a").write_bytes(header.encode() + b"\x01\x80\x01\x80")
    recording = open_events(tmp_path / "a")
    assert (recording.format, recording.width, recording.height) == expected


@pytest.mark.parametrize(
    ("lines", "legacy"),
    [
        ("% format EVT21;endianness=legacy\n% system_ID 60\n", True),
        ("% format EVT21;endianness=little\n", False),
        ("% format EVT21\n% endianness little\n", False),
        ("% format EVT21\n% system_ID 60\n", False),
        ("% format EVT21\n% integrator_name Other\n", False),
        ("% evt 2.1\n% system_ID 49\n", True),
        ("% format EVT21\n", True),
    ],
)
def test_the_order_of_evt21s_halves_follows_the_header(tmp_path, lines, legacy):
    pairs = np.array([[0x8000_0002, 0], [0x1000_0000 | 3 << 22 | 64 << 11 | 9, 0x8000_0001]], "<u4")
    (tmp_path / "a").write_bytes(f"{lines}% end\n".encode() + (pairs if legacy else pairs[:, ::-1]).tobytes())
    assert read(tmp_path / "a")[0] == [(131, 64, 9, True), (131, 95, 9, True)]


def test_data_that_begin_like_a_header_line_are_data(tmp_path):
    words = struct.pack("<5H", 0x2025, 0x8001, 0x6002, 0x000A, 0x2003)  # "% ", and later a line feed
    (tmp_path / "a").write_bytes(b"% system_ID 48\n" + words)
    assert read(tmp_path / "a")[0] == [(4098, 3, 10, False)]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("% format EVT2;height=480;width=640\n% geometry 320x240\n", "two sizes"),
        ("% format EVT2;height=tall;width=640\n", "'tall'"),
        ("% format EVT2;height=480;width=0\n", "1 to 4096"),
        ("% format EVT2;height=99999;width=99999\n", "1 to 4096"),
        ("% format HISTO3D\n", "'HISTO3D'"),
        ("% system_ID 999\n", "neither its encoding nor"),
        pytest.param("% evt 2.0\n" * (MAX_HEADER_BYTES // 9), "header of over", id="many lines"),
        pytest.param("% evt 2.0\n% " + "a" * 2 * MAX_HEADER_BYTES, "header of over", id="long line"),
    ],
)
def test_bad_headers_are_refused_with_their_cause(tmp_path, header, cause):
    (tmp_path / "a").write_bytes(evt2_bytes(some_events(), header))
    with pytest.raises(EslError, match=cause):
        open_events(tmp_path / "a")


def test_a_cut_inside_a_word_gives_the_rest_and_a_warning(tmp_path):
    (tmp_path / "a").write_bytes(evt2_bytes(some_events())[:-1])
    with pytest.warns(EslWarning, match="cut short"):
        assert read(tmp_path / "a")[0] == some_events()[:-1]

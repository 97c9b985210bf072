"""Seeded damage to every format: the outcome is events on the sensor or our own error, and nothing else.

Set ESL_FUZZ_CASES for a longer run.
"""

import gzip
import io
import os
import random
import warnings

import numpy as np
import pytest
from event_files import DVS, aedat4_bytes, chunk_of, dat_bytes, es_bytes, read, some_events, write_bag

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

CASES = int(os.environ.get("ESL_FUZZ_CASES", "100"))
EVENTS = some_events(40)
FORMATS = ["evt2", "evt21", "evt3", "dat", "aedat4", "ros1", "mcap", "npy", "npz", "text", "gzip", "es"]
PIECES = [
    b"\xff" * 8,
    b"\xff\xff\xff\x7f",
    bytes(8),
    b"\n",
    b"% ",
    b"-",
    b",",
    b'"',
    b"e999",
    b"9" * 30,
    b"\xc2\xa0",
]


def sound_file(kind, path):
    stream = io.BytesIO()
    if kind.startswith("evt"):
        with RawWriter(path, 640, 480, kind) as writer:
            writer.write(chunk_of(EVENTS))
    elif kind in ("ros1", "mcap"):
        write_bag(path, kind, [("/events", EVENTS[:20]), ("/events", EVENTS[20:])])
    elif kind == "npy":
        np.save(stream, np.array(EVENTS, [(name, "i8") for name in "txyp"]))
    elif kind == "npz":
        np.savez_compressed(
            stream, **dict(zip("txyp", np.array(EVENTS).T, strict=True)), width=640, height=480
        )
    elif kind == "es":
        stream.write(es_bytes(EVENTS, DVS))
    elif kind == "gzip":
        stream.write(gzip.compress(sound_file("text", path), mtime=0))
    elif kind == "text":
        stream.write(
            ("640 480\nt;x;y;p\n" + "".join(f"0,{t:06d};{x};{y};{p}\n" for t, x, y, p in EVENTS)).encode()
        )
    else:
        stream.write(
            dat_bytes(EVENTS) if kind == "dat" else aedat4_bytes([(0, EVENTS[:20]), (0, EVENTS[20:])])
        )
    return stream.getvalue() or (next(path.glob("*.mcap")) if path.is_dir() else path).read_bytes()


def events_or_none(path, content):
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EslWarning)
        try:
            return read(path)[0]
        except EslError as error:
            assert str(path) in str(error)
            return None


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(min(len(content), rng.choice([150, 10**6])))
        piece = rng.choice(
            [rng.choice(PIECES), rng.randbytes(1), bytes([content[at] ^ 1 << rng.randrange(8)])]
        )
        content[at : at + rng.choice([len(piece), len(piece), 0, 5])] = piece
    return bytes(content)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_cut_anywhere_gives_the_first_events_or_our_error(tmp_path, kind):
    content = sound_file(kind, tmp_path / "sound")
    assert events_or_none(tmp_path / "a", content) == EVENTS
    for length in random.Random(0).sample(range(len(content)), min(CASES, len(content))):
        events = events_or_none(tmp_path / "a", content[:length])
        assert events is None or events == EVENTS[: len(events)], length


@pytest.mark.parametrize("kind", FORMATS)
def test_corruption_gives_events_or_our_error(tmp_path, kind):
    content = sound_file(kind, tmp_path / "sound")
    for seed in range(CASES):
        events = events_or_none(tmp_path / "a", damaged(content, random.Random(seed)))
        assert all(x < 4096 and y < 4096 for _, x, y, _ in events or ()), seed

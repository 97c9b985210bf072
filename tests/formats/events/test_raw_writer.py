import itertools
import signal
import subprocess
import sys

import numpy as np
import pytest
from event_files import chunk_of, decode_evt2, decode_evt3, read, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

RANGE_US = {"evt2": 2**34, "evt21": 2**34, "evt3": 2**24}
each_encoding = pytest.mark.parametrize("encoding", RANGE_US)


def write(path, encoding, *chunks):
    with RawWriter(path, 640, 480, encoding, overwrite=True) as writer:
        for chunk in chunks:
            writer.write(chunk)
    return path


def decode_by_hand(path, encoding):
    data = path.read_bytes().partition(b"% end\n")[2]
    words = np.frombuffer(data, "<u2" if encoding == "evt3" else "<u4").tolist()
    if encoding == "evt21":
        return decode_evt2(words[1::2], words[0::2])
    return decode_evt3(words) if encoding == "evt3" else decode_evt2(words)


@each_encoding
def test_round_trips_in_any_pieces_across_wraps_and_silences(tmp_path, encoding):
    for seed in range(30):
        rng, whole = np.random.default_rng(seed), RANGE_US[encoding]
        start, span = [(0, 300), (whole - 5000, 10_000), (whole - 1, 500 * whole)][seed % 3]
        events = [(start, 1, 2, 1), *some_events(200, seed, start, span)]
        triggers = [(t, on, x % 16) for t, x, _, on in some_events(20, seed + 99, start, span)]
        cuts = [start, *np.sort(rng.integers(start, start + span, seed)), start + span]
        chunks = [
            chunk_of(*([row for row in rows if a <= row[0] < b] for rows in (events, triggers)))
            for a, b in itertools.pairwise(cuts)
        ]
        path = write(tmp_path / "a.raw", encoding, *chunks)
        assert decode_by_hand(path, encoding) == read(path) == (events, triggers), seed


@each_encoding
def test_hours_into_a_run_differences_of_time_are_exact(tmp_path, encoding):
    events = some_events(start_us=11 * 3600 * 10**6, span_us=3600 * 10**6)
    lost = events[0][0] - events[0][0] % RANGE_US[encoding]
    assert read(write(tmp_path / "a", encoding, chunk_of(events)))[0] == [(t - lost, *r) for t, *r in events]


@each_encoding
def test_disorder_is_kept_except_back_across_a_wrap(tmp_path, encoding):
    wrap = RANGE_US[encoding]
    given = [wrap - 4090, wrap - 4100, wrap + 1, wrap - 3, wrap + 9, wrap + 2]
    path = write(tmp_path / "a", encoding, chunk_of([(t, 1, 1, 1) for t in given]))
    assert [t for t, *_ in read(path)[0]] == [*given[:3], wrap, *given[4:]]


@pytest.mark.parametrize(
    ("events", "triggers", "cause"),
    [
        ([(15_000_001, 640, 0, 1)], [], "x = 640"),
        ([], [(15_000_001, 1, 16)], "channel 16"),
        ([(5, 0, 0, 1)], [], "clock jumps"),
        ([(2**60, 0, 0, 1)], [], "clock jumps"),
    ],
)
def test_what_cannot_be_stored_is_refused_and_the_rest_is_kept(tmp_path, events, triggers, cause):
    with pytest.raises(EslError, match=cause):
        write(tmp_path / "a", "evt3", chunk_of([(15_000_000, 3, 4, 1)]), chunk_of(events, triggers))
    assert read(tmp_path / "a") == ([(15_000_000, 3, 4, True)], [])


def test_an_existing_file_and_bad_arguments_are_refused(tmp_path):
    (path := tmp_path / "a.raw").write_text("mine")
    for arguments, cause in [
        ((64, 48), "exists"),
        ((4000, 48, "evt2", True), "2048"),
        ((6, 4, "x", True), "evt3"),
    ]:
        with pytest.raises(EslError, match=cause):
            RawWriter(path, *arguments)
    assert path.read_text() == "mine"


def test_a_cut_between_words_shows_too(tmp_path):
    path = write(tmp_path / "a", "evt2", chunk_of(some_events()))
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.warns(EslWarning, match="cut short"):
        assert read(path)[0] == some_events()[:-1]


RECORDER = """
import os, resource, signal, sys
import numpy as np
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter
resource.setrlimit(resource.RLIMIT_FSIZE, (10_001, 10_001))
with RawWriter(sys.argv[1], 640, 480) as writer:
    for t in np.arange(10_000).reshape(-1, 100):
        writer.write(Chunk(Events(t, (t % 640).astype("u2"), (t % 480).astype("u2"), t % 2 == 0)))
        if sys.argv[2] == "kill" and t[-1] == 1999:
            os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.parametrize("fault", ["kill", "no room"])
def test_a_kill_or_a_full_disk_leaves_what_was_written_and_does_not_look_whole(tmp_path, fault):
    run = subprocess.run([sys.executable, "-B", "-c", RECORDER, tmp_path / "a", fault], capture_output=True)
    assert run.returncode == -signal.SIGKILL if fault == "kill" else b"Free some space" in run.stderr
    with pytest.warns(EslWarning, match="has not finished"):
        events = read(tmp_path / "a")[0]
    assert len(events) >= 2000
    assert events == [(t, t % 640, t % 480, t % 2 == 0) for t in range(len(events))]

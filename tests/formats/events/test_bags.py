import contextlib
import struct

import pytest
from event_files import read, rows_of, some_events, write_bag

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.events.ros import bags

EVENTS = some_events(start_us=1_700_000_000_999_001)
MESSAGES = [("/dvs/events", rows) for rows in ([], EVENTS[:1], EVENTS[1:100], EVENTS[100:200], EVENTS[200:])]
BASE_US = 1_700_000_000_000_001


@pytest.mark.parametrize(
    ("storage", "compression", "frame"),
    [
        ("ros1", None, ""),
        ("ros1", "BZ2", "a"),
        ("ros1", "LZ4", "ab"),
        ("sqlite3", None, ""),
        ("sqlite3", "FILE", "a"),
        ("mcap", "MESSAGE", "ab"),
        ("mcap", "STORAGE", "abc"),
    ],
)
def test_arrays_of_events_in_every_storage(tmp_path, storage, compression, frame):
    path = write_bag(tmp_path / "my bag", storage, MESSAGES, compression, frame)
    assert read(path) == (EVENTS, [])
    assert (open_events(path).width, open_events(path).height) == (640, 480)


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_ros2_bag_by_its_metadata_or_its_renamed_storage_file(tmp_path, storage):
    folder = write_bag(tmp_path / "bag", storage, MESSAGES)
    assert read(folder / "metadata.yaml")[0] == EVENTS
    assert read(next(folder.glob("bag*")).rename(tmp_path / "É.BIN"))[0] == EVENTS


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
@pytest.mark.parametrize(
    ("encoding", "payload", "base_us"),
    [
        ("mono", struct.pack("<IHHIHH", 5000, 7, 0x8009, 4_101_000, 8, 9), BASE_US),
        ("libcaer", struct.pack("<4I", 7 << 17 | 9 << 2 | 3, 5, 8 << 17 | 9 << 2 | 1, 4101), BASE_US),
        (
            "libcaer_cmp",
            struct.pack("<8H", 0x1005, 0x2007, 0x3809, 0x0001, 0x1005, 0x2008, 0x4008, 0x5002),
            BASE_US,
        ),
        ("evt3", struct.pack("<7H", 0x8000, 0x6005, 0x0009, 0x2807, 0x8001, 0x6005, 0x2008), 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_encoding_of_packets_with_a_topic_of_triggers(tmp_path, storage, encoding, payload, base_us):
    edge = ("/cam/trigger", "trigger", struct.pack("<IHH", 9000, 0, 0x8002), 1000 * base_us)
    path = write_bag(tmp_path / "bag", storage, [("/cam/events", encoding, payload, 1000 * base_us), edge])
    assert read(path) == (
        [(base_us + 5, 7, 9, True), (base_us + 4101, 8, 9, False)],
        [(base_us + 9, True, 2)],
    )


def test_evt3_state_runs_on_between_messages(tmp_path, monkeypatch):
    monkeypatch.setattr(bags, "BLOCK_WORDS", 1)
    messages = [
        ("/e", "evt3", struct.pack("<H", word), 0) for word in (0x8FFF, 0x0009, 0x8000, 0x6001, 0x2807)
    ]
    assert read(write_bag(tmp_path / "bag", "ros1", messages))[0] == [(2**24 + 1, 7, 9, True)]


def test_two_cameras_need_a_topic(tmp_path):
    path = write_bag(tmp_path / "bag", "ros1", [("/left/events", EVENTS[:5]), ("/right/events", EVENTS[5:])])
    assert read(path, topic="right/events")[0] == EVENTS[5:]
    for topic in (None, "/middle"):
        with pytest.raises(EslError, match="--topic: /left/events, /right/events"):
            open_events(path, topic=topic)


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([], "no event messages"),
        ([("/e", "zip", b"ab", 0)], "encoding 'zip'"),
        ([("/e", "mono", b"abc", 0)], "damaged"),
    ],
)
def test_bags_that_cannot_be_used(tmp_path, messages, cause):
    with pytest.raises(EslError, match=cause):
        read(write_bag(tmp_path / "bag", "ros1", messages))


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("ros1", None), ("ros1", "LZ4"), ("ros1", "BZ2"), ("mcap", None), ("mcap", "STORAGE")],
)
def test_a_bag_that_has_lost_its_index_is_read_from_its_start(tmp_path, storage, compression):
    path = write_bag(tmp_path / "bag", storage, MESSAGES, compression)
    file = path if storage == "ros1" else next(path.glob("*.mcap"))
    content = file.read_bytes()
    file.write_bytes(content[:-20])
    with pytest.warns(EslWarning, match="cut short"):
        assert read(path)[0] == EVENTS
    if not compression:
        file.write_bytes(content[: content.index(struct.pack("<HH", *EVENTS[250][1:3]))])
        with pytest.warns(EslWarning, match="cut short"):
            assert read(path)[0] == EVENTS[:200]


def test_the_packets_that_a_real_bag_lost_are_counted_and_no_event_is_made_up(data):
    recording = open_events(data / "refused/dropped_packets.db3")
    with pytest.warns(EslWarning, match="lost 52 of the 517 packets"):
        events = rows_of(recording.chunks())[0]
    assert recording.details["lost_packets"] == 52
    whole = read(data / "events/evt3_triggers.bag")[0]
    assert set(events) <= set(whole) and len(events) > 0.89 * len(whole)


@pytest.mark.parametrize(
    ("numbers", "lost"),
    [([7, 8, 11, 12, 14], 3), ([0] * 5, 0), ([1, 3, 2, 4, 5], 0), ([900, 901, 0, 1, 3], 1)],
)
def test_gaps_in_ros1_headers_count_but_restarts_and_swaps_do_not(tmp_path, numbers, lost):
    recording = open_events(write_bag(tmp_path / "bag", "ros1", MESSAGES, numbers=numbers))
    with pytest.warns(EslWarning, match=f"lost {lost} of") if lost else contextlib.nullcontext():
        assert rows_of(recording.chunks())[0] == EVENTS
    assert recording.details["lost_packets"] == lost


def test_evt3_words_whose_time_or_row_was_lost_give_no_events(tmp_path):
    packets = [(0x8000, 0x0009, 0x2807), (0x6005, 0x2808), (0x8002, 0x2809, 0x0003, 0x280A)]
    messages = [("/e", "evt3", struct.pack(f"<{len(words)}H", *words), 0) for words in packets]
    with pytest.warns(EslWarning, match="lost 1 of the 4"):
        events = read(write_bag(tmp_path / "bag", "ros1", messages, numbers=[0, 2, 3]))[0]
    assert events == [(0, 7, 9, True), (8192, 10, 3, True)]

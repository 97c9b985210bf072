import pytest
from event_files import aedat4_bytes, read, some_events

from esl_jax import EslError, EslWarning

EVENTS = some_events(start_us=1_700_000_000_000_001)
PACKETS = [(0, EVENTS[:100]), (1, [(5, 1), (6, 2), (7, 3), (8, 6), (9, 8)]), (0, EVENTS[100:])]


@pytest.mark.parametrize("closed", [True, False])
def test_events_and_the_trigger_input_are_read_and_frame_marks_are_not(tmp_path, closed):
    (tmp_path / "a").write_bytes(aedat4_bytes(PACKETS, closed))
    assert read(tmp_path / "a") == (EVENTS, [(5, True, 0), (6, False, 0), (7, True, 0)])


def test_a_cut_inside_or_between_packets_gives_the_whole_ones(tmp_path):
    for length in (len(aedat4_bytes(PACKETS[:1])), len(aedat4_bytes(PACKETS)) - 1):
        (tmp_path / "a").write_bytes(aedat4_bytes(PACKETS)[:length])
        with pytest.warns(EslWarning, match="cut short"):
            assert read(tmp_path / "a")[0] == EVENTS[:100]


@pytest.mark.parametrize("at", [17, 21, 44, 63, 70])
def test_a_header_with_a_wild_length_or_offset_never_reaches_the_library(tmp_path, at):
    content = bytearray(aedat4_bytes(PACKETS))
    content[at] = 0xF0
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(EslError, match="its header is"):
        read(tmp_path / "a")


def test_zeros_after_the_last_packet_of_an_unclosed_file(tmp_path, capfd):
    (tmp_path / "a").write_bytes(aedat4_bytes(PACKETS, closed=False) + bytes(4096))
    with pytest.warns(EslWarning, match="cut short"):
        assert read(tmp_path / "a")[0] == EVENTS
    assert "panicked" not in capfd.readouterr().err

import pytest
from event_files import ATIS, DVS, es_bytes, read, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events import event_stream
from esl_jax.formats.events.recording import open_events

# Some of their coordinates have bytes that look like overflows and resets.
EVENTS = [*some_events(span_us=90_000), (91_500, 255, 479 - 254, 1), (91_500, 510, 479 - 255, 0)]


@pytest.mark.parametrize("block", [3, 101, 1 << 19])
@pytest.mark.parametrize("kind", [DVS, ATIS])
def test_events_are_read_in_any_blocks_with_rows_from_the_top(tmp_path, monkeypatch, kind, block):
    monkeypatch.setattr(event_stream, "_BLOCK_BYTES", block)
    (tmp_path / "a").write_bytes(es_bytes(EVENTS, kind))
    assert read(tmp_path / "a") == (EVENTS, [])
    assert (open_events(tmp_path / "a").width, open_events(tmp_path / "a").height) == (640, 480)


def test_a_cut_gives_the_events_before_it(tmp_path):
    (tmp_path / "a").write_bytes(es_bytes(EVENTS, DVS)[:-2])
    with pytest.warns(EslWarning, match="cut short"):
        assert read(tmp_path / "a")[0] == EVENTS[:-1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (es_bytes(EVENTS, DVS, version=1), "version 1"),
        (es_bytes([], 4), "colour"),
        (es_bytes([], DVS)[:17], "inside its header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_streams_are_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(EslError, match=cause):
        read(tmp_path / "a")

import struct

import pytest
from event_files import dat_bytes, read, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.prophesee import dat
from esl_jax.formats.events.recording import open_events


def trigger_bytes(triggers):
    records = b"".join(
        struct.pack("<II", t % 2**32, channel << 26 | rising) for t, rising, channel in triggers
    )
    return b"% Data file containing EventExtTrigger events.\n% Version 2\n\x0e\x08" + records


@pytest.mark.parametrize("block", [7, 65535])
@pytest.mark.parametrize("names", [("a_cd.dat", "a_trigger.dat"), ("é 1_TD.DAT", "é 1_TRIGGER.DAT")])
def test_events_and_their_triggers_cross_the_wrap_together(tmp_path, monkeypatch, names, block):
    monkeypatch.setattr(dat, "BLOCK_WORDS", block)
    events = some_events(start_us=2**32 - 15_000)
    triggers = [(2**32 - 20_000 + 1000 * i, i % 2, 6) for i in range(60)]
    (tmp_path / names[0]).write_bytes(dat_bytes(events))
    (tmp_path / names[1]).write_bytes(trigger_bytes(triggers))
    assert read(tmp_path / names[0]) == (events, triggers)
    for chunk in open_events(tmp_path / names[0]).chunks():
        assert not len(chunk.events) or (chunk.triggers.t_us <= chunk.events.t_us[-1]).all()


def test_a_file_without_a_header(tmp_path):
    (tmp_path / "a.DAT").write_bytes(dat_bytes(some_events(), ""))
    assert read(tmp_path / "a.DAT")[0] == some_events()


def test_a_cut_file(tmp_path):
    (tmp_path / "a").write_bytes(dat_bytes(some_events())[:-3])
    with pytest.warns(EslWarning, match="cut short"):
        assert read(tmp_path / "a")[0] == some_events()[:-1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (trigger_bytes([(1, 1, 0)]), "only triggers"),
        (b"% Data file containing boxes.\n\x05\x28" + bytes(40), "type 5 and 40 bytes"),
        (dat_bytes([(1, 2, 3, 1)], "% Version 1\n"), "older than version 2"),
    ],
    ids=["triggers", "boxes", "old"],
)
def test_other_dat_files_are_refused(tmp_path, content, cause):
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(EslError, match=cause):
        read(tmp_path / "a.dat")

"""Other people's recordings, against the totals on which independent readers agree."""

import json

import pytest
from event_files import read

KEYS = ("width", "height", "events", "on_events", "first_t_us", "last_t_us", "sum_x", "sum_y", "triggers")
WITH_TRIGGERS = (640, 480, 343474, 125183, 7139845, 9218023, 116731888, 80879209, 4157)
HAND = (26718, 26718, 1549276380999080, 1549276385259332, 4909234, 4868564, 0)
TOTALS = {
    "gen3_evt2.raw": (640, 480, 539481, 367855, 1317888, 1367888, 171811022, 110162026, 0),
    "gen4_evt3.raw": (1280, 720, 219596, 115532, 11718656, 11727457, 159113225, 85638051, 0),
    "evt3_triggers.raw": WITH_TRIGGERS,
    "evt3_triggers.bag": WITH_TRIGGERS,
    "old_cd.dat": (None, None, 4407, 1671, 0, 99937, 108033, 134194, 0),
    "davis.aedat4": (346, 260, 117667, 72363, 1633953690975950, 1633953691105949, 17676033, 10498046, 0),
    "hand.bag": (346, 260, *HAND),
    "hand.txt": (None, None, *HAND),
}


@pytest.mark.parametrize("name", TOTALS)
def test_info_gives_the_totals_whatever_the_file_is_called(data, esl, tmp_path, name):
    link = tmp_path / "scène 1.BIN"
    link.symlink_to(data / "events" / name)
    summary = json.loads(esl("info", link, "--json").output)
    assert tuple(summary[key] for key in KEYS) == TOTALS[name]


def test_a_low_time_word_that_steps_back_is_not_a_wrap(data):
    assert sum(t for t, *_ in read(data / "events/gen4_evt3.raw")[0]) == 2574324900467


@pytest.mark.parametrize("names", [("hand.bag", "hand.txt"), ("evt3_triggers.bag", "evt3_triggers.raw")])
def test_two_forms_of_a_recording_agree_event_for_event(data, names):
    assert read(data / "events" / names[0]) == read(data / "events" / names[1])

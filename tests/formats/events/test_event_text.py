import gzip
import random

import pytest
from event_files import read, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.recording import open_events
from esl_jax.formats.events.tables import event_text
from esl_jax.limits import MAX_HEADER_BYTES

EVENTS = some_events(60)


def lines(row="{t},{x},{y},{p}", events=EVENTS):
    fields = ({"t": t, "s": t / 1e6, "ms": t / 1e3, "x": x, "y": y, "p": p} for t, x, y, p in events)
    return "".join(row.format(**values) + "\n" for values in fields)


def read_text(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read(tmp_path / "a.csv", **options)[0]


def saved_somehow(choose):
    """The events, as one of many programs and people would save them, and their bytes."""
    start = choose([0, 5 * 3600 * 10**6, 1_700_000_000 * 10**6])
    events = [(t + start, *rest) for t, *rest in EVENTS]
    separator, quote = choose([",", ", ", ";", "; ", "\t", " ", "   ", "|"]), choose(["", "", '"'])
    mark = choose(".,") if "," not in separator or quote else "."
    in_seconds, polarities = choose([True, False]), choose([("0", "1"), ("-1", "1"), ("FALSE", "TRUE")])
    names = choose([None, ("t", "x", "y", "p"), ("Timestamp", "X", "Y", "Polarity")])
    order = choose([(0, 1, 2, 3), (1, 2, 3, 0), (1, 2, 0, 3), *[(2, 3, 1, 0)] * bool(names)])
    times = [f"{t // 10**6}{mark}{t % 10**6:06d}" if in_seconds else t for t, *_ in events]
    rows = [(time, x, y, polarities[p]) for time, (_, x, y, p) in zip(times, events, strict=True)]
    tail = choose(["", " ", separator])
    text = [
        separator.join(f"{quote}{row[i]}{quote}" for i in order) + tail
        for row in [names] * bool(names) + rows
    ]
    text.insert(choose(range(len(text))), choose(["", " ", "# a remark, 1 2 3 4", separator * 3]))
    text = (
        choose([[], ["Scène 2, 3 May 2024", ""], ["% made by hand"], [""]])
        + text
        + choose([[], [""], ["", ""]])
    )
    encoding = choose(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    return events, choose(["\n", "\r\n", "\r"]).join(text).encode(encoding)


def test_files_as_people_save_them_in_any_blocks(tmp_path, monkeypatch):
    for seed in range(400):
        choose = random.Random(seed).choice
        monkeypatch.setattr(event_text, "_BLOCK_CHARACTERS", choose([200, 1 << 20]))
        events, content = saved_somehow(choose)
        (tmp_path / "Mes événements.CSV").write_bytes(content)
        assert read(tmp_path / "Mes événements.CSV")[0] == events, (seed, content[:200])


@pytest.mark.parametrize(
    "text",
    [
        "time [ms] x y p\n" + lines("{ms} {x} {y} {p}"),
        "Time (µs);x (px);y (px);on\n" + lines("{t}.0;{x};{y};{p}"),
        "# t_ns y x pol\n" + lines("{t}000 {y} {x} {p}"),
        ",t,x,y,p,score\n" + lines("7,{t},{x},{y},{p},0.5"),
        "t,note,x,y,p\n" + lines('{t},"a, b 7",{x},{y},{p}'),
        "time;x;y;p;note\n"
        + lines("0,{t:06d};{x};{y};{p};", EVENTS[:9])
        + lines("{s};{x};{y};{p};hi", EVENTS[9:]),
        "0,1,2,3\n" + lines(),
        "Zeit,Spalte,Zeile,Vorzeichen\n" + lines(),
        lines("{s:.18e} {x:.18e} {y:.18e} {p:.18e}"),
    ],
    ids=lambda text: text[:12],
)
def test_names_units_and_extra_columns(tmp_path, text):
    assert read_text(tmp_path, text) == EVENTS


@pytest.mark.parametrize("title", ["640 480", "%geometry:640,480", "# width: 640, height: 480"])
def test_a_size_above_the_table(tmp_path, title):
    assert read_text(tmp_path, f"{title}\n" + lines("{x} {y} {p} {t}")) == EVENTS
    assert (open_events(tmp_path / "a.csv").width, open_events(tmp_path / "a.csv").height) == (640, 480)


def test_dates_are_rounded_from_their_digits(tmp_path):
    text = "1700000000.000000499 1 2 1\n1700000000.000001501 3 4 1\n1700000000.9999995 9 5 0\n"
    assert [t - 17 * 10**14 for t, *_ in read_text(tmp_path, text)] == [0, 2, 10**6]


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (lines("{ms},{x},{y},{p}"), "--time-unit", {"time_unit": "ms"}),
        (lines("{t}000,{x},{y},{p}"), "--time-unit", {"time_unit": "ns"}),
        (lines("{t}.0001,{x},{y},{p}"), "--time-unit", {"time_unit": "us"}),
        (lines("{t},{x},{y},{p},9"), "--columns", {"columns": "t,x,y,p,_"}),
    ],
    ids=["ms", "ns", "us", "columns"],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, text, flag, options):
    with pytest.raises(EslError, match=flag):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, **options) == EVENTS


@pytest.mark.parametrize(
    "bad", ["5000,1,2", "5000,1,,1", "5000,1,two,1", "5000,nan,2,1", "5,000,1,2,1", "Total", "#REF!,1,2,1"]
)
def test_a_bad_line_is_named(tmp_path, bad):
    with pytest.raises(EslError, match=f"line 62: '{bad}'"):
        read_text(tmp_path, f"t,x,y,p\n{lines()}{bad}\n{lines()}")


def test_a_bad_first_line_is_not_taken_for_a_title(tmp_path):
    for bad in ("500,1,?,1", "500,1,2", "500,,2,1", "n/a,1,2,1", "about 500,1,2,1"):
        with pytest.raises(EslError, match="line 1:"):
            read_text(tmp_path, f"{bad}\n{lines()}")


@pytest.mark.parametrize(
    ("row", "rest"),
    [("{t},{x},{y},{p}", "40000,1"), ("{t},{x},{y},{p}", "40000,1,2,-"), ("{x},{y},{p},{t}", "1,2,1,40")],
)
def test_a_cut_last_line_is_left_out_with_a_warning(tmp_path, row, rest):
    with pytest.warns(EslWarning, match="cut short.*line 61"):
        assert read_text(tmp_path, lines(row) + rest) == EVENTS


def test_names_without_rows(tmp_path):
    for text in ("t,x,y,p", "t x y p\n"):
        with pytest.raises(EslError, match="holds no events"):
            read_text(tmp_path, text)


def test_an_endless_line_is_refused(tmp_path):
    with pytest.raises(EslError, match="line of over"):
        read_text(tmp_path, lines() + "1" * 3 * MAX_HEADER_BYTES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzipped_text_whole_cut_and_damaged(tmp_path, encoding):
    events = some_events(20_000)
    text = "640 480\r\nt,p,x,y\r\n" + "".join(f"{t},{p},{x},{y}\r\n" for t, x, y, p in events)
    packed = gzip.compress(text.encode(encoding), 1)
    (path := tmp_path / "a").write_bytes(packed)
    assert read(path)[0] == events and open_events(path).height == 480
    for length in range(len(packed) // 2, len(packed) // 2 + 4):
        path.write_bytes(packed[:length])
        with pytest.warns(EslWarning, match="cut short"):
            found = read(path)[0]
        assert len(found) > 9000 and found == events[: len(found)]
    path.write_bytes(packed[:-8] + bytes(8))
    with pytest.raises(EslError, match="damaged gzip"):
        read(path)

"""The layer of sync that waits for each pixel's further events: cues, their delay, and reflectance."""

import collections
import dataclasses
import itertools
import tracemalloc

import numpy as np
import pytest
from chart_scenes import ON_ONLY, by_grey, chart

from esl_jax import Chunk, EslError, EslWarning, Events, Timing
from esl_jax.core.timing import DelayCurve
from esl_jax.device import Sync, find_sweeps, reflectance
from esl_jax.device.sync import stream
from esl_jax.device.sync.response.delay import without_delay
from esl_jax.formats import open_events

CURVE = DelayCurve("off_us", (250.0, 650.0), (-30.0, 50.0))
KNOWN = Timing(response=(CURVE,))


def events(*settings):
    return Events.concatenate([scan.chunk.events for scan in chart(0.7, *settings)])


def sweeps_of(stream_events, timing=KNOWN, cuts=(), **keywords):
    limits = [0, *cuts, len(stream_events)]
    chunks = [Chunk(stream_events[a:b]) for a, b in itertools.pairwise(limits)]
    return list(find_sweeps(chunks, 320, 240, timing, **keywords))


def times_us(sweep):
    return sweep.start_us + sweep.sweep_us * sweep.time_map().ravel().astype(float)


def further_by_hand(stream_events, sweep):
    """Each lit pixel's later (time, polarity), within 2 ms of its first event and of the sweep's end."""
    first_us, found = np.rint(times_us(sweep)).tolist(), collections.defaultdict(list)
    near = stream_events[np.abs(stream_events.t_us - sweep.start_us - 7000) < 9000]
    for t_us, x, y, on in zip(*(each.tolist() for each in vars(near).values()), strict=True):
        if 0 < (after_us := t_us - first_us[y * 320 + x]) < 2000 and t_us < sweep.end_us + 2000:
            found[y * 320 + x].append((after_us, on))
    return found


@pytest.mark.parametrize("settings", [(), (ON_ONLY,)], ids=["both", "on"])
def test_cues_are_those_of_a_plain_loop_up_to_the_last_column(settings):
    sweep = sweeps_of(events(*settings), Timing(), cues=True)[3]
    later, lit = further_by_hand(events(*settings), sweep), np.unique(sweep.pixel).tolist()
    expected = {
        "off_us": [min((us for us, on in later[p] if not on), default=2000) for p in lit],
        "repeat_us": [min((us for us, on in later[p] if on), default=2000) for p in lit],
        "repeats": [sum(on for _, on in later[p]) for p in lit],
    }
    assert ("off_us" in sweep.cues) == (not settings) and ("repeats" in sweep.cues or not settings)
    for name, values in sweep.cues.items():
        assert (values[lit] != expected[name]).sum() <= 2, name  # a hot pixel at the very deadline
    if not settings:  # some come well after plain sync has given the sweep
        off_us = times_us(sweep)[lit] + sweep.cues["off_us"][lit]
        assert ((off_us > sweep.end_us + 500) & (sweep.cues["off_us"][lit] < 2000)).sum() > 20


def test_the_delay_is_taken_out_relative_to_the_first_lines_or_else_to_the_reference():
    plain, corrected = sweeps_of(events(), Timing(), cues=True)[3], sweeps_of(events())[3]
    lit = np.isfinite(times_us(plain))
    delay_us = np.clip((plain.cues["off_us"][lit] - 250.0) / 5 - 30, -30, 50)
    first = plain.time_map().ravel()[lit] < 0.06
    moved_us = (times_us(plain) - times_us(corrected))[lit]
    assert plain.lead_us is not None and abs(delay_us[first].mean()) > 3
    np.testing.assert_allclose(moved_us, delay_us - delay_us[first].mean(), atol=0.1)
    unseen = without_delay(dataclasses.replace(plain, lead_us=None), (CURVE,))
    np.testing.assert_allclose((times_us(plain) - times_us(unseen))[lit], delay_us, atol=0.1)


@pytest.mark.filterwarnings("ignore::esl_jax.errors.EslWarning")
def test_neither_chunks_nor_strays_nor_a_restart_change_the_result():
    rng, once = np.random.default_rng(0), events()
    expected = sweeps_of(once)
    strays = np.sort(rng.choice(np.arange(1000, len(once) - 1000), 20))
    shifts_us = rng.choice([-1, 1], 20) * rng.integers(10**6, 10**9, 20)
    t_us, *others = (np.insert(each, strays, each[strays]) for each in vars(once).values())
    t_us[strays + np.arange(20)] += shifts_us
    for stream_events, copies in ((once, 1), (Events(t_us, *others), 1), (Events.concatenate([once] * 2), 2)):
        found = sweeps_of(stream_events, cuts=np.sort(rng.integers(0, len(stream_events), 700)))
        assert len(found) == copies * len(expected) == copies * 8
        for ours, theirs in zip(found[:7], expected, strict=False):
            np.testing.assert_array_equal(ours.phase, theirs.phase)
        np.testing.assert_allclose(times_us(found[-2]), times_us(expected[-2]), atol=1)


def test_a_sweep_waits_only_if_something_needs_its_further_events():
    def lateness_us(sync):
        whole, late_us = events(), []
        for start in range(0, len(whole), 100):
            part = whole[start : start + 100]
            late_us += [part.t_us[0] - sweep.end_us for sweep in sync.push(Chunk(part))]
        return late_us[-1]

    assert lateness_us(Sync(320, 240)) == lateness_us(stream.Cutter(320, 240)) < 1000
    assert 1000 < lateness_us(Sync(320, 240, KNOWN)) < 2100


def test_pixels_that_the_streams_end_cuts_off_do_not_pass_for_black():
    whole = sweeps_of(events())[-1]
    cut = events()[events().t_us < whole.end_us + 150]
    plain, short = sweeps_of(cut, Timing())[-1], sweeps_of(cut)[-1]
    last = times_us(plain) > whole.end_us - 50
    assert last.sum() > 20
    np.testing.assert_allclose(times_us(short)[last], times_us(plain)[last], atol=0.1)
    assert np.isnan(reflectance(short).ravel()[last]).all()


def test_events_without_the_cue_are_named_and_left_alone():
    on = events()[events().on]
    with pytest.warns(EslWarning, match="response needs OFF events.*not corrected") as said:
        found = sweeps_of(on)
    assert len(said) == 1
    np.testing.assert_array_equal(found[3].phase, sweeps_of(on, Timing())[3].phase)


def test_memory_does_not_grow_in_the_dark():
    rng, sync, held = np.random.default_rng(0), Sync(320, 240, KNOWN), []
    tracemalloc.start()
    for step in range(120):
        t_us = step * 25_000 + np.sort(rng.integers(0, 25_000, 5000))
        sync.push(Chunk(Events(t_us, *rng.integers(0, 240, (2, 5000), np.uint16), np.zeros(5000, bool))))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[59] < 500_000  # the events of that stretch take 3.9 MB


def test_reflectance_orders_the_darker_greys_and_needs_cues():
    greys = by_grey(reflectance(sweeps_of(events(), Timing(), cues=True)))
    assert greys[0] < 0.75 * greys[1] < 0.75 * greys[2:].min() and greys.max() <= 1
    with pytest.raises(EslError, match="cues=True"):
        reflectance(sweeps_of(events(), Timing()))


@pytest.mark.filterwarnings("ignore::esl_jax.errors.EslWarning")
def test_reflectance_follows_the_motorcycles_photograph(data):
    sweeps = find_sweeps(open_events(data / "physical/motorcycle.raw").chunks(), 640, 480, cues=True)
    grey, albedo = reflectance(list(sweeps)[3]), np.load(data / "physical/motorcycle_truth.npz")["albedo"]
    both = np.isfinite(grey + albedo)
    assert both.sum() > 65_000
    assert np.corrcoef(grey[both], albedo[both] ** (1 / 2.2))[0, 1] > 0.92

import itertools
import threading
import time

import jax
import numpy as np
import pytest
from live_streams import (
    PERIOD_US,
    RIG,
    Scripted,
    periods,
    phase_step,
    simulated,
    start_error_us,
    wait_for,
    write_raw,
)
from sample_rigs import full_rig

from esl_jax import EslError, EslWarning
from esl_jax.device.handoff import Handoff
from esl_jax.device.live import intake
from esl_jax.device.live.loop import Scanner, scan
from esl_jax.device.live.statistics import Durations
from esl_jax.device.sources.base import shifted
from esl_jax.device.sources.opening import open_source
from esl_jax.device.sources.replay import Replay
from esl_jax.evaluate.benchmarks import live
from esl_jax.events import Chunk, Events


@pytest.fixture
def roomy(monkeypatch):
    """Scripts run faster than a laser, which must not count as overload."""
    monkeypatch.setattr(intake, "_WAITING_SWEEPS", 1000)


def test_depth_matches_the_truth_and_nothing_compiles_while_scanning(tmp_path, caplog):
    with open_source(write_raw(tmp_path / "a.raw", 12), speed=0) as source:
        scanner = scan(source, RIG)
        with jax.log_compiles():
            scans = list(scanner)
            assert "Compiling" not in caplog.text
            jax.jit(lambda x: x + 1)(1.0)
            assert "Compiling" in caplog.text
    assert [s.number for s in scans] == list(range(12))
    for found in scans:
        assert np.nanmedian(np.abs(found.depth - simulated()[0].depth)) < 0.002
        assert start_error_us(found.t_us) < 10
        assert np.isfinite(found.sigma[found.valid]).all()
    stats = scanner.stats
    assert (stats["scans"], stats["dropped"]) == (12, 0)
    assert stats["coverage"] == pytest.approx(np.isfinite(simulated()[0].depth).mean(), rel=0.05)
    assert stats["events_per_s"] == pytest.approx(60 * len(simulated()[0].chunk.events), rel=0.02)


def test_the_benchmark_finds_live_and_offline_depth_alike():
    figures = live.run(quick=True)
    assert figures["offline_scans_compared"] > 0 and figures["offline_within_0.1mm_share"] > 0.999
    assert figures["compilations_before"] > 0 == figures["compilations_while_scanning"]
    assert figures["events_per_s"] == pytest.approx(10e6 / 4, rel=0.03)


def test_a_handoff_is_wanted_only_when_its_taker_asks_for_more_than_it_holds():
    handoff = Handoff(3)
    handoff.put(1)
    giver = threading.Thread(target=handoff.wait_until_wanted, args=(60,))
    giver.start()
    assert handoff.get() == 1
    giver.join(0.05)
    assert giver.is_alive()
    handoff.close()
    assert handoff.get() is None
    giver.join(30)
    assert not giver.is_alive()


def test_a_stalled_solver_loses_old_scans_and_the_tap_loses_nothing(monkeypatch):
    monkeypatch.setattr(intake, "_BURST_S", 0)
    fed, tapped = threading.Event(), []

    def script(_):
        yield from itertools.islice(periods(), 40)
        fed.set()

    scanner = Scanner(Scripted(script), phase_step(fed.wait))
    scanner.taps.append(tapped.append)
    numbers = [found.number for found in scanner]
    assert len(numbers) <= 4 and numbers[-3:] == [37, 38, 39]
    assert scanner.stats["dropped"] == 40 - len(numbers) and len(tapped) == 40


def test_the_burst_after_locking_is_no_overload(monkeypatch):
    monkeypatch.setattr(intake, "_BURST_S", 1000)
    fed = threading.Event()

    def script(_):
        yield from itertools.islice(periods(), 14)
        fed.set()

    source = Scripted(script)
    source.host_time = lambda t_us: time.monotonic() - 0.9 * (t_us < 7.5 * PERIOD_US)  # six precede the lock
    scanner = Scanner(source, phase_step(fed.wait))
    assert len(list(scanner)) == scanner.stats["held"] == 14


@pytest.mark.parametrize(("solve_ms", "held"), [(5, 17), (12.5, 46), (16.6, 66), (25, 23)])
def test_the_burst_lasts_while_the_solver_gains_on_it_but_at_most_a_second(solve_ms, held):
    burst, verdicts = intake.LockBurst(0.0), []
    for number in range(100):  # six ended before the lock, and the solver begins 0.1 s after it
        end_s = (number - 5.5) / 60
        solved = max(end_s - 0.1, 0) * 1e3 // solve_ms
        verdicts.append(burst.holds(end_s, int(max(number - solved, 0))))
    assert verdicts == [True] * held + [False] * (100 - held)


def test_capture_that_lags_skips_whole_scans_and_counts_them(roomy, monkeypatch):
    monkeypatch.setattr(intake, "_LOCKING_S", 0.2)

    def script(source):
        for number, chunk in enumerate(itertools.islice(periods(), 30)):
            half = len(chunk.events) // 2
            yield Chunk(chunk.events[:half])
            source.lag_s = 5.0 if 12 <= number < 20 else 0.0
            yield Chunk(chunk.events[half:])

    scanner = Scanner(Scripted(script), phase_step())
    with pytest.warns(EslWarning, match="whole scans are dropped"):
        scans = list(scanner)
    assert [s.number for s in scans] == [*range(12), *range(21, 30)]
    assert scanner.stats["dropped"] == 9
    assert max(start_error_us(s.t_us) for s in scans) < 10
    assert min(s.valid.sum() for s in scans) > 0.97 * scans[0].valid.sum()


def test_latency_counts_from_the_sweeps_end_and_leaves_out_held_scans(roomy, monkeypatch):
    monkeypatch.setattr(intake, "_BURST_S", 0)

    def script(source):
        for number, chunk in enumerate(itertools.islice(periods(), 14)):
            if number == 10:
                time.sleep(0.1)
            source.lag_s = 0.05
            yield chunk

    scanner = Scanner(Scripted(script), phase_step())
    scans, stats = list(scanner), scanner.stats
    assert min(s.latency_ms for s in scans) >= 50 and 6 <= stats["held"] <= 10
    assert stats["latency_ms_max"] == pytest.approx(
        max(s.latency_ms for s in scans[stats["held"] :]), rel=0.011
    )
    assert abs(scans[-1].unix_time_s - time.time()) < 100


@pytest.mark.filterwarnings("ignore::esl_jax.errors.EslWarning")
def test_faulty_scans_are_counted_across_a_restart(roomy):
    def script(source):
        for number, chunk in enumerate(itertools.islice(periods(), 26)):
            source.restarts = int(number >= 13)
            rows = (chunk.events.y >= 100) & (chunk.events.y < 132)
            yield Chunk(chunk.events[~rows]) if number in (10, 23) else Chunk(chunk.events)

    scanner = Scanner(Scripted(script), phase_step())
    assert len(list(scanner)) >= 25 and scanner.stats["faulty_scans"] == 2


def test_it_resumes_after_darkness_and_after_a_restart(roomy):
    states = []

    def script(source):
        for number, chunk in enumerate(itertools.islice(periods(), 50)):
            if number in (11, 29, 49):
                states.append(scanner.stats["locked"])
            source.restarts = int(number >= 40)
            dark = Chunk(chunk.events[~chunk.events.on][::50])
            yield dark if 12 <= number < 30 else shifted(chunk, 1_004_000 * source.restarts)

    scanner = Scanner(Scripted(script), phase_step())
    scans = list(scanner)
    assert [s.number for s in scans] == [*range(12), *range(30, 40), *range(100, 110)]
    assert max(start_error_us(s.t_us - 1_004_000 * (s.number >= 100)) for s in scans) < 10
    assert states == [True, False, True] and scanner.stats["dropped"] == 0


def test_leaving_the_loop_ends_its_threads_and_closes_its_source():
    before = set(threading.enumerate())
    for _ in Scanner(Replay(periods(), 320, 240, "x", speed=0), phase_step(), owns_source=True):
        break
    assert set(threading.enumerate()) <= before


def test_a_fault_of_the_source_comes_after_its_scans():
    def chunks():
        yield from itertools.islice(periods(), 9)
        raise EslError("cut")

    found = []
    with Replay(chunks(), 320, 240, "x", speed=0) as source, pytest.raises(EslError, match="cut"):
        found.extend(Scanner(source, phase_step()))
    assert len(found) == 9


def test_no_projector_and_a_wrong_sensor_are_errors():
    with (
        Replay([], 320, 240, "dark.raw") as source,
        pytest.raises(EslError, match=r"dark\.raw.*no projector"),
    ):
        list(Scanner(source, phase_step()))
    with Replay([], 640, 480, "x") as source, pytest.raises(EslError, match=r"640x480.*320x240"):
        Scanner(source, phase_step())


def test_a_replay_gives_every_event_and_none_before_its_time():
    chunks, parts = list(itertools.islice(periods(), 6)), []
    with Replay(chunks, 320, 240, "x", speed=0.5) as source:
        began_s = time.monotonic()
        for chunk in source.chunks():
            parts.append(chunk)
            if len(chunk.events):
                passed_us = chunk.events.t_us[-1] - chunks[0].events.t_us[0]
                assert time.monotonic() - began_s >= 2e-6 * passed_us
                assert source.host_time(chunk.events.t_us[-1]) <= time.monotonic()
    for kind in ("events", "triggers"):
        ours, theirs = (np.concatenate([getattr(c, kind).t_us for c in side]) for side in (parts, chunks))
        np.testing.assert_array_equal(ours, theirs)


def test_a_reader_that_is_behind_a_replay_is_not_kept_waiting(monkeypatch):
    events = next(periods()).events
    chunks = [Chunk(events[start : start + 500]) for start in range(0, len(events), 500)]
    sleeps = []
    with Replay(chunks, 320, 240, "x") as source:
        while not len(source.read().events):
            pass
        source._origin_s -= (events.t_us[-1] - events.t_us[0]) * 1e-6  # the last event is just due
        monkeypatch.setattr(time, "sleep", sleeps.append)
        assert sum(len(chunk.events) for chunk in iter(source.read, None)) >= len(events) - 500
    assert not sleeps


@pytest.mark.parametrize("jump_us", [10**11, -(10**11)])
def test_a_replay_does_not_wait_for_a_jump_of_the_clock(jump_us):
    chunk = simulated()[0].chunk
    with Replay([shifted(chunk, 10**11), shifted(chunk, 10**11 + jump_us)], 320, 240, "x") as source:
        assert sum(len(part.events) for part in source.chunks()) == 2 * len(chunk.events)


def test_the_simulator_repeats_without_a_seam():
    with open_source("sim:wall", rig=RIG, speed=0, trigger=True) as source:
        chunks = list(itertools.islice(source.chunks(), 100))
    assert np.diff(Events.concatenate([chunk.events for chunk in chunks]).t_us).min() >= -1
    rising_us = np.concatenate([chunk.triggers.t_us[chunk.triggers.rising] for chunk in chunks])
    assert len(rising_us) > 24 and np.ptp(np.diff(rising_us)) < 2


@pytest.mark.parametrize(
    ("spec", "settings", "message"),
    [
        ("camra", {}, "'camera', 'sim' or the path"),
        ("sim:moon", {"rig": full_rig()}, "no scene 'moon'"),
        ("sim", {"serial": "1"}, "--serial sets up a camera"),
        ("camera", {"speed": 2}, "own speed"),
        ("a.raw", {"driver": "neuromorphic"}, "cannot read a file"),
    ],
)
def test_mistaken_sources(spec, settings, message):
    with pytest.raises(EslError, match=message):
        open_source(spec, **settings)


def test_spare_items_wait_only_while_there_is_room():
    queue = Handoff(2)
    for item in range(7):
        queue.put(item, spare=item < 5)
    assert (queue.get(), queue.dropped) == (0, 0)
    queue.put(7)
    queue.close()
    assert list(iter(queue.get, None)) == [6, 7] and queue.dropped == 5


def test_a_lossless_queue_waits():
    queue = Handoff(1, lossless=True)
    feeder = threading.Thread(target=lambda: [queue.put(item) for item in range(50)])
    feeder.start()
    assert [queue.get() for _ in range(50)] == list(range(50))
    wait_for(lambda: not feeder.is_alive())


def test_percentiles_are_never_flattering():
    values, durations = np.random.default_rng(0).lognormal(2, 1, 5000), Durations()
    for value in values:
        durations.add(value)
    for percent in (50, 99, 100):
        exact = np.percentile(values, percent, method="inverted_cdf")
        assert exact - 0.001 <= durations.percentile(percent) <= 1.0101 * exact

"""Tables whose times could be misread: nanoseconds from zero, and damaged stamps."""

import functools

import numpy as np
import pytest

from esl_jax import EslError, Events
from esl_jax.formats import open_events


@functools.cache
def laser(path):
    return Events.concatenate([chunk.events for chunk in open_events(path).chunks()])[:400_000]


def save(folder, kind, t, events):
    columns, path = {"t": t, "x": events.x, "y": events.y, "p": events.on.astype(int)}, folder / f"a.{kind}"
    if kind == "npz":
        np.savez(path, **columns)
    elif kind == "h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.update(columns)
    else:
        table = np.column_stack(list(columns.values()))
        np.save(path, table) if kind == "npy" else np.savetxt(path, table, "%.15g")
    return path


def times_us(path, **hints):
    return np.concatenate([chunk.events.t_us for chunk in open_events(path, **hints).chunks()])


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("txt", "steps/recording.raw"),
        ("npy", "physical/motorcycle.raw"),
        ("npz", "book_duck/rebuilt_a.raw"),
        ("h5", "steps/recording.raw"),
    ],
)
def test_nanoseconds_from_zero_are_never_read_as_microseconds(data, tmp_path, kind, name):
    events = laser(data / name)
    t_ns = np.sort(1000 * events.t_us + np.random.default_rng(0).integers(0, 500, len(events)))
    path = save(tmp_path, kind, t_ns, events)
    with pytest.raises(EslError, match="--time-unit ns"):
        open_events(path)
    np.testing.assert_array_equal(times_us(path, time_unit="ns"), np.sort(events.t_us))


def test_whole_microseconds_in_nanoseconds_with_an_offset_are_refused(data, tmp_path):
    events = laser(data / "events/gen3_evt2.raw")
    with pytest.raises(EslError, match="--time-unit"):
        open_events(save(tmp_path, "npz", 1000 * events.t_us + 337, events))


@pytest.mark.parametrize("name", ["events/hand.txt", "events/old_cd.dat", "events/evt3_triggers.raw"])
def test_microseconds_are_still_read_however_sparse(data, tmp_path, name):
    events = laser(data / name)
    np.testing.assert_array_equal(times_us(save(tmp_path, "npz", events.t_us, events)), events.t_us)


@pytest.mark.parametrize(("kind", "unit_us"), [("npy", 1), ("txt", 1e6)])
def test_a_few_stray_times_hide_neither_columns_nor_unit(data, tmp_path, kind, unit_us):
    events = laser(data / "steps/recording.raw")[:80_000]
    t_us = events.t_us.copy()
    t_us[::3000] += 2 * 10**9 * np.resize([1, -1, 1000], len(t_us[::3000]))
    np.testing.assert_array_equal(times_us(save(tmp_path, kind, t_us / unit_us, events)), t_us)

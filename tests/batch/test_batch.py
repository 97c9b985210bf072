import itertools
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from esl_jax import EslError, EslWarning, Scan
from esl_jax.batch.average import average_time_maps
from esl_jax.batch.pipeline import write_depth
from esl_jax.formats.results.writer import Stamp


def as_scan(depth):
    depth = np.asarray(depth, np.float32)
    return Scan(depth, depth * 0 + 0.002, np.isfinite(depth), np.zeros(depth.shape, bool))


def numbered(numbers):
    return ((Stamp(number), np.full((2, 2), 1 + number * 1e-4)) for number in numbers)


@pytest.mark.parametrize("clock", [1e-9, 0.008])
def test_averaging_lowers_noise_and_leaves_out_second_firings(clock):
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.2, 0.8, (40, 40))
    maps = truth + rng.normal(0, 0.002, (25, 40, 40)) + 0.03 * (rng.random((25, 40, 40)) < 0.13)
    error = average_time_maps(np.round(maps / clock) * clock) - truth
    assert abs(np.median(error)) < 1e-4 and np.quantile(np.abs(error), 0.68) < 0.0005 + clock / 12


def test_averaging_keeps_edges_and_drops_strays():
    nan = np.nan
    edge, gap, stray, never = [0.6, 0.3, 0.6, 0.6], [0, 0.5, 0.5006, nan], [nan, 0.9, 0, 0], [nan] * 4
    mean = average_time_maps(np.transpose([edge, gap, stray, never, *[[0.1] * 4] * 9])[:, None])
    np.testing.assert_allclose(mean[0, :4], [0.6, 0.5003, nan, nan], rtol=1e-6)


def test_groups_of_an_average():
    written = []
    writer = SimpleNamespace(write=lambda stamp, scan: written.append((stamp.number, scan.depth[0, 0])))
    with pytest.warns(EslWarning, match="averages 2 scans, not 3"):
        write_depth(numbered(range(8)), as_scan, writer, average=3)
    np.testing.assert_allclose(written, [(0, 1.0001), (3, 1.0004), (6, 1.00065)], atol=1e-6)


def test_scans_before_a_fault_are_written_in_order():
    def faulty():
        yield from numbered(range(40))
        raise EslError("damaged")

    written = []
    with pytest.raises(EslError, match="damaged"):
        write_depth(faulty(), as_scan, SimpleNamespace(write=lambda stamp, _: written.append(stamp.number)))
    assert written == list(range(40))


def test_a_failing_writer_stops_the_reader_which_is_never_far_ahead():
    def write(*_):
        raise EslError("full")

    numbers, threads = itertools.count(), set(threading.enumerate())
    with pytest.raises(EslError, match="full"):
        write_depth(numbered(numbers), as_scan, SimpleNamespace(write=write))
    assert next(numbers) < 25
    assert set(threading.enumerate()) <= threads


SHARDED = """
import jax, numpy as np
from esl_jax import EslError, make_solver
from esl_jax.batch.sharding import shard_solver, solve_all
from esl_jax.simulate import make_scene, simulate_scans
from sample_rigs import small_rig

rig, devices = small_rig(), jax.local_devices()
maps = [scan.time_map() for scan in simulate_scans(rig, make_scene("wall", rig), 5)]
solve = make_solver(rig, window=3)

def faulty():
    yield from enumerate(maps)
    raise EslError("damaged")

try:
    for number, scan in solve_all(solve, faulty(), devices):
        np.testing.assert_allclose(scan.depth, solve(maps[number]).depth, atol=1e-5)
        print(number, scan.valid.sum() > 10_000)
except EslError as error:
    print(error)
shards = shard_solver(lambda time_map: 2 * time_map, devices)(np.stack(maps[:3])).addressable_shards
print(len({shard.device for shard in shards}), shards[0].data.shape)
"""


def test_three_devices_give_what_one_does():
    environment = {
        **os.environ,
        "XLA_FLAGS": "--xla_force_host_platform_device_count=3",
        "JAX_PLATFORMS": "cpu",
    }
    result = subprocess.run(
        [sys.executable, "-c", SHARDED],
        cwd=Path(__file__).parents[1],
        env=environment,
        capture_output=True,
        text=True,
    )
    expected = [*(f"{number} True" for number in range(5)), "damaged", "3 (1, 240, 320)"]
    assert result.stdout.splitlines() == expected, result.stderr

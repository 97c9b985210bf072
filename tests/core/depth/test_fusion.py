"""Many scans of the scanned bunny, with noise that is drawn here, and of simulated scenes."""

import jax
import numpy as np
import pytest
from sample_rigs import small_rig

from esl_jax import EslError, core, load_rig, make_fusion, make_solver
from esl_jax.batch.average import average_time_maps
from esl_jax.device import open_source
from esl_jax.device import scan as scan_live
from esl_jax.export import export_solver, load_solver
from esl_jax.formats import RawWriter
from esl_jax.simulate import PhysicalSensor, make_scene, simulate_scans


class Bunny:
    def __init__(self, data):
        self.rig, self._rng = load_rig(data / "rigs/esl_calib.yaml"), np.random.default_rng(0)
        self.depth = np.load(data / "shapes/bunny.npz")["depth_m"]
        self._phase = jax.jit(core.expected_phase)
        self.solve, (self.step, self.state) = make_solver(self.rig), make_fusion(self.rig, 16)
        self.maps = [self.scan(self.depth) for _ in range(16)]
        for time_map in self.maps:
            self.state, self.last = self.step(self.state, time_map)

    def scan(self, depth):
        rng, phase = self._rng, np.asarray(self._phase(self.rig, core.pixel_grid(self.rig.camera), depth))
        phase = phase + (rng.normal(0, 25, phase.shape) + rng.normal(0, 7, (480, 1))) / 13000
        phase = np.where(rng.random(phase.shape) < 0.02, np.nan, phase)
        return np.where(rng.random(phase.shape) < 0.001, rng.random(phase.shape), phase).astype(np.float32)


@pytest.fixture(scope="module")
def bunny(data):
    return Bunny(data)


def error_mm(result, truth, least=0.96):
    error = np.abs(np.asarray(result.depth) - truth)
    assert np.isfinite(error).sum() >= least * np.isfinite(truth).sum()
    return 1000 * np.nanmean(error)


def test_sixteen_scans_bring_the_detail_back(bunny):
    assert error_mm(bunny.solve(average_time_maps(bunny.maps)), bunny.depth) <= 0.20
    assert error_mm(bunny.last, bunny.depth) <= 0.22
    error = np.abs(bunny.last.depth - bunny.depth)
    assert 0.92 <= (error < 2 * bunny.last.sigma).sum() / np.isfinite(error).sum() <= 0.98


@pytest.mark.parametrize(
    "move",
    [lambda z: z + 0.004, lambda z: z - 0.001, lambda z: np.roll(z, 4, 1), lambda z: np.roll(z, -4, 0)],
    ids=["away", "a little nearer", "sideways", "up"],
)
def test_what_moves_leaves_no_trail(bunny, move):
    moved = move(bunny.depth)
    time_map = bunny.scan(moved)
    fused = bunny.step(bunny.state, time_map)[1]
    assert error_mm(fused, moved, 0.94) <= 1.15 * error_mm(bunny.solve(time_map), moved, 0.94)
    assert not (fused.valid & np.isnan(time_map)).any()


def test_slow_motion_leaves_no_trail(bunny):
    state = bunny.state
    for number in range(1, 13):
        time_map = bunny.scan(moved := bunny.depth + 1e-4 * number)
        state, fused = bunny.step(state, time_map)
        assert error_mm(fused, moved) <= 1.15 * error_mm(bunny.solve(time_map), moved)


RIG = small_rig()
QUICK = {"method": "pointwise"}


@pytest.fixture(scope="module")
def fan():
    return list(simulate_scans(RIG, make_scene("fan", RIG), 7, sensor=PhysicalSensor.gen3(spot_px=0.9)))


@pytest.fixture(scope="module")
def fused_fan(fan):
    step, state = make_fusion(RIG, 8, **QUICK)
    return jax.jit(lambda maps: jax.lax.scan(step, state, maps))(np.stack([scan.time_map() for scan in fan]))


def test_the_wall_behind_a_fan_is_averaged_and_the_blades_are_not(fan, fused_fan):
    state, scans = fused_fan
    still = np.all([scan.depth > 0.85 for scan in fan], axis=0)
    assert np.median(state.scans[still]) > 6
    new_blade = (fan[-1].depth < 0.72) & (fan[-2].depth > 0.85) & scans.valid[-1]
    assert new_blade.sum() > 300 and np.quantile(scans.depth[-1][new_blade], 0.99) < 0.74


def test_an_exported_solver_and_the_live_loop_fuse_too(fan, fused_fan, tmp_path):
    export_solver(RIG, tmp_path / "fused.esl", fuse=8, **QUICK)
    solver = load_solver(tmp_path / "fused.esl")
    for _ in range(2):
        depths = [solver(scan.time_map()).depth for scan in fan]
        assert np.isclose(depths, fused_fan[1].depth, atol=1e-4, equal_nan=True).mean() > 0.999
        solver.reset()
    with pytest.raises(EslError, match="one scan after another"):
        export_solver(RIG, tmp_path / "batch.esl", fuse=8, batch=True)

    with RawWriter(tmp_path / "fan.raw", 320, 240) as writer:
        for scan in fan:
            writer.write(scan.chunk)
    for rig, options in ((solver, {}), (RIG, {"fuse": 8, **QUICK})):
        with open_source(tmp_path / "fan.raw", speed=0) as source:
            sigmas = [np.nanmedian(scan.sigma) for scan in scan_live(source, rig, **options)]
        assert len(sigmas) == 7 and sigmas[-1] < 0.85 * sigmas[0]

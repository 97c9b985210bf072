import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_rigs import small_rig

from esl_jax import EslError, EslWarning, load_rig, make_solver, save_rig
from esl_jax.export import container, export_solver, load_solver, machine
from esl_jax.simulate import make_scene, simulate_scans

RIG = small_rig()
FIXTURE = Path(__file__).parents[1] / "fixtures/solver_v1.esl"
SCANS = ("city_of_lights", "steps")


def assert_agrees(depth, expected):
    expected = np.asarray(expected)
    with_depth = np.isfinite(expected) | np.isfinite(depth)
    assert with_depth.sum() > 100
    assert (np.abs(depth - expected)[with_depth] <= 1e-4).mean() >= 0.999


@pytest.fixture(scope="module")
def paper(data):
    rig = load_rig(data / "rigs/esl_calib.yaml")
    maps, solve = [np.load(data / name / "time_map.npy") for name in SCANS], make_solver(rig)
    return rig, [(time_map, solve(time_map)) for time_map in maps]


@pytest.fixture(scope="module")
def time_map():
    return next(simulate_scans(RIG, make_scene("still-life", RIG))).time_map()


@pytest.fixture(scope="module")
def expected(time_map):
    return make_solver(RIG)(time_map).depth


@pytest.fixture(scope="module")
def native_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "événements 1.esl"
    export_solver(RIG, path, "host", max_events=40_000)
    return path


def rewritten(source, path, change):
    """A copy with a change and a fresh checksum."""
    content = container.read_container(source)
    change(content)
    path.write_bytes(container.pack(content))
    return path


@pytest.mark.parametrize("target", ["jax", "host"])
def test_targets_agree_with_the_jitted_solver(paper, tmp_path, target, monkeypatch):
    monkeypatch.setattr("esl_jax.export.runtimes.usable_cores", lambda: 4)  # IREE's threaded runtime
    export_solver(paper[0], tmp_path / "solver", target)
    solver = load_solver(tmp_path / "solver")
    for time_map, expected in paper[1]:
        scan = solver(time_map)
        assert_agrees(scan.depth, expected.depth)
        assert_agrees(scan.sigma, expected.sigma)
        np.testing.assert_array_equal(scan.valid, np.isfinite(scan.depth))
        pixel = np.flatnonzero(time_map > 0)
        phase = time_map.ravel()[pixel]
        twice = solver.from_events(np.r_[pixel, pixel, -1], np.r_[phase + 0.02, phase, 0.5])
        np.testing.assert_array_equal(twice.depth, scan.depth)


@pytest.mark.parametrize(("batch", "mark"), [(False, "inlineable"), (True, "optimization_barrier")])
def test_a_jax_module_keeps_its_stages_apart(tmp_path, time_map, batch, mark):
    """Merged, they take eight times as long."""
    export_solver(RIG, tmp_path / "a", batch=batch, method="pointwise")
    module = jax.export.deserialize(bytearray(container.read_container(tmp_path / "a")["module"]))
    assert mark in (
        module.mlir_module() if batch else jax.jit(module.call).lower(time_map).compile().as_text()
    )


def test_the_aarch64_module_runs_under_qemu(paper, data, esl, tmp_path):
    runner = os.environ.get("ESL_AARCH64_IREE_RUN_MODULE")
    if not (runner and shutil.which("qemu-aarch64")):
        reason = "needs qemu-aarch64, and ESL_AARCH64_IREE_RUN_MODULE set as .ci/run sets it"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    flags = ["--target", "aarch64", "--cpu", "cortex-a76", "--module", tmp_path / "bare.vmfb"]
    esl("export", "--calib", data / "rigs/esl_calib.yaml", "--out", tmp_path / "pi.esl", *flags)
    for time_map, expected in paper[1]:
        np.save(tmp_path / "in.npy", time_map)
        command = [
            "qemu-aarch64",
            "-cpu",
            "cortex-a76",
            "-L",
            "/usr/aarch64-linux-gnu",
            runner,
            "--device=local-sync",
        ]
        files = [
            "--module=bare.vmfb",
            "--function=main",
            "--input=@in.npy",
            "--output=@depth.npy",
            *["--output="] * 3,
        ]
        subprocess.run([*command, *files], cwd=tmp_path, check=True)
        assert_agrees(np.load(tmp_path / "depth.npy"), expected.depth)
    if machine.architecture() != "aarch64":
        with pytest.raises(EslError, match=r"code for aarch64, and this machine is x86_64"):
            load_solver(tmp_path / "pi.esl")


def test_a_module_that_takes_events(native_file, time_map, expected):
    solver = load_solver(native_file)
    assert_agrees(solver(time_map).depth, expected)
    assert solver.timing == RIG.timing and solver.intrinsics["fx"] == 280 and solver.options["window"] == 7
    with pytest.warns(EslWarning, match="larger --max-events"):
        solver(np.full((240, 320), 0.5))


def test_a_batch_of_any_size_for_cpu_and_cuda(tmp_path, time_map, expected):
    import jax

    export_solver(RIG, tmp_path / "batch", batch=True)
    exported = jax.export.deserialize(bytearray(container.read_container(tmp_path / "batch")["module"]))
    assert exported.platforms == ("cpu", "cuda")
    solver = load_solver(tmp_path / "batch")
    empty, full = solver(np.stack([np.zeros_like(time_map), time_map])).depth
    assert np.isnan(empty).all()
    assert_agrees(full, expected)
    assert_agrees(solver(time_map).depth, expected)


def test_a_native_solver_loads_without_jax(native_file):
    program = (
        "import sys; from esl_jax.export import load_solver; load_solver(sys.argv[1]); print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", program, native_file], capture_output=True, text=True, check=True
    )
    assert "iree.runtime" in modules.stdout.split()
    assert not {"jax", "cv2", "click", "yaml", "tqdm"} & set(modules.stdout.split())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda solver: solver(np.zeros((480, 640))), r"shape \(240, 320\), not \(480, 640\)"),
        (lambda solver: solver(np.zeros((240, 320), int)), "not phases"),
        (lambda solver: solver.from_events([1, 2], [0.5]), "one length"),
        (lambda solver: solver.from_events([76800], [0.5]), "outside the 320x240 sensor"),
    ],
)
def test_input_of_the_wrong_size_is_named(native_file, call, message):
    with pytest.raises(EslError, match=message):
        call(load_solver(native_file))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.update(version=3), "format version 3.*Upgrade"),
        (lambda content: content["target"].update(architecture="riscv64"), "code for riscv64"),
        (lambda content: content["target"].update(cpu_flags=["avx1024"]), "avx1024, which this one lacks"),
        (lambda content: content.update(module=content["module"][:5000]), "does not load here.*--rebuild"),
        (lambda content: content["self_check"].update(depth=bytes(4096)), "fails its self-check"),
        (lambda content: content["shapes"].update(width=10**6), "damaged"),
    ],
)
def test_files_that_cannot_run_here_are_named(native_file, tmp_path, change, message):
    with pytest.raises(EslError, match=message):
        load_solver(rewritten(native_file, tmp_path / "changed", change))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(place=st.one_of(st.integers(0, 1500), st.integers(0, 10**6)), flip=st.integers(0, 255))
def test_any_cut_or_changed_byte_is_refused(tmp_path_factory, place, flip):
    content = bytearray(FIXTURE.read_bytes())
    place %= len(content)
    content[place] ^= flip
    path = tmp_path_factory.getbasetemp() / "damaged.esl"
    path.write_bytes(content if flip % 4 else content[:place])
    with pytest.raises(EslError, match=r"damaged\.esl"):
        container.read_container(path)


def test_a_version_1_file_runs_and_can_be_rebuilt(esl, tmp_path):
    assert msgpack.unpackb(FIXTURE.read_bytes())["version"] == 1
    old = load_solver(FIXTURE)
    assert (old.width, old.height, old.options["window"], old.intrinsics["fx"]) == (48, 36, 5, 42.0)
    esl("export", "--rebuild", FIXTURE, "--out", tmp_path / "new.esl")
    new = load_solver(tmp_path / "new.esl")
    assert new.rig_document == old.rig_document and new.options == old.options
    assert msgpack.unpackb((tmp_path / "new.esl").read_bytes())["version"] == 1

    rig = small_rig(camera=type(RIG.camera)(48, 36, 42.0, 42.0, 24.0, 18.0))
    wall = next(simulate_scans(rig, make_scene("wall", rig))).time_map()
    for solver in (old, new):
        assert np.nanmedian(solver(wall).depth) == pytest.approx(1.0, abs=0.003)


def test_a_version_2_file_brings_its_response_and_keeps_it_when_rebuilt(esl, tmp_path):
    fixture = FIXTURE.with_name("solver_v2.esl")
    esl("export", "--rebuild", fixture, "--out", tmp_path / "new.esl")
    for path in (fixture, tmp_path / "new.esl"):
        timing = load_solver(path).timing
        assert msgpack.unpackb(path.read_bytes())["version"] == 2
        assert (timing.lead_us, timing.response[0].delay_us) == (120.5, (-39.5, -9.25, 24, 39))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "sgm"], "calls OpenCV"),
        (["--target", "host", "--batch"], "one scan at a time"),
        (["--cpu", "cortex-a76"], "Leave the CPU out"),
        (["--target", "aarch64", "--cpu", "raspberry"], "no aarch64 CPU named 'raspberry'"),
        (["--max-events", "0"], "cannot hold 0 events"),
        (["--rebuild", FIXTURE], "either --rebuild or --calib"),
    ],
)
def test_impossible_exports_are_named(esl, tmp_path, flags, message):
    assert message in esl("export", "--calib", "demo", "--out", tmp_path / "solver", *flags, status=2).output
    assert not list(tmp_path.iterdir())


def test_the_commands_use_a_solver_file(esl, native_file, time_map, expected, tmp_path):
    np.save(tmp_path / "map.npy", time_map)
    esl("depth", tmp_path / "map.npy", "--solver", native_file, "--out", tmp_path / "out")
    assert_agrees(np.load(tmp_path / "out/depth_00000.npy"), expected)
    save_rig(RIG, tmp_path / "rig.yaml")
    assert (
        "already exists"
        in esl("export", "--calib", tmp_path / "rig.yaml", "--out", native_file, status=2).output
    )
    wrong_file = ["--solver", tmp_path / "rig.yaml", "--out", tmp_path / "other"]
    assert "not a solver file" in esl("depth", tmp_path / "map.npy", *wrong_file, status=2).output


def test_scan_takes_flags_that_agree_with_its_solver(esl):
    flags = ["scan", "--source", "sim:wall", "--speed", 0, "--scans", 1, "--solver", FIXTURE, "--window"]
    assert "1 scan" in esl(*flags, 5).stderr
    assert "window = 5" in esl(*flags, 7, status=2).stderr


def test_the_installed_compiler_takes_the_tuning(tmp_path, monkeypatch):
    """If it does not, export still works, but gives a solver of half the speed."""
    import iree.compiler

    attempts, compile_str = [], iree.compiler.compile_str

    def counted(source, **settings):
        attempts.append(settings.get("input_type"))
        return compile_str(source, **settings)

    monkeypatch.setattr(iree.compiler, "compile_str", counted)
    export_solver(RIG, tmp_path / "solver", "host", method="pointwise")
    assert attempts.count("stablehlo") == 1

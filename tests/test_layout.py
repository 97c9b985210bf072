"""The package's shape: which way imports point, and which names are promised."""

import ast
import collections
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import esl_jax

PACKAGE = Path(esl_jax.__file__).parent
BASE = "_compiled _heap _jit _lazy errors events limits optics robust __version__"
# Each part may import those before it.
ORDER = "core baselines solvers simulate formats rigs export device batch calib evaluate cli __main__"
MOST_MODULES = 16  # in one folder

PUBLIC = {
    "": "Chunk EslError EslWarning Events Lens Options Raster Rig Scan Timing Triggers calib core demo_rig "
    "device evaluate export formats load_rig make_event_solver make_fusion make_solver save_rig simulate",
    ".calib": "check_rig_fits_scan load_lens",
    ".core": "FusionState Measurement Objective Rectification curvature_descent events_to_time_map "
    "expected_phase find_start fuse make_objective measure patch_cost patch_cost_map pixel_grid postprocess "
    "project projector_depth projector_phase projector_time_map rectification rectified_depth "
    "rectify_camera_map rectify_projector_map refine sample_time_map solve transfer triangulate unproject",
    ".device": "Scanner Source Sweep Sync SyncStatus find_sweeps open_source reflectance scan",
    ".evaluate": "Score make_lookup roughness score",
    ".export": "CompiledSolver export_solver load_solver",
    ".formats": "RawWriter Recording TimedScan depth_picture find_time_maps load_time_map open_events "
    "read_scans write_ply",
    ".simulate": "Box Mesh Motion PhysicalSensor Plane Rendering SCENES Sensor SimulatedScan Sphere "
    "make_scene render simulate_scans",
}


def imports(file):
    """Each imported name in full, also from inside functions."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_toward_the_core():
    wrong, order = [], ORDER.split()
    for file in PACKAGE.rglob("*.py"):
        path = file.relative_to(PACKAGE)
        if path == Path("__init__.py"):  # it names the parts for editors, and loads none
            continue
        part = path.parts[0].removesuffix(".py")
        allowed = {*BASE.split(), *(order[: order.index(part) + 1] if part in order else [])}
        for name in imports(file):
            package, target, *_ = (*name.split("."), None)
            if package == "esl_jax" and target not in allowed:
                wrong.append(f"{path} imports {name}")
    assert wrong == []


def test_no_modules_import_each_other():
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {part for name in imports(file) for part in (name, name.rpartition(".")[0])} & files.keys()
        for module, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)  # a cycle raises


def test_no_folder_is_crowded():
    counts = collections.Counter(file.parent for file in PACKAGE.rglob("*.py") if file.stem != "__init__")
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_no_function_takes_too_many_parameters_and_no_two_classes_share_a_name():
    nodes = [node for file in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    functions = [node for node in nodes if isinstance(node, ast.FunctionDef)]
    assert [each.name for each in functions if len(each.args.args + each.args.kwonlyargs) > 12] == []
    classes = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in classes.items() if count > 1 and name[0] != "_"] == []


def test_the_core_needs_only_jax_optax_and_numpy():
    used = {name.split(".")[0] for file in PACKAGE.glob("core/**/*.py") for name in imports(file)}
    assert used - sys.stdlib_module_names == {"esl_jax", "jax", "numpy", "optax"}


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names_are_pinned_and_documented(package):
    module = importlib.import_module(f"esl_jax{package}")
    assert sorted(module.__all__) == PUBLIC[package].split()
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    for name in module.__all__:
        is_package = f".{name}" in PUBLIC and not package
        assert inspect.ismodule(getattr(module, name)) == is_package, name
        assert is_package or f"`{name}" in manual, name


def test_help_needs_no_jax():
    program = """
import sys
from click.testing import CliRunner
from esl_jax.cli.main import main

for words in [[], *([name] for name in main.list_commands(None))]:
    assert "Usage" in CliRunner().invoke(main, [*words, "--help"]).output
print(sorted({"jax", "cv2", "esl_jax.cli.depth"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "['esl_jax.cli.depth']\n"

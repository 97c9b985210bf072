import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from esl_jax.cli.main import main

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# These go first, so that no worker is left with a long file at the end.
LONGEST = (
    "tests/test_manual.py",
    "tests/core/depth/test_solver.py",
    "tests/export/test_export.py",
    "tests/calib/walls/test_timing.py",
    "tests/test_examples.py",
    "tests/calib/board/test_graycode_step.py",
    "tests/calib/walls/test_refine.py",
    "tests/calib/test_rehearsal.py",
    "tests/device/sync/test_sync.py",
    "tests/cli/test_calibrate_walls.py",
    "tests/device/sync/test_spot.py",
)


def pytest_configure(config):
    """Compile each program once a run. Workers and subprocesses inherit the cache, and it starts empty."""
    gc.set_threshold(50_000, 20, 20)  # tracing makes many objects, and collecting took a quarter of its time
    if hasattr(config, "workerinput"):
        return
    for threads in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):  # the workers already fill the cores
        os.environ.setdefault(threads, "1")
    cache = tempfile.mkdtemp(prefix="esl-jax-tests-")
    config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def pytest_collection_modifyitems(items):
    place = {file: index for index, file in enumerate(LONGEST)}
    items.sort(key=lambda item: place.get(item.nodeid.partition("::")[0], len(place)))


def _absent(path):
    reason = f"{path} is absent. ESL_TEST_DATA names the folder of outside test data."
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


class DataFolder:
    """A folder in which naming an absent file skips the test, or fails it in CI. Files are plain paths."""

    def __init__(self, path):
        self._path = path

    def __truediv__(self, name):
        path = self._path / name
        if not path.exists():
            _absent(path)
        return DataFolder(path) if path.is_dir() else path

    def glob(self, pattern):
        return sorted(self._path.glob(pattern)) or _absent(self._path / pattern)

    def __fspath__(self):
        return str(self._path)

    __str__ = __fspath__


@pytest.fixture(scope="session")
def data(pytestconfig):
    """The folder of outside data, which is never copied into the project."""
    return DataFolder(pytestconfig.invocation_params.dir / (os.environ.get("ESL_TEST_DATA") or DEFAULT_DATA))


@pytest.fixture(scope="session")
def esl():
    """Run the command in this process. A traceback fails the test; `status` is the exit status expected."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run

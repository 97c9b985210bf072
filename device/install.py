#!/usr/bin/env python3
"""Install the scanner into ./venv, from the files in this folder: solver.esl and the wheel of esl-jax.

Any Python from 3.8 on runs this script. It finds one of 3.11 or later for the scanner itself.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
VENV = FOLDER / "venv"
PYTHON = VENV / "bin" / "python"

# Programs for the scanner's Python.
IS_RECENT = "import ensurepip, sys, venv; assert sys.version_info >= (3, 11)"
FIND_SDK = """
import importlib.util, pathlib, sys
assert importlib.util.find_spec("metavision_hal")
print(*(folder for folder in sys.path if folder and any(pathlib.Path(folder).glob("metavision*"))), sep="\\n")
"""
FIND_PACKAGES = "import sysconfig; print(sysconfig.get_path('purelib'))"
FIND_RUNTIME = """
import pathlib, sys
from esl_jax.errors import EslError
from esl_jax.export.container import read_container
try:
    content = read_container(pathlib.Path(sys.argv[1]))
except EslError as error:
    sys.exit(str(error))
print(content["producer"].get("iree-base-compiler", ""))
"""
LOAD_SOLVER = """
import sys
from esl_jax.errors import EslError
from esl_jax.export import load_solver
try:
    load_solver(sys.argv[1])
except EslError as error:
    sys.exit(str(error))
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--solver", type=Path, default=FOLDER / "solver.esl", help="Default: solver.esl here."
    )
    parser.add_argument("--python", help="The scanner's. Default: one that has the Metavision SDK, if any.")
    flags = parser.parse_args()
    wheels = sorted(FOLDER.glob("esl_jax-*.whl"))
    if len(wheels) != 1:
        fail(f"{FOLDER} holds {len(wheels)} wheels of esl-jax. Put one there, from `pip wheel --no-deps .`")
    if not flags.solver.is_file():
        fail(f"{flags.solver} does not exist. Make it with `esl export --target aarch64`, and copy it here.")
    python = choose_python(flags.python)
    run(python, "-m", "venv", "--clear", VENV)
    pip("--no-deps", wheels[0])
    pip("msgpack", "numpy>=2.0")
    # A module loads only in the runtime that belongs to its compiler.
    runtime = run(PYTHON, "-c", FIND_RUNTIME, flags.solver)
    if not runtime:
        fail(f"{flags.solver} needs JAX. Run: esl export --rebuild FILE --target aarch64 --out NEW")
    pip("-r", FOLDER / "requirements.txt", f"iree-base-runtime=={runtime}")
    link_sdk(python)
    run(PYTHON, "-c", LOAD_SOLVER, flags.solver)
    print(f"The solver passes its self-check. Next, run: {VENV / 'bin' / 'esl'} doctor")


def choose_python(given):
    names = [given] if given else [sys.executable, *(f"python3.{minor}" for minor in range(11, 20))]
    recent = [path for path in map(shutil.which, names) if path and succeeds(path, "-c", IS_RECENT)]
    if not recent:
        fail(
            "The scanner needs Python 3.11 or later, with venv. On JetPack 6 or Ubuntu 22.04, run "
            "`sudo apt install python3.11-venv`; elsewhere, `sudo apt install python3-venv`."
        )
    return next((path for path in recent if succeeds(path, "-c", FIND_SDK)), recent[0])


def link_sdk(python):
    """The SDK's folders go last on the venv's path, so that the venv's NumPy hides the system's."""
    if not succeeds(python, "-c", FIND_SDK):
        print(f"{python} has no Metavision SDK, so cameras are opened by neuromorphic-drivers.")
        return
    packages = Path(run(PYTHON, "-c", FIND_PACKAGES))
    (packages / "metavision.pth").write_text(run(python, "-c", FIND_SDK) + "\n")
    print(f"The venv sees the Metavision SDK of {python}.")


def pip(*arguments):
    run(
        PYTHON,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--no-warn-conflicts",
        *arguments,
    )


def succeeds(*command):
    return subprocess.run(list(map(str, command)), capture_output=True).returncode == 0


def run(*command):
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    if done.returncode:
        fail("The installation is not complete. Mend what is named above, and run this again.")
    return done.stdout.strip()


def fail(message):
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    main()

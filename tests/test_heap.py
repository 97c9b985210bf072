import os
import platform
import subprocess
import sys

import pytest

# Fills and frees 40 MB in a thread, as XLA does, and prints whether the memory stayed with the process.
PROGRAM = """
import sys, threading
import esl_jax
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor
from esl_jax.evaluate.meters import resident_bytes

def fill_and_free():
    block = b"x" * 40_000_000
    before = resident_bytes()
    del block
    print("kept" if before - resident_bytes() < 20_000_000 else "returned")

for width, height, steps in (640, 480, 1), map(int, sys.argv[1:]):
    esl_jax.make_solver(demo_rig_with_sensor(width, height), steps=steps)
    thread = threading.Thread(target=fill_and_free)
    thread.start()
    thread.join()
"""
LIBRARY, VERSION = platform.libc_ver()


@pytest.mark.skipif(
    LIBRARY != "glibc" or tuple(map(int, VERSION.split("."))) < (2, 35), reason="needs glibc 2.35 or later"
)
@pytest.mark.parametrize(
    ("solver", "settings", "expected"),
    [
        ("1280 720 1", {}, "kept"),
        ("640 480 3", {}, "kept"),
        ("1280 720 1", {"MALLOC_MMAP_THRESHOLD_": "1000000"}, "returned"),
    ],
)
def test_only_a_large_solver_keeps_its_memory_and_never_against_the_users_setting(solver, settings, expected):
    command = [sys.executable, "-c", PROGRAM, *solver.split()]
    output = subprocess.check_output(command, env=os.environ | settings, text=True)
    assert output.split() == ["returned", expected]

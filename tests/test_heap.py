import os
import platform
import subprocess
import sys

import pytest

# Fills and frees 40 MB in a thread, as XLA does, and prints whether the memory stayed with the process.
PROGRAM = """
import resource, threading
import esl_jax
from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()

def fill_and_free():
    block = b"x" * 40_000_000
    before = resident()
    del block
    print("kept" if before - resident() < 20_000_000 else "returned")

for size in (640, 480), (1280, 720):
    esl_jax.make_solver(demo_rig_with_sensor(*size))
    thread = threading.Thread(target=fill_and_free)
    thread.start()
    thread.join()
"""
LIBRARY, VERSION = platform.libc_ver()


@pytest.mark.skipif(
    LIBRARY != "glibc" or tuple(map(int, VERSION.split("."))) < (2, 35), reason="needs glibc 2.35 or later"
)
@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, "returned kept"), ({"MALLOC_MMAP_THRESHOLD_": "1000000"}, "returned returned")],
)
def test_only_a_large_camera_keeps_its_working_memory_and_never_against_the_users_setting(settings, expected):
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | settings, text=True)
    assert output.split() == expected.split()

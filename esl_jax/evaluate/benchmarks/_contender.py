"""A program that scans a recording on one core for each line that it reads, and prints the cost of a scan.

It runs with either release of the package, so it uses only names that both have.
"""

import os
import sys
import time

_SETTLED, _LAST = 12, 12  # scans that are left out: locking, and those that were decoded ahead of the end


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # before JAX counts the cores
    from esl_jax.device import open_source, scan
    from esl_jax.evaluate.benchmarks._rigs import demo_rig_with_sensor

    path, rig = sys.argv[1], demo_rig_with_sensor(int(sys.argv[2]), int(sys.argv[3]))
    for _ in sys.stdin:
        with open_source(path, speed=0) as source:
            times_s = [time.process_time() for _ in scan(source, rig)][_SETTLED:-_LAST]
        print(1e3 * (times_s[-1] - times_s[0]) / (len(times_s) - 1), flush=True)


if __name__ == "__main__":
    main()

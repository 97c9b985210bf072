"""Every experiment, in one process so that each solver compiles once. It takes the same flags."""

import runpy
from pathlib import Path

for name in ("distance", "light", "window", "fan", "scan_rate", "tradeoff"):
    runpy.run_path(str(Path(__file__).with_name(f"{name}.py")))

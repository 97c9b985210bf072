#!/usr/bin/env python3
"""Publishes a scan stream to ROS 2. Run it from a clone with ROS's own Python, 3.10 or later."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # pip would refuse to install on 3.10
    from esl_jax.device.outputs.ros_bridge import main

    sys.exit(main())

"""A scan stream to ROS 2 topics. It needs only NumPy and msgpack beside ROS, and runs on Python 3.10."""

import argparse
import contextlib
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from esl_jax.device.outputs.ros_publisher import RosPublisher, check_ros
from esl_jax.errors import EslError
from esl_jax.formats.address import is_address, parse_address
from esl_jax.formats.results.ros_messages import RosNames
from esl_jax.formats.results.stream import TimedScan, read_scans

_RETRY_S = 1.0
_RECENT_S = 1.0


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description="Publish a live scan stream as `esl scan --ros` would.")
    parser.add_argument("stream", metavar="tcp://HOST:PORT|-", help="What `esl scan --out` writes to.")
    parser.add_argument("--namespace", default=RosNames.namespace, help="Of the topics. Default: /esl.")
    parser.add_argument("--frame", default="", help="Of the scanner's body. Default: as in esl_link.")
    flags = parser.parse_args(argv)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            _Bridge(flags.stream, RosNames(flags.namespace, flags.frame)).run()
    except EslError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


class _Bridge:
    def __init__(self, stream: str, names: RosNames) -> None:
        if is_address(stream):
            parse_address(stream)
        elif stream != "-" and not Path(stream).is_fifo():
            raise EslError(
                f"{stream} is not a live stream. Give tcp://HOST:PORT or -. "
                "For a saved one, play the bag that `esl depth --save bag` makes of it."
            )
        check_ros()
        self._stream, self._names = stream, names
        self._figures: dict[str, Any] = {"scans": 0, "missing": 0, "connected": False}
        self._heard_s = self._missed_s = -_RECENT_S

    def run(self) -> None:
        previous: TimedScan | None = None
        with contextlib.ExitStack() as opened:
            for scan in self._scans():
                if previous is None or (scan.intrinsics, scan.setup) != (previous.intrinsics, previous.setup):
                    opened.close()
                    publisher = RosPublisher(scan.intrinsics, scan.setup, self._names, self._statistics)
                    opened.callback(publisher.close)
                    print(f"Publishing {self._stream} in {self._names.namespace}", file=sys.stderr)
                self._heard_s = time.monotonic()
                if previous is not None and scan.number > previous.number + 1:
                    self._figures["missing"] += scan.number - previous.number - 1
                    self._missed_s = self._heard_s
                self._figures.update(scans=self._figures["scans"] + 1, connected=True)
                publisher.send(scan)
                previous = scan

    def _scans(self) -> Iterator[TimedScan]:
        """A scanner on the network is waited for, both at the start and when it comes back."""
        if not is_address(self._stream):
            yield from read_scans(self._stream)
            return
        while True:
            try:
                yield from read_scans(self._stream)
            except EslError as error:
                warnings.warn(f"{error} Trying again every second.", stacklevel=1)
            self._figures["connected"] = False
            time.sleep(_RETRY_S)

    def _statistics(self) -> dict[str, Any]:
        now_s = time.monotonic()
        recent = {
            "locked": now_s - self._heard_s < _RECENT_S,
            "overloaded": now_s - self._missed_s < _RECENT_S,
        }
        return self._figures | recent

"""A rosbag2 of a live run, written on a thread of its own."""

import threading

from esl_jax.device.handoff import Handoff
from esl_jax.formats.results.bag import BagWriter
from esl_jax.formats.results.ros_messages import middle_ns
from esl_jax.formats.results.stream import TimedScan

_WAITING_SCANS = 60  # rides out a second's pause


class BagSink:
    """With `lossless`, the bag is waited for."""

    def __init__(self, bag: BagWriter, lossless: bool) -> None:
        self.name, self._bag = str(bag.path), bag
        self._scans: Handoff[TimedScan] = Handoff(_WAITING_SCANS, lossless)
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="bag", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        return self._scans.dropped

    def send(self, scan: TimedScan) -> None:
        if self._error is not None:
            raise self._error
        self._scans.put(scan)

    def close(self) -> None:
        self._scans.close()
        self._thread.join()
        self._bag.close()
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        try:
            while (scan := self._scans.get()) is not None:
                stamp_ns = middle_ns(scan.unix_time_s, scan.sweep_us)
                self._bag.write(stamp_ns, scan.depth, scan.sigma, scan.reflectance)
        except Exception as error:
            self._error = error
        finally:
            self._scans.close()

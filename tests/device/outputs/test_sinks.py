import contextlib
import socket
import threading

import numpy as np
import pytest
from live_streams import Scripted, assert_same_scans, random_scan, simulated, wait_for

from esl_jax import EslError
from esl_jax.device.outputs import recorder
from esl_jax.device.outputs.sinks import open_sink
from esl_jax.formats.address import parse_address
from esl_jax.formats.results.stream import read_scans

LARGE = random_scan(0, (480, 640))


def test_a_file_gets_every_scan_and_is_not_replaced_unasked(tmp_path):
    scans, path = [random_scan(number) for number in range(200)], str(tmp_path / "new é" / "a.msgpack")
    with contextlib.closing(open_sink(path, scans[0].intrinsics, lossless=True)) as sink:
        for scan in scans:
            sink.send(scan)
    with pytest.raises(EslError, match="--overwrite"):
        open_sink(path, scans[0].intrinsics)
    assert_same_scans(list(read_scans(path)), scans)


def test_stuck_and_vanished_clients_hold_up_neither_the_loop_nor_a_good_client():
    sink, received = open_sink("tcp://:0", LARGE.intrinsics), []
    host, port = parse_address(sink.name)
    assert host == "127.0.0.1"
    stuck, leaving, good = (socket.create_connection((host, port)) for _ in range(3))
    reader = threading.Thread(
        target=lambda: received.extend(s.valid.sum() for s in read_scans(good.makefile("rb")))
    )
    reader.start()
    with stuck, good, contextlib.closing(sink):
        for count in range(1, 31):
            sink.send(LARGE)
            wait_for(lambda count=count: len(received) == count)
            leaving.close()
        assert sink.dropped > 10
    reader.join()
    assert np.array_equal(received, [LARGE.valid.sum()] * 30)


def test_a_taken_port_and_a_port_without_a_scanner_are_errors():
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"tcp://:{taken.getsockname()[1]}"
        with pytest.raises(EslError, match="Cannot listen"):
            open_sink(address, LARGE.intrinsics)
        with pytest.raises(EslError, match="cannot be opened"):
            list(read_scans(address))


def test_a_disk_that_is_too_slow_ends_the_recording_aloud(tmp_path, monkeypatch):
    go = threading.Event()
    monkeypatch.setattr(recorder, "_MOST_WAITING_EVENTS", 10)
    monkeypatch.setattr(recorder.RawWriter, "write", lambda *_: go.wait())
    with recorder.Recorder(tmp_path / "a.raw", Scripted(lambda _: iter(()))) as recording:
        recording.write(simulated()[0].chunk)
        with pytest.raises(EslError, match="disk is slower"):
            recording.write(simulated()[1].chunk)
        go.set()

"""Both drivers against stand-ins. No test here looks for real hardware."""

import itertools
import sys
from types import SimpleNamespace
from unittest import mock

import fake_hal
import numpy as np
import pytest
from live_streams import periods, phase_step, simulated

from esl_jax import EslError, EslWarning
from esl_jax.device.live import intake
from esl_jax.device.live.loop import Scanner
from esl_jax.device.sources import camera, metavision
from esl_jax.device.sources.base import shifted
from esl_jax.device.sources.opening import open_source
from esl_jax.events import Chunk


@pytest.fixture
def plug(monkeypatch):
    devices = []
    monkeypatch.setattr(metavision, "load_sdk", lambda: fake_hal.sdk(devices))
    monkeypatch.setitem(sys.modules, "neuromorphic_drivers", None)
    monkeypatch.setattr(camera, "_RETRY_S", 0.0)
    return devices


def bias_file(folder, text):
    (path := folder / "a.bias").write_text(text)
    return path


def test_by_default_only_the_filters_change(plug):
    plug.append(device := fake_hal.Device())
    open_source("camera").close()
    assert not any(module._on for module in device._filters)
    assert device._biases._values == fake_hal.I_LL_Biases()._values
    assert device._roi._active is None and device._trigger._enabled is None


def test_settings_reach_the_camera(plug, tmp_path):
    plug.append(device := fake_hal.Device())
    biases = bias_file(tmp_path, "300 % bias_diff\n1300 % bias_fo\n1500 % bias_refr")
    open_source("camera", serial="0042", biases=biases, roi=(10, 20, 300, 220), trigger=True).close()
    assert device._biases._values == {"bias_diff": 299, "bias_fo": 1300, "bias_pr": 1250, "bias_refr": 1500}
    assert device._roi._active == (fake_hal.I_ROI.Mode.ROI, (10, 20, 300, 220))
    assert device._trigger._enabled == fake_hal.I_TriggerIn.Channel.MAIN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1500 % bias_fo\n-5 % bias_refr", "bias_refr is -5.*0 to 1800"),
        ("1500 % bias_fo\n1 % bias_foo", "has no bias_foo"),
        ("1300 % bias_fo", "refuses bias_fo"),
    ],
)
def test_biases_for_another_sensor_set_nothing(plug, tmp_path, text, message):
    plug.append(device := fake_hal.Device())
    with pytest.raises(EslError, match=message):
        open_source("camera", biases=bias_file(tmp_path, text))
    assert device._biases._values == fake_hal.I_LL_Biases()._values


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trigger": True}, "stays off"),
        ({"roi": (300, 0, 21, 10)}, "320x240 sensor"),
        ({"serial": "7"}, r"(?s)serial '7'.*finds 0042.*esl-jax\[camera\]"),
    ],
)
def test_settings_that_cannot_be_met(plug, settings, message):
    plug.append(device := fake_hal.Device())
    device._trigger._broken = True
    with pytest.raises(EslError, match=message):
        open_source("camera", **settings)


def test_scanning_outlasts_an_unplugged_camera(plug, monkeypatch):
    for name, value in (("_WAITING_SWEEPS", 100), ("_LOCKING_S", 1000)):  # however fast or slow the test runs
        monkeypatch.setattr(intake, name, value)
    before, after = (fake_hal.Device(itertools.islice(periods(), 10)) for _ in range(2))
    plug += [before, None, fake_hal.Device([simulated()[0].chunk], "other"), after]
    source = open_source("camera", trigger=True)
    with pytest.warns(EslWarning, match="is gone"), source, Scanner(source, phase_step()) as scanner:
        scans = list(itertools.islice(scanner, 20))
    assert scanner.stats["restarts"] == 1
    assert np.diff([s.t_us for s in scans]).min() > 0 and np.diff([s.number for s in scans]).min() > 0
    np.testing.assert_allclose(scans[19].depth, scans[9].depth, atol=1e-4)
    assert after._trigger._enabled and not before._stream._running


def test_a_backlog_is_lag_and_a_jump_of_the_clock_is_not(monkeypatch):
    link, clock = SimpleNamespace(serial="1", width=320, height=240, overflows=0), SimpleNamespace(s=100.0)
    monkeypatch.setattr(metavision, "connect", lambda _: link)
    monkeypatch.setattr(camera, "time", SimpleNamespace(monotonic=lambda: clock.s))
    source, event = open_source("camera", driver="metavision"), simulated()[0].chunk.events[:1]

    def lag_s(now_s, t_s, drained):
        clock.s, link.drained = now_s, drained
        link.poll = lambda: shifted(Chunk(event), round(t_s * 1e6) - int(event.t_us[0]))
        return now_s - source.host_time(source.read().events.t_us[0])

    assert lag_s(100, 0, True) == 0
    assert lag_s(103, 1, False) == pytest.approx(2, abs=0.001)  # the host stood still
    assert lag_s(104, 4, True) == pytest.approx(0, abs=0.001)
    lag_s(104.1, 5000, True)  # a corrupt timestamp
    assert lag_s(104.2, 4.2, True) == pytest.approx(0, abs=0.001)


def test_a_missing_or_garbling_sdk_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "metavision_sdk_base", None)
    with pytest.raises(EslError, match="not on PyPI"):
        metavision.load_sdk()
    garbled = np.broadcast_to(np.zeros(1, fake_hal.EVENT_CD), 2)
    base = SimpleNamespace(
        EventCD=fake_hal.EVENT_CD, EventCDBuffer=lambda _: SimpleNamespace(numpy=lambda: garbled)
    )
    for name in ("metavision_sdk_base", "metavision_hal", "metavision_sdk_core"):
        monkeypatch.setitem(sys.modules, name, base)
    with pytest.raises(EslError, match=r"garbles.*pybind11 2\.12"):
        metavision.load_sdk()


@pytest.fixture
def evk4(monkeypatch):
    """A mock held to the library's own protocol for the EVK4."""
    driver = pytest.importorskip("neuromorphic_drivers")
    model = driver.prophesee_evk4
    device = mock.create_autospec(model.PropheseeEvk4DeviceOptional, instance=True)
    device.name.return_value, device.serial.return_value = driver.Name.PROPHESEE_EVK4, "77"
    device.properties.return_value = model.Properties()
    device.biases_bounds.return_value = model.BiasesBounds(fo=model.Bounds(-35, 55))
    monkeypatch.setattr(driver, "open", mock.create_autospec(driver.open, return_value=device))
    return device


def test_the_pip_driver_gets_biases_and_a_region(evk4, tmp_path):
    from neuromorphic_drivers import prophesee_evk4

    open_source("camera", driver="neuromorphic").close()
    evk4.update_configuration.assert_not_called()
    biases = bias_file(tmp_path, "-10 % bias_fo")
    open_source("camera", driver="neuromorphic", biases=biases, roi=(100, 50, 200, 30)).close()
    (configuration,) = evk4.update_configuration.call_args.args
    assert configuration.biases.fo == -10 and configuration.rate_limiter is None and configuration.serialize()
    mask = prophesee_evk4.RowColumnMask(set=False)
    for bits, words in ((mask.x_unpacked, configuration.x_mask), (mask.y_unpacked, configuration.y_mask)):
        bits[:] = np.unpackbits(np.array(words, "<u8").view(np.uint8), count=len(bits), bitorder="little")
    y, x = np.nonzero(mask.pixels())  # the library's own picture of the pixels that fire
    assert (x.min(), x.max(), y.min(), y.max()) == (100, 299, 50, 79)
    with pytest.raises(EslError, match="-35 to 55"):
        open_source("camera", driver="neuromorphic", biases=bias_file(tmp_path, "1477 % bias_fo"))
    assert evk4.close.call_count == 3


def test_the_pip_drivers_packets_losses_and_unplugging(evk4):
    def packet(overflows=None):
        events = np.array([(2**33, 3, 4, True)], [("t", "<u8"), ("x", "<u2"), ("y", "<u2"), ("on", "?")])
        triggers = np.array([(2**33, 1, False)], [("t", "<u8"), ("id", "u1"), ("rising", "?")])
        return SimpleNamespace(ring=SimpleNamespace(backlog=1)), SimpleNamespace(
            polarity_events=events, trigger_events=triggers, polarity_events_overflow_indices=overflows
        )

    evk4.__next__.side_effect = [
        (SimpleNamespace(ring=None), None),
        packet(),
        packet(np.array([0])),
        RuntimeError("no device"),
    ]
    with open_source("camera", driver="neuromorphic", trigger=True) as source:
        assert len(source.read().events) == 0
        chunk = source.read()
        assert [array.tolist() for array in vars(chunk.events).values()] == [[2**33], [3], [4], [True]]
        assert [array.tolist() for array in vars(chunk.triggers).values()] == [[2**33], [False], [1]]
        for message in ("lost events", "is gone"):
            with pytest.warns(EslWarning, match=message):
                source.read()
        assert source.restarts == 1 and not source.connected

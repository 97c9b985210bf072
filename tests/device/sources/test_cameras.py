"""Both drivers against stand-ins. No test here looks for real hardware."""

import itertools
import sys
from types import SimpleNamespace

import fake_hal
import fake_usb
import numpy as np
import pytest
from camera_words import as_words, events_of
from live_streams import periods, phase_step, simulated

from esl_jax import EslError, EslWarning
from esl_jax.device.live import intake
from esl_jax.device.live.loop import Scanner
from esl_jax.device.sources import camera, metavision, neuromorphic, tuning
from esl_jax.device.sources.base import shifted
from esl_jax.device.sources.biases import load_biases
from esl_jax.device.sources.opening import open_source
from esl_jax.events import Chunk
from esl_jax.formats.events.recording import open_events

USUAL = fake_hal.I_LL_Biases()._values
linux = pytest.mark.skipif(sys.platform != "linux", reason="sysfs and files in memory are Linux's")


def bias_file(folder, text):
    (path := folder / "a.bias").write_text(text)
    return path


def until_gone(source):
    chunks = []
    with pytest.warns(EslWarning, match="is gone"):
        while source.connected:
            chunks.append(source.read())
    return chunks


def test_by_default_only_the_filters_change(plug):
    plug.append(device := fake_hal.Device())
    open_source("camera").close()
    assert not any(module._on for module in device._filters)
    assert device._biases._values == fake_hal.I_LL_Biases()._values
    assert device._roi._active is None and device._trigger._enabled is None


def test_settings_reach_the_camera(plug, tmp_path):
    plug.append(device := fake_hal.Device())
    biases = bias_file(tmp_path, "350 % bias_diff\n260 % bias_diff_off\n450 % bias_diff_on\n1300 % bias_fo")
    open_source("camera", serial="0042", biases=biases, roi=(10, 20, 300, 220), trigger=True).close()
    assert device._biases._values == USUAL | load_biases(biases).values and not device._biases._bypass
    assert device._roi._active == (fake_hal.I_ROI.Mode.ROI, (10, 20, 300, 220))
    assert device._trigger._enabled == fake_hal.I_TriggerIn.Channel.MAIN


def test_a_bias_beyond_the_recommended_range_is_set_with_a_warning(plug, tmp_path):
    plug.append(device := fake_hal.Device())
    with pytest.warns(EslWarning, match="bias_fo is 1200, where 1250 to 1800 is recommended"):
        open_source("camera", biases=bias_file(tmp_path, "1200 % bias_fo")).close()
    assert device._biases._values == USUAL | {"bias_fo": 1200}


def test_real_bias_files_on_a_gen31(plug, data):
    plug.append(device := fake_hal.Device())
    with pytest.raises(EslError, match=r"far from what suits.*do not carry over"):
        open_source("camera", biases=data / "bias/imx636_CD_standard.bias")
    assert device._biases._values == USUAL
    open_source("camera", biases=data / "bias/xmaps_nebra_gen3.bias").close()
    assert device._biases._values == load_biases(data / "bias/xmaps_nebra_gen3.bias").values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1500 % bias_fo\n-5 % bias_refr", "bias_refr is -5.*0 to 1800"),
        ("1500 % bias_fo\n1 % bias_foo", "has no bias_foo"),
        ("1300 % bias_fo\n1320 % bias_refr", "refuses bias_refr"),
    ],
)
def test_biases_for_another_sensor_set_nothing(plug, tmp_path, text, message):
    plug.append(device := fake_hal.Device())
    with pytest.raises(EslError, match=message):
        open_source("camera", biases=bias_file(tmp_path, text))
    assert device._biases._values == USUAL


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trigger": True}, "stays off"),
        ({"roi": (300, 0, 21, 10)}, "320x240 sensor"),
        ({"serial": "7"}, r"(?s)serial '7'.*finds .*0042.*esl-jax\[camera\]"),
    ],
)
def test_settings_that_cannot_be_met(plug, settings, message):
    plug.append(device := fake_hal.Device())
    device._trigger._broken = True
    with pytest.raises(EslError, match=message):
        open_source("camera", **settings)


@pytest.mark.parametrize("encoding", [pytest.param("EVT3", marks=linux), "EVT4"])
def test_scanning_outlasts_an_unplugged_camera(plug, monkeypatch, encoding):
    for name, value in (("_WAITING_SWEEPS", 100), ("_LOCKING_S", 1000)):  # however fast or slow the test runs
        monkeypatch.setattr(intake, name, value)
    chunks = list(itertools.islice(periods(), 10))
    buffers = as_words(chunks) if encoding == "EVT3" else chunks
    before, after = (fake_hal.Device(buffers, encoding=encoding) for _ in range(2))
    plug += [before, after]
    source = open_source("camera", trigger=True)
    with pytest.warns(EslWarning, match="is gone"), source, Scanner(source, phase_step()) as scanner:
        scans = list(itertools.islice(scanner, 20))
    assert scanner.stats["restarts"] == 1
    assert np.diff([s.t_us for s in scans]).min() > 0 and np.diff([s.number for s in scans]).min() > 0
    np.testing.assert_allclose(scans[19].depth, scans[9].depth, atol=1e-4)
    assert after._trigger._enabled and not before._stream._running


def test_another_camera_is_not_taken_for_the_one_that_is_gone(plug):
    plug += [fake_hal.Device(), other := fake_hal.Device(serial="other")]
    with open_source("camera") as source:
        until_gone(source)
        source.read()
        assert not source.connected and all(module._on for module in other._filters)
        plug[:] = [fake_hal.Device()]
        source.read()
        assert source.connected


@linux
@pytest.mark.parametrize("encoding", ["evt2", "evt21", "evt3"])
def test_a_recording_holds_the_cameras_own_words(esl, plug, tmp_path, encoding):
    chunks = list(itertools.islice(periods(), 8))
    buffers = as_words(chunks, encoding, sizes=(8192, 200, 40))  # the SDK's log holds small ones back
    name = encoding.upper() + ";endianness=little" * (encoding == "evt21")
    plug.append(fake_hal.Device(buffers, encoding=name))
    result = esl("record", "--trigger", "--seconds", 0.1, "--out", tmp_path / "a.raw")
    words = (tmp_path / "a.raw").read_bytes().partition(b"% end\n")[2]
    assert b"".join(buffers).startswith(words) and "camera's words in 0.1" in result.output
    found, sent = events_of(open_events(tmp_path / "a.raw").chunks()), events_of(chunks)
    assert 100_000 <= found.t_us[-1] - found.t_us[0] < 115_000
    np.testing.assert_array_equal(found.t_us, sent.t_us[: len(found)])


@linux
def test_hot_pixels_are_silenced_by_the_sensor_and_then_by_us(plug, tmp_path):
    events = simulated()[0].chunk.events
    hot = list(dict.fromkeys(zip(events.x.tolist(), events.y.tolist(), strict=True)))[100:105]
    (tmp_path / "hot.txt").write_text("".join(f"{x} {y}\n" for x, y in hot))
    plug.append(device := fake_hal.Device(as_words([Chunk(events)], sizes=(1 << 20,)), mask_slots=2))
    with open_source("camera", mask=tmp_path / "hot.txt") as source:
        found = events_of(until_gone(source))
    assert device._mask._pixels == hot[:2]
    pixels = [set(zip(side.x.tolist(), side.y.tolist(), strict=True)) for side in (events, found)]
    assert pixels[0] - pixels[1] == set(hot[2:])


def test_tuning_follows_its_file_and_outlasts_mistakes_and_unplugging(plug, tmp_path, monkeypatch, capsys):
    for name in ("_LOOK_S", "_SETTLE_S"):
        monkeypatch.setattr(tuning, name, 0)

    def save(text):
        path.write_text(text)
        return [source.read() for _ in range(10)]

    path, first = tmp_path / "my.bias", fake_hal.Device(itertools.islice(periods(), 35), encoding="EVT4")
    plug += [first, second := fake_hal.Device([None], encoding="EVT4")]
    with open_source("camera", tune=path, biases=bias_file(tmp_path, "1600 % bias_refr")) as source:
        assert load_biases(path).values == USUAL | {"bias_refr": 1600}
        save(path.read_text().replace("384 ", "500 "))
        assert first._biases._values == USUAL | {"bias_refr": 1600, "bias_diff_on": 500}
        for text, message in (("1400 % bias_fo\n9999 % bias_hpf", "0 to 1800"), ("fo=3 bias_", "not a bias")):
            with pytest.warns(EslWarning, match=f"{message}.*stay as they were"):
                save(text)
        path.write_text("1400 % bias_fo")
        until_gone(source)
        source.read()
    assert second._biases._values == USUAL | {"bias_refr": 1600, "bias_diff_on": 500, "bias_fo": 1400}
    words = capsys.readouterr().err.partition("bias_diff_on 500: ")[2].split()
    on = events_of(scan.chunk for scan in simulated()).on
    assert [float(words[0]), float(words[4])] == pytest.approx([on.sum() / 1e5, (~on).sum() / 1e5], abs=0.01)
    assert int(words[8]) == pytest.approx(np.isfinite(simulated()[0].depth).sum(), rel=0.02)


def test_a_backlog_is_lag_and_a_jump_of_the_clock_is_not(monkeypatch):
    link = SimpleNamespace(serial="1", width=320, height=240, overflows=0, encoding=None)
    clock = SimpleNamespace(s=100.0)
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


@linux
def test_nothing_is_sent_to_the_network_unless_an_address_is_given(esl, pip_driver):
    with pytest.raises(EslError, match="Check the cable"):
        open_source("camera")
    esl("doctor")
    assert pip_driver.calls == 0
    pip_driver.plug("prophesee_evk3_hd")
    assert "77 (Prophesee EVK3 HD) with neuromorphic" in esl("doctor").output
    with pytest.raises(EslError, match="EVK3 is plugged in"):
        open_source("camera", serial="5")
    with open_source("camera") as source:
        until_gone(source)
        pip_driver.cameras.clear()
        assert [len(source.read().events) for _ in range(3)] == [0, 0, 0] and not source.connected
    assert pip_driver.sent == []
    pip_driver.cameras.append(fake_usb.Camera("lucid_triton"))
    with open_source("camera", serial="192.0.2.7") as source:
        until_gone(source)
        source.read()
    assert pip_driver.sent == ["192.0.2.7"] * 2


def test_without_sysfs_each_usb_model_is_tried_alone(pip_driver, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    pip_driver.cameras.append(fake_usb.Camera("inivation_dvxplorer"))
    with open_source("camera") as source:
        assert source.width == 640 and pip_driver.sent == []


@linux
@pytest.mark.parametrize("device", [("04b4:00f1", "00"), ("04b4:00f4", "00")])
def test_an_evk1_is_named_with_what_works(pip_driver, usb_root, device):
    fake_usb.plug_in(usb_root, *device)
    with pytest.raises(EslError, match=r"EVK1.*OpenEB 3\.1\.2") as raised:
        open_source("camera")
    assert "cable" not in str(raised.value) and pip_driver.calls == 0


def test_an_old_pip_driver_is_refused(pip_driver, monkeypatch):
    monkeypatch.setattr(neuromorphic, "version", lambda: "0.16.4")
    with pytest.raises(EslError, match=r"0\.16\.4 is too old.*>=0\.18\.2"):
        open_source("camera")


@pytest.mark.parametrize("model", ["prophesee_evk4", "prophesee_evk3_hd"])
def test_the_pip_driver_gets_biases_and_a_region(pip_driver, tmp_path, model):
    device = pip_driver.plug(model)
    open_source("camera").close()
    assert device.configuration == getattr(pip_driver.library, model).Configuration()
    open_source("camera", biases=bias_file(tmp_path, "50 % bias_fo"), roi=(100, 50, 200, 30)).close()
    configuration = device.configuration
    assert getattr(configuration.biases, "fo" if model == "prophesee_evk4" else "fo_p") == 50
    assert configuration.rate_limiter is None
    mask = pip_driver.library.RowColumnMask(1280, 720, set=False)
    for bits, words in ((mask.x_unpacked, configuration.x_mask), (mask.y_unpacked, configuration.y_mask)):
        bits[:] = np.unpackbits(np.array(words, "<u8").view(np.uint8), count=len(bits), bitorder="little")
    y, x = np.nonzero(mask.pixels())  # the library's own picture of the pixels that fire
    assert (x.min(), x.max(), y.min(), y.max()) == (100, 299, 50, 79)
    with pytest.raises(EslError, match="bias_fo is 1477"):
        open_source("camera", biases=bias_file(tmp_path, "1477 % bias_fo"))
    assert not device.is_open


def test_the_evk3_hd_takes_its_drivers_own_names_too(pip_driver, tmp_path):
    device = pip_driver.plug("prophesee_evk3_hd")
    open_source("camera", biases=bias_file(tmp_path, "60 % bias_fo_p\n3 % bias_fo_n")).close()
    assert (device.configuration.biases.fo_p, device.configuration.biases.fo_n) == (60, 3)


def test_an_evk4_masks_hot_pixels_itself(pip_driver, tmp_path):
    device = pip_driver.plug("prophesee_evk4")
    (tmp_path / "hot.txt").write_text("1026 55")
    open_source("camera", mask=tmp_path / "hot.txt").close()
    y, x = divmod(device.configuration.pixel_mask[0] - 1, 1280)  # as the driver fills the sensor's register
    assert (x, 719 - y) == (1026, 55)


def test_the_pip_drivers_words_losses_and_unplugging(pip_driver):
    chunk = simulated()[0].chunk
    words = as_words([chunk], sizes=(1 << 20,))
    device = pip_driver.plug("prophesee_evk4", [None, *words, b"\0\0"])
    with open_source("camera", trigger=True) as source:
        assert len(source.read().events) == 0
        found = source.read()
        np.testing.assert_array_equal(found.events.t_us, chunk.events.t_us)
        np.testing.assert_equal(vars(found.triggers), vars(chunk.triggers))
        device.overflow = True
        for message in ("lost events", "is gone"):
            with pytest.warns(EslWarning, match=message):
                source.read()
        assert source.restarts == 1 and not source.connected


@pytest.mark.parametrize("trigger", [False, True])
def test_the_pip_drivers_decoded_packets(pip_driver, trigger):
    packet = SimpleNamespace(
        polarity_events=np.array(
            [(2**33, 3, 4, True)], [("t", "<u8"), ("x", "<u2"), ("y", "<u2"), ("on", "?")]
        ),
        trigger_events=np.array([(2**33, 1, False)], [("t", "<u8"), ("id", "u1"), ("rising", "?")]),
        polarity_events_overflow_indices=None,
    )
    pip_driver.plug("inivation_dvxplorer", [packet])
    with open_source("camera", trigger=trigger) as source:
        chunk = source.read()
    assert source.encoding is None
    assert [array.tolist() for array in vars(chunk.events).values()] == [[2**33], [3], [4], [True]]
    assert chunk.triggers.t_us.tolist() == [2**33] * trigger

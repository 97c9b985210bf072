import sys

import fake_hal
import pytest
from fake_usb import plug_in

from esl_jax.device import doctor
from esl_jax.device.sources import metavision


@pytest.fixture
def bare(monkeypatch):
    """A machine with no extras and no USB, so that no real hardware is looked for."""
    for name in ("metavision_sdk_base", "neuromorphic_drivers", "pygame", "viser"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(doctor, "usb", lambda: iter(()))


def test_each_absence_has_a_remedy(esl, bare):
    output = esl("doctor").output
    assert output.startswith("ok      JAX")
    for remedy in ("build OpenEB", "esl-jax[camera]", "esl-jax[display]", "esl-jax[view]", "--source sim"):
        assert remedy in output


@pytest.mark.skipif(sys.platform != "linux", reason="sysfs is Linux's")
def test_faults_fail_and_do_not_end_the_examination(esl, pip_driver, monkeypatch):
    def garbling():
        raise metavision.IncompatibleSdkError("garbles")

    pip_driver.plug("prophesee_evk4").is_open = True  # by another program
    monkeypatch.setattr(metavision, "load_sdk", garbling)
    monkeypatch.setattr(doctor, "list_displays", lambda: 1 / 0)
    output = esl("doctor", status=1).output
    for line in ("fault   Metavision SDK", "fault   cameras: One is plugged in", "fault   displays"):
        assert line in output


def test_two_cameras_of_one_model_are_listed_and_released(pip_driver):
    cameras = [pip_driver.plug("prophesee_evk4", serial=serial) for serial in ("1", "2")]
    (finding,) = doctor._cameras()
    assert finding.detail == "1 (Prophesee EVK4) with neuromorphic, 2 (Prophesee EVK4) with neuromorphic"
    assert not any(camera.is_open for camera in cameras)


@pytest.mark.parametrize("version", [(4, 6), (5, 0), (5, 1)])
def test_every_supported_sdk_is_found_sound(monkeypatch, version):
    monkeypatch.setattr(metavision, "load_sdk", lambda: fake_hal.sdk([], version))
    assert [finding.state for finding in doctor._sdk()] == ["ok", "ok"]


@pytest.mark.skipif(sys.platform != "linux", reason="udev is Linux's")
def test_rules_access_speed_and_what_is_no_camera(tmp_path):
    for product in ("04b4:6570", "04b4:0008", "03fd:0008", "1fc9:0090"):  # a hub, and tools of those vendors
        plug_in(tmp_path, product, speed=12, readable=False)
    assert [finding.state for finding in doctor.usb(tmp_path)] == ["absent"]
    (tmp_path / "etc/udev/rules.d").mkdir(parents=True)
    (tmp_path / "etc/udev/rules.d/88.rules").write_text('ATTR{idVendor}=="04b4", MODE="666"')
    plug_in(tmp_path, "31f7:0002", readable=False)
    plug_in(tmp_path, "04b4:00f5", speed=480)
    plug_in(tmp_path, "04b4:00f4", subclass="00")
    plug_in(tmp_path, "04b4:00f4")
    findings = list(doctor.usb(tmp_path))
    assert [finding.state for finding in findings] == ["ok", "fault", "fault", "fault", "ok"]
    for finding, words in zip(findings[1:], ('=="0002", MODE', "USB 3", "EVK1", "EVK3"), strict=True):
        assert words in finding.detail

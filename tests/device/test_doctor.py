import sys
from types import SimpleNamespace

import pytest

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


def test_faults_fail_and_do_not_end_the_examination(esl, bare, monkeypatch):
    def garbling():
        raise metavision.IncompatibleSdkError("garbles")

    name = SimpleNamespace(value="EVK4")
    found = [SimpleNamespace(name=name, serial="7", error=None), SimpleNamespace(name=name, error="busy")]
    monkeypatch.setitem(sys.modules, "neuromorphic_drivers", SimpleNamespace(list_devices=lambda: found))
    monkeypatch.setattr(metavision, "load_sdk", garbling)
    monkeypatch.setattr(doctor, "list_displays", lambda: 1 / 0)
    output = esl("doctor", status=1).output
    for line in (
        "fault   Metavision SDK",
        "fault   cameras: EVK4: busy",
        "ok      cameras: 7",
        "fault   displays",
    ):
        assert line in output


@pytest.mark.skipif(sys.platform != "linux", reason="udev is Linux's")
def test_rules_access_and_speed(tmp_path):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def states():
        return [finding.state for finding in doctor.usb(tmp_path)]

    for name, text in {"idVendor": "04b4", "busnum": "2", "devnum": "5", "speed": "480"}.items():
        write(f"sys/bus/usb/devices/2-1/{name}", f"{text}\n")
    assert states() == ["absent", "fault"]
    write("etc/udev/rules.d/88.rules", 'SUBSYSTEM=="usb", ATTR{idVendor}=="04b4", MODE="666"')
    write("dev/bus/usb/002/005", "")
    assert states() == ["ok", "fault"] and "USB 3" in list(doctor.usb(tmp_path))[1].detail
    write("sys/bus/usb/devices/2-1/speed", "5000")
    assert states() == ["ok", "ok"]

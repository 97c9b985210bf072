"""Cameras that are stand-ins. No test looks for real hardware."""

import sys

import fake_hal
import fake_usb
import pytest

from esl_jax.device import doctor
from esl_jax.device.sources import camera, metavision, usb


@pytest.fixture
def usb_root(monkeypatch, tmp_path):
    """An empty USB, on which a camera that is gone is looked for at once."""
    monkeypatch.setattr(usb, "ROOT", tmp_path / "machine")
    monkeypatch.setattr(camera, "_RETRY_S", 0.0)
    return usb.ROOT


@pytest.fixture
def plug(monkeypatch, usb_root):
    """The list of the Metavision SDK's devices, on a machine with no other driver."""
    devices = []
    monkeypatch.setattr(metavision, "load_sdk", lambda: fake_hal.sdk(devices))
    monkeypatch.setitem(sys.modules, "neuromorphic_drivers", None)
    return devices


@pytest.fixture
def pip_driver(monkeypatch, usb_root):
    """The real library's classes with stand-in cameras, on a machine with no other driver."""
    library = pytest.importorskip("neuromorphic_drivers")
    driver = fake_usb.Driver(library)

    def plug(model, packets=(), serial="77"):
        fake_usb.plug_in(usb_root, fake_usb.MODELS[model][0])
        driver.cameras.append(fake_usb.Camera(model, packets, serial))
        return driver.cameras[-1]

    driver.plug = plug
    for name in ("open", "list_devices"):
        monkeypatch.setattr(library, name, getattr(driver, name))
    for name in ("metavision_sdk_base", "pygame", "viser"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(doctor, "_jax", lambda: iter(()))
    return driver

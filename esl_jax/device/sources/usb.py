"""The event cameras on Linux's USB, read from sysfs, so that no driver has to search for them."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path("/")
_PROPHESEE = ("prophesee_evk4", "prophesee_evk3_hd")
_EVK1 = "Prophesee EVK1"
# By vendor and product: a name, and the models of `neuromorphic-drivers` that use this pair.
_PRODUCTS: dict[str, tuple[str, tuple[str, ...]]] = {
    "04b4:00bc": (_EVK1, ()),
    "04b4:00f1": (_EVK1, ()),
    "04b4:00f4": ("Prophesee EVK3", _PROPHESEE),
    "04b4:00f5": ("Prophesee EVK4 or EVK3", _PROPHESEE),
    "03fd:5832": ("Prophesee EVK2", ()),
    "1fc9:5838": ("Prophesee camera", ()),
    "31f7:0002": ("SilkyEvCam VGA", ("centuryarks_vga",)),
    "31f7:0003": ("SilkyEvCam HD", ("prophesee_evk4",)),
    "31f7:0004": ("SilkyEvCam HD", ("prophesee_evk4",)),
    "1409:8e00": ("IDS uEye EVS", ("prophesee_evk4",)),
    "152a:8419": ("iniVation DVXplorer", ("inivation_dvxplorer",)),
    "152a:841a": ("iniVation DAVIS346", ("inivation_davis346",)),
}
_NEWER_PROTOCOL = "19"  # the interface subclass that tells an EVK3 from an EVK1 with the same product number
VENDORS = sorted({product[:4] for product in _PRODUCTS})


class UsbCamera(NamedTuple):
    name: str
    product: str  # "vendor:product", as lsusb shows it
    models: tuple[str, ...]
    node: Path
    speed_mbit: str

    @property
    def obstacle(self) -> str | None:
        """Why no driver can open it, with the remedy."""
        if self.name == _EVK1:
            return (
                f"The USB device {self.product} looks like a {_EVK1}, which no current driver opens. Record "
                "with OpenEB 3.1.2, the last that does, and give the RAW file to `esl depth` or --source."
            )
        if not os.access(self.node, os.R_OK | os.W_OK):
            vendor, product = self.product.split(":")
            rule = (
                f'SUBSYSTEM=="usb", ATTR{{idVendor}}=="{vendor}", ATTR{{idProduct}}=="{product}", MODE="0666"'
            )
            return (
                f"The {self.name} is plugged in, but you may not open {self.node}. As root, add this line to "
                f"/etc/udev/rules.d/65-esl.rules, and plug the camera in again: {rule}"
            )
        return None


def find_cameras(root: Path | None = None) -> list[UsbCamera]:
    root, found = root or ROOT, []
    for device in sorted(root.glob("sys/bus/usb/devices/*")):
        product = f"{read_text(device / 'idVendor')}:{read_text(device / 'idProduct')}"
        if product not in _PRODUCTS:
            continue
        name, models = _PRODUCTS[product]
        subclasses = [read_text(path) for path in device.glob("*/bInterfaceSubClass")]
        if product == "04b4:00f4" and subclasses and _NEWER_PROTOCOL not in subclasses:
            name, models = _EVK1, ()
        bus, number = (read_text(device / key).zfill(3) for key in ("busnum", "devnum"))
        node = root / "dev/bus/usb" / bus / number
        found.append(UsbCamera(name, product, models, node, read_text(device / "speed")))
    return found


def possible_models() -> list[str]:
    """The USB models of `neuromorphic-drivers` that may be plugged in. Without sysfs, that is all of them."""
    if sys.platform == "linux":
        models = [model for camera in find_cameras() for model in camera.models]
    else:
        models = [model for _, models in _PRODUCTS.values() for model in models]
    return list(dict.fromkeys(models))


def read_text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""

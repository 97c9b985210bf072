"""Checks of what a scanner needs from its machine, each with a remedy."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from esl_jax.device.outputs.display import list_displays
from esl_jax.device.sources import metavision, neuromorphic
from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

_VENDORS = ("04b4", "03fd", "1fc9", "31f7", "1409", "152a")  # on the USB of the supported cameras
_RULE_FOLDERS = ("etc/udev/rules.d", "run/udev/rules.d", "usr/lib/udev/rules.d", "lib/udev/rules.d")
_INSTALL_RULES = (
    "Copy OpenEB's hal_psee_plugins/resources/rules/*.rules to /etc/udev/rules.d, or run "
    "neuromorphic-drivers-install-udev-rules as root. Then plug the camera in again."
)


class Finding(NamedTuple):
    """What is "absent" only rules out some uses; a "fault" is present and broken."""

    topic: str
    state: Literal["ok", "absent", "fault"]
    detail: str  # ends with the remedy


def examine() -> Iterator[Finding]:
    checks: dict[str, Callable[[], Iterator[Finding]]] = {
        "JAX": _jax,
        "Metavision SDK": _sdk,
        "neuromorphic-drivers": _pip_driver,
        "udev rules": usb,
        "cameras": _cameras,
        "displays": _displays,
        "viewer": _viewer,
    }
    for topic, check in checks.items():
        try:
            yield from check()
        except EslError as error:
            yield Finding(topic, "absent", str(error))
        except Exception as error:  # a broken install can raise anything, and the other checks still help
            yield Finding(topic, "fault", f"{type(error).__name__}: {error}. Reinstall it for this Python.")


def _jax() -> Iterator[Finding]:
    import jax

    try:
        jax.jit(lambda x: x + 1)(np.ones(2, np.float32)).block_until_ready()
    except Exception as error:
        yield Finding(
            "JAX", "fault", f"{error}. Set JAX_PLATFORMS=cpu, or install the jaxlib for this machine."
        )
        return
    yield Finding("JAX", "ok", f"{jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores")


def _sdk() -> Iterator[Finding]:
    try:
        hal, _ = metavision.load_sdk()
    except metavision.IncompatibleSdkError as error:
        yield Finding("Metavision SDK", "fault", str(error))
        return
    yield Finding("Metavision SDK", "ok", f"{hal.__file__}, which works with NumPy {np.__version__}")
    # Only a plugin can decode RAW, so this tries the path that a camera's events take.
    x = np.arange(100, dtype=np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "check.raw"
        with RawWriter(path, 640, 480) as writer:
            writer.write(Chunk(Events(1000 + x.astype(np.int64), x, x, x % 2 == 0)))
        try:
            events = Events.concatenate([chunk.events for chunk in metavision.read_raw_file(path)[0]])
        except EslError:
            events = Events.empty()
    if np.array_equal(events.x, x):
        yield Finding("HAL plugins", "ok", "a test file is decoded correctly")
    else:
        remedy = "Set MV_HAL_PLUGIN_PATH to the SDK's lib/metavision/hal/plugins, as its setup_env.sh does."
        yield Finding("HAL plugins", "fault", f"None decodes a test file. {remedy}")


def _pip_driver() -> Iterator[Finding]:
    neuromorphic.load_driver()
    yield Finding("neuromorphic-drivers", "ok", "installed")


def usb(root: Path = Path("/")) -> Iterator[Finding]:
    if sys.platform != "linux":
        return
    rules = [path for folder in _RULE_FOLDERS for path in (root / folder).glob("*.rules")]
    names = {
        path.name
        for path in rules
        if any("MODE" in line and f'"{v}"' in line for line in _text(path).splitlines() for v in _VENDORS)
    }
    if names:
        yield Finding("udev rules", "ok", ", ".join(sorted(names)))
    else:
        yield Finding("udev rules", "absent", f"Only root can open a camera. {_INSTALL_RULES}")
    for device in sorted(root.glob("sys/bus/usb/devices/*")):
        is_hub = _text(device / "bDeviceClass") == "09"
        if _text(device / "idVendor") not in _VENDORS or is_hub:
            continue
        name = _text(device / "product") or device.name
        node = root / "dev/bus/usb" / _text(device / "busnum").zfill(3) / _text(device / "devnum").zfill(3)
        if not os.access(node, os.R_OK | os.W_OK):
            yield Finding(
                "USB", "fault", f"{name} is plugged in, but {node} cannot be opened. {_INSTALL_RULES}"
            )
        elif (speed := _text(device / "speed")) in ("1.5", "12", "480"):
            yield Finding("USB", "fault", f"{name} runs at {speed} Mbit/s. Use a USB 3 port and cable.")
        else:
            yield Finding("USB", "ok", f"{name} at {speed} Mbit/s")


def _cameras() -> Iterator[Finding]:
    found: list[str] = []
    with contextlib.suppress(EslError, RuntimeError):
        found += [f"{serial} (metavision)" for serial in metavision.load_sdk()[0].DeviceDiscovery.list()]
    with contextlib.suppress(EslError, RuntimeError):
        for device in neuromorphic.load_driver().list_devices():
            if device.error:
                remedy = "Close other programs that use it, and check the udev rules."
                yield Finding("cameras", "fault", f"{device.name.value}: {device.error}. {remedy}")
            else:
                found.append(f"{device.serial} ({device.name.value}, neuromorphic)")
    if found:
        yield Finding("cameras", "ok", ", ".join(found))
    else:
        remedy = "Plug one into a USB 3 port and close other programs that use it, or try --source sim."
        yield Finding("cameras", "absent", f"None is found. {remedy}")


def _displays() -> Iterator[Finding]:
    sizes = list_displays()
    yield Finding("displays", "ok", ", ".join(f"{i}: {w}x{h}" for i, (w, h) in enumerate(sizes)))


def _viewer() -> Iterator[Finding]:
    yield Finding("viewer", "ok", f"viser {require('viser', 'view', 'The viewer').__version__}")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""

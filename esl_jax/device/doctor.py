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
from esl_jax.device.sources import usb as usb_devices
from esl_jax.device.sources.usb import VENDORS, find_cameras, read_text
from esl_jax.errors import EslError, require
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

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
    try:
        import jax
    except ModuleNotFoundError:
        yield Finding("JAX", "absent", "Only native solvers run here, as on a board. See device/README.md.")
        return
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
    # Only a plugin can decode RAW, so this tries both paths that a camera's events can take.
    x = np.arange(100, dtype=np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "check.raw"
        with RawWriter(path, 640, 480) as writer:
            writer.write(Chunk(Events(1000 + x.astype(np.int64), x, x, x % 2 == 0)))
        try:
            readings = [list(metavision.read_raw_file(path, words)[0]) for words in (False, True)]
        except EslError:
            readings = [[]]
    if all(np.array_equal(Events.concatenate([c.events for c in chunks]).x, x) for chunks in readings):
        yield Finding("HAL plugins", "ok", "a test file is decoded correctly")
    else:
        remedy = "Set MV_HAL_PLUGIN_PATH to the SDK's lib/metavision/hal/plugins, as its setup_env.sh does."
        yield Finding("HAL plugins", "fault", f"None decodes a test file. {remedy}")


def _pip_driver() -> Iterator[Finding]:
    try:
        neuromorphic.load_driver()
    except neuromorphic.OutdatedDriverError as error:
        yield Finding("neuromorphic-drivers", "fault", str(error))
        return
    yield Finding("neuromorphic-drivers", "ok", neuromorphic.version())


def usb(root: Path | None = None) -> Iterator[Finding]:
    if sys.platform != "linux":
        return
    root = root or usb_devices.ROOT
    rules = [path for folder in _RULE_FOLDERS for path in (root / folder).glob("*.rules")]
    names = {
        path.name
        for path in rules
        if any("MODE" in line and f'"{v}"' in line for line in read_text(path).splitlines() for v in VENDORS)
    }
    if names:
        yield Finding("udev rules", "ok", ", ".join(sorted(names)))
    else:
        yield Finding("udev rules", "absent", f"Only root can open a camera. {_INSTALL_RULES}")
    for camera in find_cameras(root):
        name, speed = camera.name, camera.speed_mbit
        if camera.obstacle:
            yield Finding("USB", "fault", camera.obstacle)
        elif speed in ("1.5", "12", "480"):
            yield Finding("USB", "fault", f"The {name} runs at {speed} Mbit/s. Use a USB 3 port and cable.")
        else:
            yield Finding("USB", "ok", f"{name} at {speed} Mbit/s")


def _cameras() -> Iterator[Finding]:
    found: list[str] = []
    faults: list[str] = []
    with contextlib.suppress(EslError, RuntimeError):
        found += [f"{name} with metavision" for name in metavision.list_cameras()]
    with contextlib.suppress(EslError, RuntimeError):
        opened, faults = neuromorphic.list_cameras()
        found += [f"{name} with neuromorphic" for name in opened]
    if found:
        yield Finding("cameras", "ok", ", ".join(found))
    elif faults:
        remedy = "Close other programs that use it, and check the udev rules."
        yield Finding(
            "cameras", "fault", f"One is plugged in, but does not open: {'; '.join(faults)}. {remedy}"
        )
    else:
        remedy = "Plug one into a USB 3 port and close other programs that use it, or try --source sim."
        yield Finding("cameras", "absent", f"None is found. {remedy}")


def _displays() -> Iterator[Finding]:
    sizes = list_displays()
    yield Finding("displays", "ok", ", ".join(f"{i}: {w}x{h}" for i, (w, h) in enumerate(sizes)))


def _viewer() -> Iterator[Finding]:
    yield Finding("viewer", "ok", f"viser {require('viser', 'view', 'The viewer').__version__}")

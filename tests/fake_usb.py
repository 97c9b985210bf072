"""Stand-ins for a machine's USB, and for the cameras of `neuromorphic-drivers`, written from its source."""

import dataclasses

# By model: its USB numbers, and the limits that the camera reports for each bias.
MODELS = {
    "prophesee_evk4": ("04b4:00f5", (-35, 55)),
    "prophesee_evk3_hd": ("04b4:00f4", (0, 255)),
    "centuryarks_vga": ("31f7:0002", (0, 1800)),
    "inivation_dvxplorer": ("152a:8419", (0, 255)),
}


def plug_in(root, product, subclass="19", speed=5000, readable=True):
    """Write what Linux shows of a USB device under `root`."""
    number = len(list(root.glob("sys/bus/usb/devices/*"))) + 1
    device = root / f"sys/bus/usb/devices/2-{number}"
    vendor, product = product.split(":")
    files = {"idVendor": vendor, "idProduct": product, "busnum": 2, "devnum": number, "speed": speed}
    files = {device / name: text for name, text in files.items()}
    files[device / f"2-{number}:1.0/bInterfaceSubClass"] = subclass
    if readable:
        files[root / f"dev/bus/usb/002/{number:03}"] = ""
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")


class Driver:
    """Takes the place of the library's `open` and `list_devices`, and notes what would reach the network."""

    def __init__(self, library):
        self.library, self.cameras, self.sent, self.calls = library, [], [], 0

    def list_devices(self):
        self.sent.append("broadcast")
        return []

    def open(
        self,
        configuration=None,
        iterator_timeout=None,
        raw=False,
        serial=None,
        address=None,
        ring_configuration=None,
        iterator_maximum_raw_packets=64,
    ):
        self.calls += 1
        if configuration is None or configuration.type() == "lucid_triton":
            self.sent.append("broadcast" if serial or not address else address)
        for camera in self.cameras:
            wanted = configuration is None or configuration.type() == camera.model
            if wanted and not camera.is_open and serial in (None, camera.serial()):
                camera.library, camera.raw, camera.is_open = self.library, raw, True
                camera.configuration = configuration
                return camera
        raise RuntimeError("no device found")


class Camera:
    """It gives its packets, and then fails as an unplugged one does. None is a moment without data."""

    def __init__(self, model, packets=(), serial="77"):
        self.model, self.packets, self._serial = model, iter(packets), serial
        self.is_open, self.overflow = False, False

    def name(self):
        return self.library.Name[self.model.upper()]

    def serial(self):
        return self._serial

    def properties(self):
        return getattr(self.library, self.model).Properties()

    def biases_bounds(self):
        model = getattr(self.library, self.model)
        bounds = model.Bounds(*MODELS[self.model][1])
        return model.BiasesBounds(**{field.name: bounds for field in dataclasses.fields(model.BiasesBounds)})

    def update_configuration(self, configuration):
        assert configuration.type() == self.model and configuration.serialize()
        self.configuration = configuration

    def clear_backlog(self, until):
        assert self.is_open

    def close(self):
        self.is_open = False

    def __next__(self):
        try:
            packet = next(self.packets)
        except StopIteration:
            raise RuntimeError("Usb(TransferNoDevice)") from None
        status, overflows, self.overflow = self.library.status, [0] * self.overflow, False
        if packet is None:
            return status.RawStatus(0.0, None), None
        assert isinstance(packet, bytes) == self.raw
        return status.RawStatus(0.0, status.RawRingStatus(0.0, 1, 1, False, overflows, 0)), packet

"""A stand-in for the Metavision HAL, after OpenEB's behaviour. A test checks its names against the SDK."""

import enum
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

EVENT_CD = np.dtype({"names": list("xypt"), "formats": ["<u2", "<u2", "<i2", "<i8"], "offsets": [0, 2, 4, 8]})
# A Gen3.1's: the value after power-up, and the recommended range. Each allows 0 to 1800.
GEN31_BIASES = {
    "bias_diff": (299, (200, 400)),
    "bias_diff_off": (221, (0, 1800)),
    "bias_diff_on": (384, (0, 1800)),
    "bias_fo": (1477, (1250, 1800)),
    "bias_hpf": (1499, (900, 1800)),
    "bias_pr": (1250, (975, 1800)),
    "bias_refr": (1500, (1300, 1800)),
}
_UNBUFFERED_BYTES, _FILE_BUFFER_BYTES = 1024, 8191  # of a C++ file stream


class DeviceConfig:
    _bypass = False

    def enable_biases_range_check_bypass(self, enabled):
        self._bypass = enabled


class LL_Bias_Info:
    def __init__(self, recommended, bypass):
        self._recommended, self._bypass = recommended, bypass

    def get_bias_range(self):
        return self.get_bias_allowed_range() if self._bypass else self._recommended

    def get_bias_allowed_range(self):
        return 0, 1800

    def get_bias_recommended_range(self):
        return self._recommended

    def is_modifiable(self):
        return True


class I_LL_Biases:
    """Unless its checks are bypassed, it keeps to the recommended ranges, and some biases bound others."""

    _bypass = False

    def __init__(self):
        self._values = {name: value for name, (value, _) in GEN31_BIASES.items()}

    def get_all_biases(self):
        return dict(self._values)

    def get_bias_info(self, bias_name):
        return LL_Bias_Info(GEN31_BIASES[bias_name][1], self._bypass)

    def set(self, bias_name, bias_value):
        if not self._bypass:
            low, high = GEN31_BIASES[bias_name][1]
            if not low <= bias_value <= high:
                raise RuntimeError(f"Invalid value {bias_value} for bias {bias_name}")
            diff, fo = self._values["bias_diff"], self._values["bias_fo"]
            if {
                "bias_diff_on": bias_value < diff + (95 if fo < 1350 else 75),
                "bias_diff_off": bias_value > diff - (85 if fo < 1350 else 65),
                "bias_refr": fo < 1400 and bias_value < 1350,
            }.get(bias_name):
                return False
        self._values[bias_name] = bias_value
        return True


class I_ErcModule:
    _on = True

    def enable(self, b):
        self._on = b
        return True


class I_ROI:
    Mode = enum.Enum("Mode", "ROI RONI")
    Window = NamedTuple("Window", [(name, int) for name in ("x", "y", "width", "height")])
    _mode = _window = _active = None

    def set_mode(self, mode):
        self._mode = mode
        return True

    def set_window(self, roi):
        self._window = roi
        return True

    def enable(self, enable):
        self._active = enable and (self._mode, self._window)
        return True


class I_DigitalEventMask:
    def __init__(self, slots):
        self._slots, self._pixels = slots, []

    def get_pixel_masks(self):
        def set_mask(x, y, enabled):
            assert type(x) is type(y) is int
            self._pixels += [(x, y)] * enabled
            return True

        return [SimpleNamespace(set_mask=set_mask)] * self._slots


class I_TriggerIn:
    Channel = enum.Enum("Channel", "MAIN AUX LOOPBACK")
    _enabled, _broken = None, False

    def enable(self, channel):
        self._enabled = None if self._broken else channel
        return True

    def is_enabled(self, channel):
        return self._enabled == channel


class I_EventsStream:
    """Gives its buffers, and then fails as an unplugged camera does. None is a moment without data.

    As in the SDK, a buffer's bytes reach Python only through the log, which holds small writes back.
    """

    def __init__(self, buffers, encoding, is_file=False):
        self._buffers, self._encoding, self._is_file = iter(buffers), encoding, is_file
        self._next, self._running, self._log, self._unwritten = None, False, None, b""
        self._stopped = False

    def start(self):
        self._running = True

    def stop(self):
        self._running, self._stopped = False, True
        self.stop_log_raw_data()

    def poll_buffer(self):
        assert self._running
        if self._next is None:
            try:
                self._next = next(self._buffers)
            except StopIteration:
                if self._is_file:
                    return -1
                raise RuntimeError("LIBUSB_ERROR_NO_DEVICE") from None
        return int(self._next is not None)

    def get_latest_raw_data(self):
        buffer, self._next = self._next, None
        if self._log is not None:
            self._unwritten += buffer
            if len(buffer) >= _UNBUFFERED_BYTES or len(self._unwritten) >= _FILE_BUFFER_BYTES:
                self._flush()
        return SimpleNamespace(_content=buffer)

    def log_raw_data(self, f):
        self._log = Path(f).open("wb", buffering=0)  # noqa: SIM115
        self._unwritten = (
            f"% date 2026-01-01 00:00:00\n% format {self._encoding};height=240;width=320\n% end\n".encode()
        )
        return True

    def stop_log_raw_data(self):
        if self._log is not None:
            self._flush()
            self._log.close()
            self._log = None

    def _flush(self):
        self._log.write(self._unwritten)
        self._unwritten = b""


class Device:
    """Its buffers are bytes. In EVT4, which only the SDK decodes, each is the chunk that it decodes to."""

    def __init__(self, buffers=(), serial="0042", encoding="EVT3", mask_slots=0):
        self._serial, self._stream, self._callback = serial, I_EventsStream(buffers, encoding), None
        self._biases, self._roi, self._trigger = I_LL_Biases(), I_ROI(), I_TriggerIn()
        self._filters = [I_ErcModule() for _ in range(3)]
        self._mask = I_DigitalEventMask(mask_slots) if mask_slots else None
        self._decoded = lambda chunk: chunk

    def get_i_hw_identification(self):
        info = SimpleNamespace(name="Gen3.1")
        return SimpleNamespace(get_serial=lambda: self._serial, get_sensor_info=lambda: info)

    def get_i_geometry(self):
        return SimpleNamespace(get_width=lambda: 320, get_height=lambda: 240)

    def get_i_events_stream(self):
        return self._stream

    def get_i_events_stream_decoder(self):
        return SimpleNamespace(decode=self._decode)

    def get_i_event_cd_decoder(self):
        return SimpleNamespace(add_event_buffer_native_callback=lambda f: setattr(self, "_callback", f))

    def get_i_event_ext_trigger_decoder(self):
        return None

    def get_i_ll_biases(self):
        return self._biases

    def get_i_roi(self):
        return self._roi

    def get_i_digital_event_mask(self):
        return self._mask

    def get_i_trigger_in(self):
        return self._trigger

    def get_i_erc_module(self):
        return self._filters[0]

    def get_i_antiflicker_module(self):
        return self._filters[1]

    def get_i_event_trail_filter_module(self):
        return self._filters[2]

    def get_i_event_rate(self):
        return None

    def _decode(self, buffer):
        events = self._decoded(buffer._content).events
        batch = np.zeros(len(events), EVENT_CD)
        batch["x"], batch["y"], batch["p"], batch["t"] = events.x, events.y, events.on, events.t_us
        self._callback(0, batch)


def sdk(devices, version=(5, 1)):
    """What `load_sdk` returns. The first of `devices` is plugged in, until it has streamed and is stopped."""

    def plugged():
        while devices and devices[0]._stream._stopped:
            devices.pop(0)
        return devices[0] if devices else None

    def list_local():
        return [f"Prophesee:hal_plugin_prophesee:{device._serial}"] if (device := plugged()) else []

    def open_device(serial, config):
        assert serial == "" or serial.count(":") == 2, "a bare serial is looked for on the network too"
        device = plugged()
        if device is None or serial.rpartition(":")[2] not in ("", device._serial):
            return None
        device._biases._bypass = config._bypass
        return device

    def open_raw_file(raw_file, file_config):
        from esl_jax.formats.events.prophesee.evt2 import Evt2Decoder

        device = Device()
        device._stream = I_EventsStream([Path(raw_file).read_bytes().partition(b"% end\n")[2]], "EVT2", True)
        device._decoded = Evt2Decoder().decode
        return device

    def producer(callback, event_count, time_slice_us, buffers_pool_size):
        return SimpleNamespace(get_process_events_callback=lambda: callback, flush=lambda: None)

    fields = (
        "do_time_shifting",
        "n_events_to_read",
        "n_read_buffers",
        *["build_index"] * (version >= (5, 1)),
    )

    def file_config():
        config = type("RawFileConfig", (), {"__slots__": fields})()  # as in pybind11, it takes no other
        for field in fields:
            setattr(config, field, True)
        return config

    hal = SimpleNamespace(
        __file__="metavision_hal.so",
        DeviceDiscovery=SimpleNamespace(open=open_device, list_local=list_local, open_raw_file=open_raw_file),
        DeviceConfig=DeviceConfig,
        RawFileConfig=file_config,
        I_ROI=I_ROI,
        I_TriggerIn=I_TriggerIn,
    )
    return hal, SimpleNamespace(SharedCdEventsBufferProducer=producer)

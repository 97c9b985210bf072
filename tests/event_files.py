"""Event files for tests, written and decoded word by word with no code of the package."""

import struct

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from esl_jax.events import Chunk, Events, Triggers
from esl_jax.formats.events.recording import open_events


def some_events(count=300, seed=0, start_us=1000, span_us=30_000):
    """Rows (t, x, y, on) on a 640x480 sensor."""
    rng = np.random.default_rng(seed)
    t = start_us + np.sort(rng.integers(0, span_us, count))
    columns = [t, rng.integers(0, 640, count), rng.integers(0, 480, count), rng.integers(0, 2, count)]
    return [tuple(row) for row in np.column_stack(columns).tolist()]


def chunk_of(events, triggers=()):
    t, x, y, on = np.array(events, np.int64).reshape(-1, 4).T
    edge_t, rising, channel = np.array(triggers, np.int64).reshape(-1, 3).T
    return Chunk(
        Events(t, x.astype(np.uint16), y.astype(np.uint16), on > 0),
        Triggers(edge_t, rising > 0, channel.astype(np.uint8)),
    )


def rows_of(chunks):
    """The rows (t, x, y, on) and (t, rising, channel) of chunks, whose types are checked."""
    events, triggers = [], []
    for chunk in chunks:
        columns = [*vars(chunk.events).values(), *vars(chunk.triggers).values()]
        assert [c.dtype.name for c in columns] == [
            "int64",
            "uint16",
            "uint16",
            "bool",
            "int64",
            "bool",
            "uint8",
        ]
        events += zip(*(c.tolist() for c in columns[:4]), strict=True)
        triggers += zip(*(c.tolist() for c in columns[4:]), strict=True)
    return events, triggers


def read(path, **options):
    return rows_of(open_events(path, **options).chunks())


def decode_evt2(words, masks=None):
    events, triggers, high, wraps = [], [], None, 0
    for i, word in enumerate(words):
        kind = word >> 28
        if kind == 8:
            wraps += high is not None and high - (word & 0xFFFFFFF) >= 2**28 - 2**20
            high = word & 0xFFFFFFF
        elif high is not None:
            t = (wraps << 34) + (high << 6) + (word >> 22 & 63)
            if kind == 10:
                triggers.append((t, word & 1, word >> 8 & 31))
            elif kind < 2:
                bits = [0] if masks is None else [bit for bit in range(32) if masks[i] >> bit & 1]
                events += [(t, (word >> 11 & 2047) + bit, word & 2047, kind) for bit in bits]
    return events, triggers


def decode_evt3(words):
    events, triggers, high, low, wraps, y, base, base_on = [], [], None, 0, 0, None, None, 0
    for word in words:
        kind, value = word >> 12, word & 4095
        if kind == 8:
            wraps += high is not None and high - value >= 2048
            low, high = low if high == value else 0, value
        if high is None:
            continue
        t = (wraps << 24) + (high << 12) + low
        if kind in (0, 1):
            y = None if kind else value & 2047
        elif kind == 2 and y is not None:
            events.append((t, value & 2047, y, value >> 11))
        elif kind == 3:
            base, base_on = value & 2047, value >> 11
        elif kind in (4, 5) and base is not None:
            width = 12 if kind == 4 else 8
            events += [(t, base + i, y, base_on) for i in range(width) if value >> i & 1 and y is not None]
            base += width
        elif kind == 6:
            low = value
        elif kind == 10:
            triggers.append((t, value & 1, value >> 8))
    return events, triggers


def evt2_bytes(events, header="% format EVT2;height=480;width=640\n% end\n"):
    pairs = ((8 << 28 | t >> 6, on << 28 | (t & 63) << 22 | x << 11 | y) for t, x, y, on in events)
    return header.encode() + b"".join(struct.pack("<II", *pair) for pair in pairs)


def dat_bytes(events, header="% Data file containing CD events.\n% Version 2\n% Height 480\n% Width 640\n"):
    records = b"".join(struct.pack("<II", t % 2**32, on << 28 | y << 14 | x) for t, x, y, on in events)
    return header.encode() + (b"\x0c\x08" if header else b"") + records


def aedat4_bytes(packets, closed=True, codec=0, pack=bytes):
    """A packet is (0, rows of events) or (1, rows of (t, source)), the latter for triggers."""
    size = '<node name="info"><attr key="sizeX">640</attr><attr key="sizeY">480</attr></node>'
    text = (
        '<dv version="2.0"><node name="outInfo">'
        f'<node name="0"><attr key="typeIdentifier">EVTS</attr>{size}</node>'
        '<node name="1"><attr key="typeIdentifier">TRIG</attr></node></node></dv>'
    ).encode()
    body = b""
    for stream, rows in packets:
        if stream == 0:
            elements = b"".join(struct.pack("<qhhB3x", *row) for row in rows)
        else:  # offsets, then the tables that they lead to, each after its own list of fields
            table_at = [4 * len(rows) + 4 * (len(rows) % 2) + 24 * i + 8 for i in range(len(rows))]
            elements = b"".join(struct.pack("<I", at - 4 * i) for i, at in enumerate(table_at))
            elements += bytes(4 * (len(rows) % 2))
            elements += b"".join(struct.pack("<4HiB3xq", 8, 16, 8, 4, 8, source, t) for t, source in rows)
        root = struct.pack("<I4s3H2xiII", 16, [b"EVTS", b"TRIG"][stream], 6, 8, 4, 8, 4, len(rows))
        packet = pack(struct.pack("<I", len(root + elements)) + root + elements)
        body += struct.pack("<iI", stream, len(packet)) + packet
    length = 48 + len(text) + 1
    end = 18 + length + len(body) if closed else -1
    header = (
        struct.pack("<I4s6x5HiiqII", 24, b"IOHE", 10, 20, 4, 8, 16, 10, codec, end, 4, len(text))
        + text
        + b"\0"
    )
    return b"#!AER-DAT4.0\r\n" + struct.pack("<I", length) + header + body


DVS, ATIS = 1, 2


def es_bytes(events, kind, version=2):
    """Byte by byte from the specification, with resets and, for an ATIS, exposure measurements."""
    content, last_us = b"Event Stream" + struct.pack("<4B2H", version, 0, 0, kind, 640, 480), 0
    for index, (t_us, x, y, on) in enumerate(events):
        overflows, step = divmod(t_us - last_us, 127 if kind == DVS else 63)
        last_us, place = t_us, struct.pack("<HH", x, 479 - y)
        if kind == DVS:
            content += b"\xfe" * 5 * (index % 9 == 0) + b"\xff" * overflows + bytes([step << 1 | on]) + place
        else:
            content += b"\xff" * (overflows // 3) + bytes([0xFC | overflows % 3, step << 2 | 1]) + place
            content += bytes([on << 1]) + place
    return content


ARRAY, PACKET = "dvs_msgs/msg/EventArray", "event_camera_msgs/msg/EventPacket"
_DEFINITIONS = {
    "dvs_msgs/msg/Event": "uint16 x\nuint16 y\nbuiltin_interfaces/Time ts\nbool polarity",
    ARRAY: "std_msgs/Header header\nuint32 height\nuint32 width\ndvs_msgs/Event[] events",
    PACKET: "std_msgs/Header header\nuint32 height\nuint32 width\nuint64 seq\nuint64 time_base\n"
    "string encoding\nbool is_bigendian\nuint8[] events",
}


def write_bag(path, storage, messages, compression=None, frame="cam", numbers=None):
    """Serialised by rosbags. A message is (topic, rows of events) or (topic, encoding, bytes, base in ns)."""
    store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_HUMBLE)
    for name, text in _DEFINITIONS.items():
        store.register(get_types_from_msg(text, name))
    stamp, event = store.types["builtin_interfaces/msg/Time"], store.types["dvs_msgs/msg/Event"]
    header = store.types["std_msgs/msg/Header"](*[0] * (storage == "ros1"), stamp(1, 2), frame)
    if storage == "ros1":
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 1000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    serialise, connections = store.serialize_ros1 if storage == "ros1" else store.serialize_cdr, {}
    with writer:
        for number, (topic, *content) in enumerate(messages):
            header.seq = seq = numbers[number] if numbers else sum(m[0] == topic for m in messages[:number])
            if len(content) == 1:
                events = [
                    event(x, y, stamp(t // 10**6, t % 10**6 * 1000), bool(p)) for t, x, y, p in content[0]
                ]
                kind, fields = ARRAY, [events]
            else:
                encoding, payload, base_ns = content
                kind, fields = PACKET, [seq, base_ns, encoding, False, np.frombuffer(payload, np.uint8)]
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(
                connections[topic], number, serialise(store.types[kind](header, 480, 640, *fields), kind)
            )
    return path

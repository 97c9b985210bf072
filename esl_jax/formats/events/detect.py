"""Tells the event formats apart by their first bytes."""

import re
from pathlib import Path

from esl_jax.errors import EslError
from esl_jax.formats.events import aedat4, event_stream
from esl_jax.formats.events.contents import Contents, Hints
from esl_jax.formats.events.prophesee.dat import is_bare_dat, is_dat, open_dat
from esl_jax.formats.events.prophesee.raw import is_raw, open_raw
from esl_jax.formats.events.prophesee.raw_header import read_header
from esl_jax.formats.events.ros.bag_salvage import MCAP_MAGIC, ROS1_MAGIC
from esl_jax.formats.events.ros.bags import open_bag
from esl_jax.formats.events.tables import hdf5
from esl_jax.formats.events.tables.event_arrays import open_npy, open_npz
from esl_jax.formats.events.tables.event_text import GZIP_MAGIC, open_text

_FORMATS = (
    "Prophesee RAW or DAT, AEDAT4, Event Stream, a ROS bag, HDF5, NumPy, "
    "or text with t, x, y and p on each line"
)
_BAGS = {ROS1_MAGIC: "ros1", MCAP_MAGIC: "mcap", b"SQLite format 3\0": "sqlite"}
# Files that are known by their first bytes, and not read.
_NOT_READ = {
    rb"#!AER-DAT([123])": (
        "is AEDAT {}, and only AEDAT4 is read. Convert it to text with LegacyAedatFile from iniVation's "
        "Python package `dv`; docs/event-files.md shows how"
    ),
    rb"#!AER-DAT": "is an AEDAT file of an unknown version, or is cut short. Copy it again",
    rb"MATLAB \d\.\d MAT-file": (
        "is a MATLAB .mat file, which is not read. In MATLAB, save the events as vectors with "
        "save('events.mat', 't', 'x', 'y', 'p', '-v7.3'), which is HDF5, and count pixels from 0"
    ),
    rb"(?:%.*\n)*% (?:bookmark_period_us|index_version) ": (
        "is Metavision's .tmp_index for seeking, and holds no events. Give the .raw file beside it"
    ),
    rb"version https://git-lfs": "is a Git LFS pointer, not the recording. Fetch that with 'git lfs pull'",
    rb"BZh\d|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!": "is compressed. Unpack it first",
}


def open_contents(path: Path, hints: Hints) -> Contents:
    if path.name == "metadata.yaml" and path.is_file():
        path = path.parent
    if path.is_dir():
        if (path / "metadata.yaml").is_file() or any(path.glob("*.mcap")) or any(path.glob("*.db3")):
            return open_bag(path, "folder", hints)
        raise EslError(f"{path} is a folder, but not a ROS 2 bag. Give one event file: {_FORMATS}.")
    if path.exists() and not path.is_file():
        raise EslError(f"{path} is a pipe or a device, which cannot be read twice. Save it to a file first.")
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise EslError(f"{path} is empty. Record or copy it again.")
    if contents := _open_marked(path, head, hints):
        return contents
    for start, advice in _NOT_READ.items():
        if match := re.match(start, head):
            raise EslError(f"{path} {advice.format(*map(bytes.decode, match.groups()))}.")
    if contents := _open_unmarked(path, hints):
        return contents
    if path.suffix.lower() == ".raw":
        raise EslError(
            f"{path} is not an event file: it lacks the header of a Prophesee RAW file. If it holds "
            "a camera's bare words, add a first line such as '% format EVT3;height=720;width=1280'."
        )
    raise EslError(f"{path} is not an event file. Give {_FORMATS}.")


def _open_marked(path: Path, head: bytes, hints: Hints) -> Contents | None:
    for magic, storage in _BAGS.items():
        if head.startswith(magic):
            return open_bag(path, storage, hints)
    if head.startswith(aedat4.MAGIC):
        return aedat4.open_aedat4(path, hints)
    if head.startswith(event_stream.MAGIC) and head[12:13] < b"\t":  # a version, where a title has text
        return event_stream.open_event_stream(path)
    if head.startswith(GZIP_MAGIC):
        if contents := open_text(path, hints):
            return contents
        raise EslError(f"{path} is compressed with gzip, and is not a text of events. Unpack it first.")
    if head.startswith(hdf5.MAGIC) or head.startswith(hdf5.MAGIC, 512):  # MATLAB puts a block before it
        return hdf5.open_hdf5(path, hints)
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path, hints)
    if head.startswith(b"PK\x03\x04"):
        return open_npz(path, hints)
    return None


def _open_unmarked(path: Path, hints: Hints) -> Contents | None:
    """RAW, DAT and text can all begin with lines of comment."""
    header = read_header(path)
    is_text = len(header.following) >= 8 and all(b in b"\t\r\n" or 32 <= b < 127 for b in header.following)
    if header.length and not is_text:
        if is_dat(header):
            return open_dat(path, header)
        if is_raw(header):
            return open_raw(path, header)
    if contents := open_text(path, hints):
        return contents
    if header.fields.keys() & {"evt", "system_id", "serial_number"}:
        raise EslError(f"{path} is a RAW file that is cut short inside its header. Copy or record it again.")
    return open_dat(path, header) if not is_text and is_bare_dat(path, header) else None

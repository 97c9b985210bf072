import gzip
import os
import subprocess
import sys

import numpy as np
import pytest
from event_files import dat_bytes, evt2_bytes, read, rows_of, some_events

from esl_jax import EslError, EslWarning
from esl_jax.formats.events.prophesee import raw
from esl_jax.formats.events.prophesee.evt2 import Evt2Decoder
from esl_jax.formats.events.recording import open_events


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(99), "not an event file"),
        (np.random.default_rng(0).bytes(5000), "not an event file"),
        (bytes(5000), "not an event file"),
        (b"% format of a paper\n\\documentclass{article}\n", "not an event file"),
        (b"%PDF-1.7\n", "not an event file"),
        (gzip.compress(evt2_bytes(some_events())), "Unpack"),
        (b"#!AER-DAT2.0\r\n" + dat_bytes(some_events(), ""), "AEDAT 2.*Convert"),
        (b"#!AER-DAT3.1\r\n#Format: RAW\r\n", "AEDAT 3.*Convert"),
        (b"MATLAB 5.0 MAT-file, Platform: GLNXA64".ljust(128), "MATLAB.*-v7.3"),
        (b"% bookmark_period_us 2000\n% index_version 2.0\n% size 9\n" + bytes(40), "tmp_index.*the .raw"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"% evt 3.0\n% geometry 64", "cut short inside its header"),
        (evt2_bytes([]), "holds no events"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("name", ["a.raw", "a.dat"])
def test_empty_and_foreign_files_are_named_as_such(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(EslError, match=f"{name}.*{cause}"):
        read(tmp_path / name)


def test_a_missing_file_a_folder_and_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("none", "cannot be read"), ("", "is a folder"), ("pipe", "is a pipe")]:
        with pytest.raises(EslError, match=cause):
            open_events(tmp_path / name)


def test_a_size_fills_in_for_a_file_without_one_and_must_fit(tmp_path):
    (bare := tmp_path / "bare").write_bytes(evt2_bytes(some_events(), "% evt 2.0\n"))
    (sized := tmp_path / "sized").write_bytes(evt2_bytes(some_events()))
    assert (open_events(bare).width, open_events(bare, size=(640, 480)).width) == (None, 640)
    with pytest.raises(EslError, match=r"outside the 630x480 sensor.*--camera"):
        read(bare, size=(630, 480))
    with pytest.raises(EslError, match="640x480 sensor, not 1280x720"):
        open_events(sized, size=(1280, 720))


@pytest.mark.parametrize("block", [50, 65535])
def test_a_rare_event_outside_the_sensor_is_left_out_and_many_are_refused(tmp_path, monkeypatch, block):
    monkeypatch.setattr(raw, "BLOCK_WORDS", block)
    events, stray, path = some_events(3000), (1000, 5, 480, 1), tmp_path / "a"
    path.write_bytes(evt2_bytes([stray, stray, *events]))
    with pytest.warns(EslWarning, match=r"2 of its 3002 events outside .* x = 5, y = 480"):
        assert read(path)[0] == events
    for count in (4, 200):
        path.write_bytes(evt2_bytes([stray] * count + events))
        with pytest.raises(EslError, match=r"outside its 640x480 sensor, the first at x = 5, y = 480"):
            read(path)


def test_reading_streams_reports_progress_and_can_start_again(tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "BLOCK_WORDS", 60 // Evt2Decoder().blocks_at_once)
    (tmp_path / "a").write_bytes(evt2_bytes(some_events()))
    recording = open_events(str(tmp_path / "a"))
    assert [recording.progress for _ in recording.chunks()] == pytest.approx(np.arange(1, 11) / 10)
    assert rows_of(recording.chunks())[0] == some_events()


def test_raw_and_dat_need_only_numpy_and_other_formats_name_their_extra(tmp_path):
    files = {"a.raw": evt2_bytes(some_events()), "a.dat": dat_bytes(some_events())}
    files |= {"a.bag": b"#ROSBAG V2.0\n", "a.h5": b"\x89HDF\r\n\x1a\n", "a.aedat4": b"#!AER-DAT4.0\r\n"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    script = """
import sys
sys.modules.update(dict.fromkeys("jax cv2 click yaml tqdm h5py aedat rosbags lz4".split()))
from esl_jax.formats.events.prophesee.raw_writer import EslError
from esl_jax.formats.events.recording import open_events
for name in sys.argv[1:]:
    try:
        print(sum(len(chunk.events) for chunk in open_events(name).chunks()))
    except EslError as error:
        print(str(error).split()[-1])
"""
    run = subprocess.run([sys.executable, "-c", script, *files], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.split() == ["300", "300", *["'esl-jax[files]'"] * 3], run.stderr

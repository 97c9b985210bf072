"""The patterns, their decoding, and the settings stored with a capture."""

import contextlib
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from esl_jax.calib.board.captures import (
    CaptureSettings,
    agreed_settings,
    complete,
    find_captures,
    write_settings,
)
from esl_jax.calib.board.checkerboard import Board
from esl_jax.calib.board.frames import read_frame
from esl_jax.calib.board.gray_code import GrayCode
from esl_jax.calib.board.views import carry_corner
from esl_jax.errors import EslError
from esl_jax.events import Chunk, Events
from esl_jax.formats.events.prophesee.raw_writer import RawWriter

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "capture_v1.json"
STORED = CaptureSettings((1920, 1080), 2, (9, 6), 0.024)


def test_patterns_are_in_opencv_order():
    code = GrayCode(8, 4)
    patterns = [code.pattern(index) // 255 for index in range(len(code))]
    assert ["".join(map(str, each[0])) for each in patterns[:6:2]] == ["00001111", "00111100", "01100110"]
    assert ["".join(map(str, each[:, 0])) for each in patterns[6:10:2]] == ["0011", "0110"]
    assert all((patterns[index] + patterns[index + 1] == 1).all() for index in range(0, 12, 2))
    assert patterns[10].all() and len(patterns) == 12 and len(GrayCode(1024, 768)) == 42


@pytest.mark.parametrize(("width", "height", "step"), [(64, 32, 1), (45, 70, 1), (60, 36, 3)])
def test_decoding_the_patterns_gives_the_middle_of_each_code(width, height, step):
    code = GrayCode(width, height, step)
    decoded = code.decode(lambda index: 30 + 0.5 * code.pattern(index).astype(np.float32))
    pixels = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1)
    np.testing.assert_array_equal(decoded, pixels // step * step + (step - 1) / 2)


def test_pixels_that_fire_for_any_light_decode_without_bias():
    code, size = GrayCode(500, 300), 5

    def frame(index):
        return code.pattern(index).reshape(60, size, 100, size).max((1, 3)).astype(np.float32)

    error = code.decode(frame) - (np.stack(np.meshgrid(np.arange(100), np.arange(60)), -1) * size + 2)
    assert np.abs(error).max() <= size / 2 and np.abs(error.mean((0, 1))).max() < 0.1


def test_a_corner_is_carried_past_wrong_codes_but_not_through_noise():
    rng, corner = np.random.default_rng(0), np.array([20.3, 19.6])
    y, x = np.mgrid[:40, :40]
    truth = lambda x, y: np.stack([100 + 4 * x + y, 300 - x + 4 * y], -1) / np.expand_dims(1 + x / 500, -1)  # noqa: E731
    codes, noise = np.rint(truth(x, y)), rng.uniform(0, 1000, (40, 40, 2))
    codes = np.where(rng.random((40, 40, 1)) < 0.2, noise, codes)
    codes[(x > 20) == (y > 19)] = np.nan
    np.testing.assert_allclose(carry_corner(codes, corner, 12), truth(*corner), atol=0.1)
    assert np.isnan(carry_corner(noise, corner, 12)).all()
    assert np.isnan(carry_corner(np.where(x[..., None] > 20, codes, np.nan), corner, 12)).all()


def test_patterns_command_writes_images_and_their_settings(esl, tmp_path):
    arguments = ("calibrate", "patterns", "--projector", "64x48", "--out", tmp_path)
    esl(*arguments)
    assert "--overwrite" in esl(*arguments, "--step", 2, status=2).output
    esl(*arguments, "--step", 2, "--overwrite")
    assert len(list(tmp_path.glob("*.png"))) == 22
    assert cv2.imread(str(tmp_path / "pattern_00.png"), 0)[0].tolist() == [0] * 32 + [255] * 32
    assert agreed_settings([tmp_path], CaptureSettings()) == CaptureSettings((64, 48), 2)


def test_version_1_settings_open_and_are_what_is_written(tmp_path):
    shutil.copy(VERSION_1, tmp_path / "capture.json")
    assert complete(agreed_settings([tmp_path], CaptureSettings()), tmp_path) == (
        GrayCode(1920, 1080, 2),
        Board(9, 6, 0.024),
    )
    write_settings(tmp_path, STORED)
    assert (tmp_path / "capture.json").read_text() == VERSION_1.read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_open_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "capture.json").write_text(VERSION_1.read_text().replace(", ", ",\r\n\t"), encoding)
    assert agreed_settings([tmp_path], CaptureSettings()) == STORED


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (CaptureSettings(projector=(1080, 1920)), "--projector 1920x1080, but this command has 1080x1920"),
        (CaptureSettings(step=1), "--step 2, but this command has 1"),
        (CaptureSettings(board=(9, 7)), "--board 9x6, but this command has 9x7"),
        (CaptureSettings(square_m=0.025), "--square 24mm, but this command has 25mm"),
    ],
)
def test_a_mismatch_with_the_stored_settings_is_named(tmp_path, flags, named):
    write_settings(tmp_path / "a", STORED)
    with pytest.raises(EslError, match=named):
        agreed_settings([tmp_path / "a"], flags)
    write_settings(tmp_path / "b", flags)
    with pytest.raises(EslError, match="separate folders"):
        agreed_settings([tmp_path / "a", tmp_path / "b"], CaptureSettings())


@pytest.mark.parametrize("entry", ['"square_m": NaN', '"step": 0', '"board": "9x6"', '"square": 0.02'])
def test_an_invalid_setting_is_named_with_its_file(tmp_path, entry):
    (tmp_path / "capture.json").write_text(f'{{"version": 1, "projector": null, {entry}}}')
    with pytest.raises(EslError, match=f"capture.json has the setting '{entry[1:5]}"):
        agreed_settings([tmp_path], CaptureSettings())


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    at=st.integers(0, 90),
    cut=st.integers(0, 90),
    noise=st.binary(max_size=3) | st.sampled_from([b"-", b"e999", b"9" * 30]),
)
def test_damaged_settings_give_a_result_or_our_error(tmp_path_factory, at, cut, noise):
    folder, content = tmp_path_factory.getbasetemp(), VERSION_1.read_bytes()
    (folder / "capture.json").write_bytes(
        content[:at] + noise + content[at + cut % 4 :] if cut % 5 else content[:cut]
    )
    with contextlib.suppress(EslError):
        code, board = complete(agreed_settings([folder], CaptureSettings()), folder)
        assert len(code) <= 58 and 0 < board.square_m <= 1


def empty_capture(folder, numbers, suffix=".png"):
    folder.mkdir()
    for number in numbers:
        (folder / f"graycode_{number}{suffix}").touch()


def test_files_are_taken_in_natural_order_without_their_companions(tmp_path):
    for name in ("capture_10", "Capture_2"):
        empty_capture(tmp_path / name, range(1, 43), ".RAW")
        for companion in ("graycode_1.bias", "graycode_1.RAW.tmp_index", "._graycode_1.RAW", "notes.txt"):
            (tmp_path / name / companion).touch()
    first, second = find_captures(tmp_path, CaptureSettings((1024, 768), None, (9, 7), 0.075))
    assert (first.folder.name, second.folder.name) == ("Capture_2", "capture_10")
    assert [path.name for path in first.files] == [f"graycode_{number}.RAW" for number in range(1, 43)]


@pytest.mark.parametrize(
    ("numbers", "named"),
    [
        (range(38), "holds 38 .* has 42 .* fit --step 2"),
        ([*range(7), *range(8, 43)], "_8.png follows number 6"),
    ],
)
def test_missing_patterns_are_named(tmp_path, numbers, named):
    empty_capture(tmp_path / "capture_0", numbers)
    with pytest.raises(EslError, match=named):
        find_captures(tmp_path, CaptureSettings((1024, 768), None, (9, 7), 0.075))


def test_a_recording_becomes_on_events_a_second_and_may_be_empty(tmp_path):
    x, on = np.array([1, 1, 2, 3], np.uint16), np.array([True, True, False, True])
    with RawWriter(tmp_path / "lit.raw", 4, 3) as writer:
        writer.write(Chunk(Events(np.array([0, 10, 20, 500_000]), x, x * 0 + 2, on)))
    RawWriter(tmp_path / "black.raw", 4, 3).close()
    assert read_frame(tmp_path / "lit.raw").tolist() == [[0] * 4, [0] * 4, [0, 4, 0, 2]]
    assert read_frame(tmp_path / "black.raw").tolist() == [[0] * 4] * 3

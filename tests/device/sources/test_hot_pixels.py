import numpy as np
import pytest
from camera_words import events_of
from click.testing import CliRunner
from live_streams import write_raw

from esl_jax import Chunk, EslError, Events
from esl_jax.cli.calibrate.mask import command
from esl_jax.device import open_source
from esl_jax.device.sources.hot_pixels import load_hot_pixels
from esl_jax.formats import RawWriter

HOT = {(319, 239): 3000, (7, 0): 400, (100, 50): 90, (101, 50): 25}  # events/s


def write_dark(path, seconds=2.0, noise_hz=1.0):
    rng = np.random.default_rng(0)
    pixel = rng.integers(0, 320 * 240, int(noise_hz * seconds * 320 * 240))
    pixel = np.append(
        pixel, np.repeat([y * 320 + x for x, y in HOT], np.int_(np.multiply([*HOT.values()], seconds)))
    )
    y, x = (side.astype(np.uint16) for side in np.divmod(rng.permutation(pixel), 320))
    with RawWriter(path, 320, 240) as writer:
        writer.write(
            Chunk(Events(np.sort(rng.integers(0, seconds * 1e6, len(x))), x, y, rng.random(len(x)) < 0.5))
        )
    return path


def find(source, out):
    return CliRunner().invoke(command, ["--source", str(source), "--out", str(out)], catch_exceptions=False)


@pytest.mark.parametrize("noise_hz", [0.01, 4])
def test_the_mask_holds_the_hot_pixels_and_removes_their_events_alone(tmp_path, noise_hz):
    dark = write_dark(tmp_path / "dark.raw", noise_hz=noise_hz)
    assert "4 hot pixels" in find(dark, tmp_path / "hot.txt").output
    hot = load_hot_pixels(tmp_path / "hot.txt")
    assert list(zip(hot.x, hot.y, strict=True)) == list(HOT) and hot.size == (320, 240)
    with open_source(dark, speed=0) as plain, open_source(dark, speed=0, mask=hot.path) as masked:
        events, kept = events_of(plain.chunks()), events_of(masked.chunks())
    sound = [pixel not in HOT for pixel in zip(events.x.tolist(), events.y.tolist(), strict=True)]
    np.testing.assert_equal(vars(kept), vars(events[np.array(sound)]))


def test_light_or_too_little_time_gives_no_mask(tmp_path):
    for source, message in (
        (write_raw(tmp_path / "lit.raw", 40), "is not dark"),
        (write_dark(tmp_path / "short.raw", seconds=0.2), "too little"),
    ):
        with pytest.raises(EslError, match=message):
            find(source, tmp_path / "hot.txt")
    assert not (tmp_path / "hot.txt").exists()


@pytest.mark.parametrize(
    "content",
    [
        b"% Active pixels\n% max_x 1279\n% end\n12 7\n300 0\n",
        "x;y\r\n12;7\r\n300;0;\r\n;\r\n".encode("utf-16"),
        '# r\xe9gl\xe9\n"12","7"\n300\t0  # the worst\n12 7'.encode("cp1252"),
    ],
    ids=range(3),
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "hot").write_bytes(content)
    hot = load_hot_pixels(tmp_path / "hot")
    assert (hot.x.tolist(), hot.y.tolist()) == ([12, 300], [7, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no pixels"),
        ("1500 % bias_fo", "line 1"),
        ("1 2\n1 026 55", "line 2"),
        ("y x\n1 2", "line 1"),
        ("1,2\n#VALUE!,2", "line 2"),
        ("1.5 2", "line 1"),
        ("% version 2\n1 2", "version 2"),
        ("% geometry 640x480\n1 2", "not a mask for this 320x240"),
        ("1 240", "not a mask for this 320x240"),
    ],
)
def test_doubtful_masks_are_refused(tmp_path, text, message):
    (tmp_path / "hot").write_text(text)
    with pytest.raises(EslError, match=message):
        open_source(write_raw(tmp_path / "a.raw", 1), mask=tmp_path / "hot")

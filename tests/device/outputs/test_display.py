"""The projector's window on a virtual X screen, judged by that screen's own frame buffer."""

import shutil
import struct
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from live_streams import RIG, simulated, wait_for, write_raw

from esl_jax import EslError, save_rig
from esl_jax.device.outputs.depth_mapping import DepthProjection
from esl_jax.device.outputs.display import Display, still_picture
from esl_jax.simulate import make_scene, render

pygame = pytest.importorskip("pygame")


@pytest.fixture(scope="module")
def screenshot(tmp_path_factory):
    if not shutil.which("Xvfb"):
        pytest.skip("Xvfb is not installed")
    folder = tmp_path_factory.mktemp("screen")
    flags = [
        "-displayfd",
        "1",
        "-screen",
        "0",
        "960x540x24",
        "-fbdir",
        folder,
        "-nolisten",
        "tcp",
        "-noreset",
    ]

    def grab():
        dump = (folder / "Xvfb_screen0").read_bytes()
        (header,), (colours,) = struct.unpack_from(">I", dump), struct.unpack_from(">I", dump, 76)
        return np.frombuffer(dump, np.uint8, 540 * 960 * 4, header + 12 * colours).reshape(540, 960, 4)[
            ..., :3
        ]

    with (
        subprocess.Popen(["Xvfb", *flags], stdout=subprocess.PIPE) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("DISPLAY", f":{int(server.stdout.readline())}")
        patch.setenv("SDL_VIDEODRIVER", "x11")
        yield grab
        server.terminate()


def test_pictures_fill_the_screen_pixel_for_pixel(screenshot, tmp_path):
    picture = np.random.default_rng(0).integers(0, 256, (540, 960, 3), np.uint8)
    (tmp_path / "é.png").write_bytes(cv2.imencode(".png", picture)[1])
    with Display() as display:
        assert display.size == (960, 540)
        for image, expected in (
            (still_picture("white"), 255),
            (still_picture(str(tmp_path / "é.png")), picture),
            (picture[..., 0] > 127, 255 * (picture[..., :1] > 127)),
        ):
            display.show(image)
            wait_for(lambda expected=expected: display.poll() and (screenshot() == expected).all(), 20)
        pygame.event.post(pygame.event.Event(pygame.KEYDOWN, key=pygame.K_ESCAPE))
        assert not display.poll()


def test_depth_lands_on_the_surfaces_that_it_belongs_to(screenshot):
    truth = render(RIG, make_scene("still-life", RIG))
    with Display(0) as display:
        display.show(picture := DepthProjection(display, RIG).picture(simulated()[0].depth))
        shot = wait_for(lambda: (shot := screenshot()).std() > 20 and shot[-1].any() and [shot], 20)[0]
    lit = np.isfinite(truth.depth)
    u, v = truth.projector_pixel[lit].T  # the projector lies on its side: its columns are the screen's rows
    blue, _, red = shot[(u / 2).astype(int).clip(0, 539), (959 - v / 2).astype(int).clip(0, 959)].T.astype(
        int
    )
    near, far = np.percentile(truth.depth[lit], [5, 70])
    assert (red > blue)[truth.depth[lit] < near].mean() > 0.95
    assert (red < blue)[truth.depth[lit] > far].mean() > 0.95
    assert picture.max(-1).min() == 255  # a dark pixel would get no depth again


def test_scan_projects_depth(screenshot, esl, tmp_path, monkeypatch):
    shown, show = [], Display.show
    monkeypatch.setattr(Display, "show", lambda self, image: (shown.append(image), show(self, image)))
    save_rig(RIG, tmp_path / "rig.yaml")
    source = "--source", write_raw(tmp_path / "a.raw", 9), "--speed", 0, "--calib", tmp_path / "rig.yaml"
    esl("scan", *source, "--method", "pointwise", "--project", "depth", "--rotate", 0)
    assert shown[0].min() == 255 and shown[-1].shape == (480, 270, 3) and shown[-1].std() > 20


def test_mistakes(screenshot, tmp_path):
    with pytest.raises(EslError, match=r"Display 3.*0 \(960x540\)"):
        Display(3)
    (tmp_path / "empty.png").touch()
    for name in ("empty.png", "missing.png"):
        with pytest.raises(EslError, match="not a picture"):
            still_picture(str(tmp_path / name))


@pytest.mark.skipif(Path("/dev/dri").exists() or sys.platform != "linux", reason="there may be a screen")
def test_no_screen_is_an_error_and_not_a_dark_projector(monkeypatch, tmp_path):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    with pytest.raises(EslError, match="No display"):
        Display()

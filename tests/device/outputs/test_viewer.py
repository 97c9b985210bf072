import contextlib
import dataclasses
import re
import shutil
import socket
import subprocess
import sys

import cv2
import numpy as np
import pytest
from live_streams import INTRINSICS, RIG, random_scan, simulated, stream_bytes, wait_for

from esl_jax import EslError, save_rig
from esl_jax.device.outputs import playback
from esl_jax.device.outputs.sinks import open_sink
from esl_jax.device.outputs.viewer import Viewer, pixel_rays

pytest.importorskip("viser")
FLAGS = ["--disable-quic", "--disable-background-networking", "--enable-unsafe-swiftshader"]
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]  # scanners are often offline


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@contextlib.contextmanager
def page_of(browser, *arguments):
    command = [sys.executable, "-m", "esl_jax", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stderr if line.startswith("Open "))
            with contextlib.closing(browser.new_page(viewport={"width": 1000, "height": 600})) as page:
                page.set_default_timeout(120_000)
                page.goto(re.search(r"http://127\.0\.0\.1:\d+", line)[0])
                yield page
        finally:
            process.terminate()
        assert process.wait(120) == 0 and process.stdout.read() == ""


def coloured_share(page, columns):
    shot = cv2.imdecode(np.frombuffer(page.screenshot(), np.uint8), cv2.IMREAD_COLOR)[:, columns]
    return (np.ptp(shot, axis=-1) > 80).mean()


def test_a_saved_stream_shows_its_cloud_picture_and_figures(browser, tmp_path):
    depth = simulated()[0].depth
    images = {"depth": depth, "sigma": depth / 1000, "valid": np.isfinite(depth), "filled": depth < 0}
    scans = [dataclasses.replace(random_scan(n), **images, intrinsics=INTRINSICS) for n in range(3)]
    (path := tmp_path / "<b>é *a*.msgpack").write_bytes(stream_bytes(scans))
    with page_of(browser, "view", path, "--listen", 0) as page:
        page.get_by_text(path.name).wait_for()
        page.get_by_text(f"median depth {np.nanmedian(depth):.3f} m").wait_for()
        wait_for(
            lambda: (
                coloured_share(page, slice(0, 550)) > 0.1 and coloured_share(page, slice(650, None)) > 0.03
            )
        )
        page.screenshot(path=tmp_path / "page.png")
        page.get_by_text("Next scan").click()
        page.get_by_text("paused").wait_for()


def test_a_live_scan_shows_the_loops_state(browser, tmp_path):
    save_rig(RIG, tmp_path / "rig.yaml")
    source = "--source", "sim", "--calib", tmp_path / "rig.yaml", "--speed", 0.02, "--method", "pointwise"
    with page_of(browser, "scan", *source, "--view", 0) as page:
        page.get_by_text(re.compile(r"locked.*dropped.*latency.*coverage.*points")).wait_for()
        wait_for(lambda: coloured_share(page, slice(0, 550)) > 0.1)
        page.screenshot(path=tmp_path / "page.png")


def test_playback_follows_a_scanner_across_its_restart(monkeypatch):
    monkeypatch.setattr(playback, "_RETRY_S", 0.01)
    sink = open_sink("tcp://:0", random_scan(0).intrinsics)
    follower = playback.Playback(sink.name)
    follower.start()
    for number in (1, 2):
        with contextlib.closing(
            sink if number == 1 else open_sink(sink.name, random_scan(0).intrinsics)
        ) as sink:
            wait_for(
                lambda n=number, s=sink: s.send(random_scan(n)) or getattr(follower.newest, "number", 0) == n
            )
            if number == 2:
                follower.stopped.set()
    follower.join()
    assert follower.error is None


def test_rays_project_back_onto_their_pixels():
    rays = pixel_rays(INTRINSICS).reshape(-1, 3).astype(float)
    pixels = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), RIG.camera.matrix, RIG.camera.distortion)[0]
    np.testing.assert_allclose(pixels.reshape(240, 320, 2), np.dstack(np.mgrid[:240, :320][::-1]), atol=0.02)


def test_a_taken_port_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(EslError, match="Cannot listen"):
        Viewer(str(taken.getsockname()[1]), "x")

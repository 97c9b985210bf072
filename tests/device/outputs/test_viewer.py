import contextlib
import dataclasses
import http.client
import re
import shutil
import socket
import subprocess
import sys
import threading

import cv2
import msgpack
import numpy as np
import pytest
from live_streams import INTRINSICS, RIG, assert_same_scans, random_scan, stream_bytes, wait_for

from esl_jax import EslError, save_rig
from esl_jax.device.outputs import playback
from esl_jax.device.outputs.sinks import open_sink
from esl_jax.device.outputs.viewer.page import Viewer
from esl_jax.formats import read_scans
from esl_jax.formats.results.setup import describe_setup
from esl_jax.rigs.document import rig_to_document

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


def screenshot(page):
    return cv2.imdecode(np.frombuffer(page.screenshot(), np.uint8), cv2.IMREAD_COLOR)


def coloured_share(page, columns):
    return (np.ptp(screenshot(page)[:, columns], axis=-1) > 80).mean()


def two_walls(number):
    """At 1.0 m on the left and 0.8 m on the right, which is darker and less sure."""
    right = np.tile(np.arange(160) >= 80, (120, 1))
    values = [np.where(right, *pair).astype(np.float32) for pair in ((0.8, 1), (0.004, 0.001), (0.25, 1))]
    images = dict(zip(("depth", "sigma", "reflectance"), values, strict=True))
    masks = {"valid": right | ~right, "filled": right & ~right}
    small = INTRINSICS | {"width": 160, "height": 120, "fx": 140.0, "fy": 140.0, "cx": 80.0, "cy": 60.0}
    setup = describe_setup(rig_to_document(RIG), {})
    return dataclasses.replace(random_scan(number), **images, **masks, intrinsics=small, setup=setup)


def under_cursor(page, x, y, expected):
    """The point that the page says lies there."""
    page.mouse.move(x, y)
    text = wait_for(lambda: expected in (text := page.locator("#esl-cursor").inner_text()) and text)
    return np.array([float(re.search(rf"{name} (\S+) m", text)[1]) for name in ("x", "y", "depth")])


def test_a_saved_stream_and_the_tools(browser, tmp_path):
    scans = [two_walls(number) for number in range(3)]
    (path := tmp_path / "<b>é *a*.msgpack").write_bytes(stream_bytes(scans))
    with page_of(browser, "view", path, "--listen", 0) as page:
        for text in (path.name, "median depth 0.900 m", "Grid (10 cm)"):
            page.get_by_text(text).wait_for()
        assert page.title() == "esl-jax viewer"
        page.get_by_text("Next scan").dispatch_event("click")
        page.get_by_text("paused").wait_for()
        wait_for(lambda: coloured_share(page, slice(0, 550)) > 0.1 < coloured_share(page, slice(650, None)))

        places = [(330, 170, "depth 1.0000 m, sigma 1.00 mm"), (505, 250, "depth 0.8000 m, sigma 4.00 mm")]
        ends = [under_cursor(page, *place) for place in places]
        for (x, y, _), text in zip(places, ("Click a second point", "distance "), strict=True):
            page.mouse.click(x, y)
            shown = page.get_by_text(re.compile(f"^{text}")).inner_text()
        # viser casts the clicks' rays, and we cast the cursor's. They agree to a pixel of the camera.
        assert float(shown.split()[1]) == pytest.approx(1e3 * np.linalg.norm(ends[0] - ends[1]), abs=8)
        box = wait_for(page.locator("img:visible").first.bounding_box)  # of 256x160, with the scale
        point = under_cursor(
            page, box["x"] + box["width"] * 40.5 / 256, box["y"] + box["height"] * 60.5 / 160, "pixel 40, 60"
        )
        assert point[:2] == pytest.approx([-0.289, 0], abs=0.001)

        def colours(colouring):
            """Of the left and the right wall in the 3D view, as BGR."""
            page.locator(".mantine-Select-input:visible").first.click()
            page.get_by_role("option", name=colouring).click()
            return lambda: screenshot(page)[[215, 290], [335, 515]].astype(int)

        seen = colours("sigma")
        wait_for(
            lambda: seen().argmax(1).tolist() == [0, 2] and seen()[0, 0] > 200
        )  # brighter than far depth
        seen = colours("reflectance")
        wait_for(lambda: np.ptp(seen(), axis=1).max() < 10 and seen()[0, 0] > seen()[1, 0] + 60)
        seen = colours("shading")
        wait_for(lambda: np.ptp(seen()) < 10 < seen().min() - 100)

        for button in ("PLY", "Stream"):
            with page.expect_download() as download:
                page.get_by_role("button", name=button).click()
            download.value.save_as(tmp_path / button)
        assert re.search(b"vertex 19200.* nx.* sigma.* reflectance", (tmp_path / "PLY").read_bytes(), re.S)
        (saved,) = read_scans(tmp_path / "Stream")
        assert_same_scans([saved], [scans[saved.number]])


def test_a_live_scan_shows_the_loops_state(browser, tmp_path):
    save_rig(RIG, tmp_path / "rig.yaml")
    source = "--source", "sim", "--calib", tmp_path / "rig.yaml", "--speed", 0.02, "--method", "pointwise"
    with page_of(browser, "scan", *source, "--view", 0) as page:
        page.get_by_text(re.compile(r"locked.*dropped.*latency.*of the image.*points")).wait_for()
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


def test_only_its_own_page_may_connect():
    with Viewer("0", "x") as viewer:
        own = viewer.url.removeprefix("http://")
        port = own.partition(":")[2]

        def status(host, origin, path="/"):
            """Of a request to this test's own viewer, whatever its headers say."""
            headers = {"Host": host} | ({"Origin": origin} if origin else {})
            if path == "/":
                headers |= {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
                headers["Sec-WebSocket-Key"] = "A" * 22 + "=="
            with contextlib.closing(http.client.HTTPConnection(own)) as connection:
                connection.request("GET", path, headers=headers)
                return connection.getresponse().status

        assert status(own, viewer.url) == status(own, None) == 101
        assert status("localhost:9", "http://localhost:9") == 101  # through an SSH tunnel
        for origin in ("http://other.invalid", "null", "http://127.0.0.1:1", f"{viewer.url}.other.invalid"):
            assert status(own, origin) == 403
        assert status(f"other.invalid:{port}", f"http://other.invalid:{port}") == 403
        assert status(f"other.invalid:{port}", None, "/cursor") == 403
        assert status(own, None, "/cursor?x=nan&y=&client=q") == 200


def test_a_request_to_share_opens_no_tunnel(monkeypatch):
    import viser
    from websockets.sync.client import connect

    tunnels, asked = [], threading.Event()
    monkeypatch.setattr(viser._viser, "ViserTunnel", lambda *where: tunnels.append(where))  # no real one
    with Viewer("0", "x") as viewer:
        server = viewer._server
        server._websock_server.register_handler(viser._messages.ShareUrlRequest, lambda *_: asked.set())
        with connect(
            viewer.url.replace("http", "ws"), subprotocols=[f"viser-v{viser.__version__}"], proxy=None
        ) as page:
            page.send(msgpack.packb({"type": "ShareUrlRequest"}))
            assert asked.wait(60)
        server._thread_executor.shutdown()
    assert tunnels == []


def test_a_taken_port_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(EslError, match="Cannot listen"):
        Viewer(str(taken.getsockname()[1]), "x")

"""The page itself: a scan's points, its picture, statistics and the tools beside them."""

import html
import math
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from esl_jax.device.outputs.playback import Playback
from esl_jax.device.outputs.viewer.cloud import COLOURINGS, Cloud
from esl_jax.device.outputs.viewer.server import start_server, stop_server
from esl_jax.device.outputs.viewer.stage import Ruler, draw_stage
from esl_jax.formats.address import format_address
from esl_jax.formats.results.stream import END, StreamEncoder, TimedScan
from esl_jax.optics import Optics

_FRAME_S = 0.1  # more often would take the processor from the solver
_PANEL_PX = 400
_FIELD_OF_VIEW = math.radians(50)
_VIEWPOINT = np.array([0.5, -0.35, -0.45])  # behind and beside the rig, in units of the scene's distance
_NO_REFLECTANCE = "This scan has no reflectance, so it is shaded. Run esl scan with --reflectance."


class Viewer:
    """Use it in a `with` block. `address` is "PORT" or "HOST:PORT"."""

    def __init__(self, address: str, title: str) -> None:
        self._shown: tuple[Cloud, np.ndarray] | None = None  # with its picture; viser's threads read it
        self._intrinsics: dict[str, Any] | None = None
        self._rays, self._limits = np.zeros((0, 0, 3), np.float32), dict[str, tuple[float, float]]()
        self._stale, self._shown_s = False, -math.inf
        self._server = server = start_server(address, self._under_cursor)
        self.url = format_address("http", server.get_host(), server.get_port())
        server.scene.set_up_direction("-y")
        self._stage = server.scene.add_frame("/stage", show_axes=False)
        self._points = server.scene.add_point_cloud(
            "/scan", np.zeros((0, 3), np.float32), (255, 255, 255), precision="float32", point_shading="flat"
        )
        self._ruler, self._clicking = Ruler(server.scene), threading.Lock()
        self._build_panel(server.gui, title)
        server.scene.on_click()(self._measure)
        # cursor.js finds there whose view it looks through.
        server.on_client_connect(lambda c: c.gui.add_html(f'<span data-esl-client="{c.client_id}"></span>'))

    def add_controls(self, playback: Playback) -> None:
        play = self._server.gui.add_checkbox("Play", True)
        play.on_update(lambda _: setattr(playback, "playing", play.value))

        @self._server.gui.add_button("Next scan").on_click
        def _(_: object) -> None:
            play.value = playback.playing = False
            playback.steps += 1

    def update(self, scan: TimedScan | None, statistics: Callable[[], list[str]]) -> None:
        """Call it as often as you like. Once the view is set up, it costs nothing while no page is open."""
        if time.monotonic() - self._shown_s < _FRAME_S or (
            self._intrinsics and not self._server.get_clients()
        ):
            return
        self._shown_s, colouring = time.monotonic(), self._colouring.value
        lines = [", ".join(statistics())]
        if scan is not None:
            lines += _about(scan) + [_NO_REFLECTANCE] * (
                colouring == "reflectance" and scan.reflectance is None
            )
        self._text.content = _paragraphs(lines)
        if scan is None or (self._shown and scan is self._shown[0].scan and not self._stale):
            return
        self._stale = False
        if scan.intrinsics != self._intrinsics and not self._fit(scan):
            return
        cloud = Cloud(scan, self._rays)
        picture = cloud.picture(self._colouring.value, self._limits)
        with self._server.atomic():
            self._points.points, self._points.colors = cloud.points, cloud.colours(picture)
        self._picture.image, self._shown = picture, (cloud, picture)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        stop_server(self._server)

    def _build_panel(self, gui: Any, title: str) -> None:
        gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        gui.main_panel.dock_right()
        gui.main_panel.set_width(_PANEL_PX)
        gui.add_html(_paragraphs([title], "font-weight:600"))
        self._picture = gui.add_image(np.zeros((1, 2, 3), np.uint8), format="jpeg", jpeg_quality=90)
        self._text = gui.add_html("", order=1e9)  # last, since its height changes and would move buttons
        self._distance = gui.add_html(_paragraphs([self._ruler.text], "font-weight:600"))
        self._colouring = gui.add_dropdown("Colour by", COLOURINGS)
        self._colouring.on_update(lambda _: setattr(self, "_stale", True))
        self._show_stage = gui.add_checkbox("Grid and rig", True)
        self._show_stage.on_update(lambda _: setattr(self._stage, "visible", self._show_stage.value))
        gui.add_button_group("Save this scan", ("PLY", "Stream")).on_click(self._save)
        gui.add_button("Fit colours and view").on_click(lambda _: self._refit())

    def _refit(self) -> None:
        self._intrinsics, self._stale = None, True

    def _fit(self, scan: TimedScan) -> bool:
        """False if the scan has no points to fit the view to."""
        if not scan.valid.any():
            return False
        rays = Optics.of(scan.intrinsics).rays().astype(np.float32)
        if not len((cloud := Cloud(scan, rays)).points):
            return False
        self._intrinsics, self._rays, self._limits = scan.intrinsics, rays, cloud.limits()
        self._show_stage.label = f"Grid ({100 * draw_stage(self._server.scene, cloud):g} cm) and rig"
        centre = np.median(cloud.points, axis=0)
        self._points.point_size = 1.6 * float(centre[2]) / scan.intrinsics["fx"]
        for camera in [self._server.initial_camera, *(c.camera for c in self._server.get_clients().values())]:
            camera.position, camera.look_at = centre[2] * _VIEWPOINT, 0.42 * centre
            camera.fov = _FIELD_OF_VIEW
        self._server.initial_camera.up = (0.0, -1.0, 0.0)
        return True

    def _under_cursor(self, query: dict[str, str]) -> str:
        """`x` and `y` run from 0 to 1 across the picture, or across the client's view of the scene."""
        try:
            x, y, client = (
                float(query["x"]),
                float(query["y"]),
                self._server.get_clients()[int(query["client"])],
            )
        except (KeyError, ValueError):
            return ""
        if (shown := self._shown) is None or not (0 <= x < 1 and 0 <= y < 1):
            return ""
        cloud, picture = shown
        if query.get("over") == "picture":
            row, column = int(y * picture.shape[0]), int(x * picture.shape[1])
            inside = row < cloud.known.shape[0] and column < cloud.known.shape[1]
            return cloud.describe((row, column)) if inside else ""
        pixel = cloud.pick(client.camera.position, _ray(client.camera, x, y))
        return "" if pixel is None else cloud.describe(pixel)

    def _measure(self, click: Any) -> None:
        with self._clicking:
            if (shown := self._shown) is not None:
                pixel = shown[0].pick(click.ray_origin, click.ray_direction)
                self._ruler.add(None if pixel is None else shown[0].point(pixel))
                self._distance.content = _paragraphs([self._ruler.text], "font-weight:600")

    def _save(self, click: Any) -> None:
        """As a download, so that a page can write nothing on the scanner."""
        if (shown := self._shown) is None or click.client is None:
            return
        cloud, picture = shown
        if click.target.value == "PLY":
            suffix, content = "ply", cloud.ply(picture)
        else:
            encoder = StreamEncoder(cloud.scan.intrinsics, cloud.scan.setup)
            suffix, content = "msgpack", encoder.header + encoder.encode(cloud.scan) + END
        click.client.send_file_download(
            f"scan_{cloud.scan.number:05d}.{suffix}", content, save_immediately=True
        )


def _ray(camera: Any, x: float, y: float) -> np.ndarray:
    half = math.tan(camera.fov / 2)
    own = np.array([(2 * x - 1) * half * camera.aspect, (2 * y - 1) * half, 1])
    w, axis = camera.wxyz[0], np.asarray(camera.wxyz[1:])
    return own + 2 * np.cross(axis, np.cross(axis, own) + w * own)


def _about(scan: TimedScan) -> list[str]:
    lines = [f"scan {scan.number} at {scan.t_us * 1e-6:.3f} s: {np.count_nonzero(scan.valid):,} points"]
    if scan.valid.any():
        depth_m, sigma_m = (np.median(image[scan.valid]) for image in (scan.depth, scan.sigma))
        lines.append(f"median depth {depth_m:.3f} m, sigma {sigma_m * 1e3:.1f} mm")
    return lines


def _paragraphs(lines: list[str], style: str = "") -> str:
    body = "<br>".join(map(html.escape, lines))
    return f'<div style="padding:0 0.8em 0.6em;font-size:0.85em;overflow-wrap:anywhere;{style}">{body}</div>'

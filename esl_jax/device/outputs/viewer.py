"""A page in the browser with a scan's point cloud, its depth picture and statistics, through viser."""

import contextlib
import html
import io
import math
import time
from collections.abc import Callable
from typing import Any, Self

import cv2
import numpy as np

from esl_jax.device.outputs.playback import Playback
from esl_jax.errors import require
from esl_jax.formats.address import format_address, listen
from esl_jax.formats.results.pictures import colour_depth, depth_limits, depth_picture
from esl_jax.formats.results.stream import TimedScan

_FRAME_S = 0.1  # more often would take the processor from the solver


class Viewer:
    """Use it in a `with` block. `address` is "PORT" or "HOST:PORT"."""

    def __init__(self, address: str, title: str) -> None:
        viser = require("viser", "view", "The viewer")
        with listen(address) as probe:  # viser would wait for ever on an address that it cannot bind
            host, port = probe.getsockname()[:2]
        with contextlib.redirect_stdout(io.StringIO()):
            self._server = server = viser.ViserServer(host=host, port=port, label="esl", verbose=False)
        self.url = format_address("http", host, server.get_port())
        self._gui = server.gui
        # Its share button would open a tunnel to the internet.
        self._gui.configure_theme(
            control_layout="fixed",
            control_width="large",
            dark_mode=True,
            show_logo=False,
            show_share_button=False,
        )
        server.scene.set_up_direction("-y")
        self._gui.add_html(_paragraphs([title], "font-weight:600"))
        self._picture = self._gui.add_image(np.zeros((1, 2, 3), np.uint8), format="jpeg", jpeg_quality=90)
        self._text = self._gui.add_html("")
        self._cloud = server.scene.add_point_cloud(
            "/scan", np.zeros((0, 3), np.float32), (255, 255, 255), precision="float32", point_shading="flat"
        )
        self._intrinsics: dict[str, Any] | None = None
        self._limits, self._rays = (0.0, 1.0), np.zeros((0, 0, 3), np.float32)
        self._shown: TimedScan | None = None
        self._shown_s = -math.inf
        self._gui.add_button("Fit colours and view").on_click(lambda _: self._refit())

    def add_controls(self, playback: Playback) -> None:
        play = self._gui.add_checkbox("Play", True)
        play.on_update(lambda _: setattr(playback, "playing", play.value))

        @self._gui.add_button("Next scan").on_click
        def _(_: object) -> None:
            play.value = playback.playing = False
            playback.steps += 1

    def update(self, scan: TimedScan | None, statistics: Callable[[], list[str]]) -> None:
        """Call it as often as you like. Once the view is set up, it costs nothing while no page is open."""
        if time.monotonic() - self._shown_s < _FRAME_S or (
            self._intrinsics and not self._server.get_clients()
        ):
            return
        self._shown_s = time.monotonic()
        self._text.content = _paragraphs(statistics() + ([] if scan is None else _about(scan)))
        if scan is None or scan is self._shown:
            return
        self._shown = scan
        if scan.intrinsics != self._intrinsics:
            if not scan.valid.any():
                return
            self._fit(scan)
        with self._server.atomic():
            self._cloud.points = self._rays[scan.valid] * scan.depth[scan.valid, None]
            self._cloud.colors = colour_depth(scan.depth, *self._limits)[scan.valid][:, ::-1]
        self._picture.image = depth_picture(scan.depth, self._limits)[..., ::-1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self._server.stop()

    def _refit(self) -> None:
        self._intrinsics = self._shown = None

    def _fit(self, scan: TimedScan) -> None:
        self._intrinsics, self._limits = scan.intrinsics, depth_limits(scan.depth)
        self._rays = pixel_rays(scan.intrinsics)
        points = self._rays[scan.valid] * scan.depth[scan.valid, None]
        centre = np.median(points, axis=0)
        radius = max(float(np.percentile(np.linalg.norm(points - centre, axis=1), 95)), 0.05)
        self._cloud.point_size = 1.6 * float(centre[2]) / scan.intrinsics["fx"]
        for camera in [self._server.initial_camera, *(c.camera for c in self._server.get_clients().values())]:
            camera.position, camera.look_at = centre + radius * np.array([-0.5, -0.45, -1.7]), centre
        self._server.initial_camera.up = (0.0, -1.0, 0.0)


def pixel_rays(intrinsics: dict[str, Any]) -> np.ndarray:
    """(height, width, 3): each pixel's point at a depth of 1 m."""
    width, height, fx, fy, cx, cy = (intrinsics[name] for name in ("width", "height", "fx", "fy", "cx", "cy"))
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], np.float64)
    pixels = np.mgrid[:width, :height].T.reshape(-1, 1, 2).astype(np.float64)
    ideal = cv2.undistortPoints(pixels, matrix, np.array(intrinsics["distortion"])).reshape(height, width, 2)
    return np.dstack([ideal, np.ones((height, width))]).astype(np.float32)


def _about(scan: TimedScan) -> list[str]:
    lines = [f"scan {scan.number} at {scan.t_us * 1e-6:.3f} s: {np.count_nonzero(scan.valid):,} points"]
    if scan.valid.any():
        depth_m, sigma_m = (np.median(image[scan.valid]) for image in (scan.depth, scan.sigma))
        lines.append(f"median depth {depth_m:.3f} m, sigma {sigma_m * 1e3:.1f} mm")
    return lines


def _paragraphs(lines: list[str], style: str = "") -> str:
    body = "<br>".join(map(html.escape, lines))
    return f'<div style="padding:0 0.8em 0.6em;font-size:0.85em;overflow-wrap:anywhere;{style}">{body}</div>'

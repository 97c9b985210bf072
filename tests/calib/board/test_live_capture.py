"""Live capture, with a simulated camera that watches a simulated display."""

import collections
import dataclasses
import time

import cv2
import numpy as np
import pytest
from board_scenes import PERIOD_US, BoardCamera, board_poses
from sample_rigs import small_rig

from esl_jax import Lens
from esl_jax.calib.board.captures import CaptureSettings, agreed_settings
from esl_jax.device.sources.base import NOTHING, Source
from esl_jax.events import Chunk, Events
from esl_jax.rigs.files import load_lens, load_rig

# A coarse projector needs fewer patterns.
RIG = small_rig(projector=Lens(252, 448, 560.0, 562.0, 124.0, 222.0))
FLAGS = ("--live", "--board", "9x6", "--square", "25mm", "--settle", 0.06)
LAG_SCANS, QUEUED_SCANS = 2, 4


class Desk(Source):
    """Camera and display in one. The projector lags, and events wait in a queue before they are read."""

    name, width, height, size = "desk", 320, 240, (252, 448)

    def __init__(self, folder, shapes):
        self.folder, self.cameras = folder, [BoardCamera(RIG, shape) for shape in shapes]
        self.number, self.shows, self.escape_at, self.faults = 0, 0, None, {}
        self.pose, self.looks, self.shown_s, self.shown_us = 0, 0, 0.0, 0.0
        self.camera = self.cameras[0]
        self.light = self.camera.gathered(np.zeros(self.size[::-1], np.uint8))
        self.coming, self.lingers_until = collections.deque(), 0

    def show(self, image):
        self.shows += image.size > 1
        self.faults.pop(self.shows, lambda: None)()
        if image.size == 1:  # the user moves on once a pose is saved
            self.looks += 1
            saved = len(list(self.folder.glob("capture_*")))
            self.pose = (saved - (self.looks <= self.lingers_until)) % len(self.cameras)
        camera = self.cameras[self.pose]
        light = camera.gathered(cv2.resize(image, self.size, interpolation=cv2.INTER_NEAREST))
        self.coming.append((self.number + QUEUED_SCANS + LAG_SCANS, camera, light))
        self.shown_s, self.shown_us = time.monotonic(), (self.number + QUEUED_SCANS) * PERIOD_US
        self.awaited = 75

    def read(self):
        self.awaited -= 1
        if self.awaited < 0:  # nobody listens: spare the simulation
            time.sleep(0.01)
            return NOTHING
        while self.coming and self.coming[0][0] <= self.number:
            _, self.camera, self.light = self.coming.popleft()
        self.number += 1
        return self.camera.scan(self.light, self.number - 1)

    def host_time(self, t_us):
        return self.shown_s + (t_us - self.shown_us) * 1e-6

    def poll(self):
        return self.shows != self.escape_at

    def close(self):
        pass


@pytest.fixture
def plug_in(monkeypatch):
    def plug(desk):
        monkeypatch.setattr("esl_jax.device.sources.opening.open_source", lambda **_: desk)
        monkeypatch.setattr("esl_jax.device.outputs.display.Display", lambda _: desk)
        return desk

    return plug


def test_gray_codes_are_captured_through_faults_and_resumed(esl, plug_in, tmp_path):
    folder, shapes = tmp_path / "captures", list(board_poses(RIG, 3, seed=3))
    desk = plug_in(Desk(folder, shapes))
    # Events are lost in the first try, the board is moved in the second, and Esc ends the fourth.
    desk.faults = {3: lambda: setattr(desk, "restarts", 1), 20: lambda: setattr(desk, "pose", 1)}
    desk.escape_at = 3 + 36 + 36 + 5
    command = ("calibrate", "graycode", folder, "--out", tmp_path / "rig.yaml")
    output = esl(*command, *FLAGS, status=2).output
    assert "lost events" in output and "the board moved" in output and "poses of the board: 1" in output
    assert [path.name for path in folder.iterdir()] == ["capture_00"]
    assert agreed_settings([folder / "capture_00"], CaptureSettings()) == CaptureSettings(
        (252, 448), 1, (9, 6), 0.025
    )

    desk.escape_at, desk.lingers_until = None, desk.looks + 4
    output = esl(*command, "--live", "--settle", 0.06, "--poses", 2).output
    assert output.startswith("Move to a new pose") and "in 3 poses" in output
    rig = load_rig(tmp_path / "rig.yaml")
    assert (rig.camera.fx, rig.projector.fx, rig.baseline) == pytest.approx(
        (280, 560, RIG.baseline), rel=0.02
    )


def test_a_screen_of_another_size_is_refused(esl, plug_in, tmp_path):
    plug_in(Desk(tmp_path, board_poses(RIG, 1)))
    result = esl(
        "calibrate",
        "graycode",
        tmp_path,
        *FLAGS,
        "--projector",
        "448x252",
        "--out",
        tmp_path / "r.yaml",
        status=2,
    )
    assert "The screen is 252x448" in result.output


def test_the_user_is_told_why_no_pose_is_taken(esl, plug_in, tmp_path):
    desk = plug_in(Desk(tmp_path, board_poses(RIG, 1, seed=3)))
    desk.poll = lambda: desk.looks < 2  # Esc at the second look
    flags = ("--live", "--printed", "--board", "10x7", "--out", tmp_path / "lens.yaml")
    assert "seems to have 9x6" in esl("calibrate", "camera", tmp_path, *flags, status=2).output
    assert cv2.imread(str(tmp_path / "preview.png")).mean() > 5


class Monitor(Desk):
    """The camera looks at the display itself, and fires where its brightness changes."""

    size, real_time = (640, 360), False

    def __init__(self, folder):
        self.folder, self.number, self.shows, self.escape_at = folder, 0, 0, None
        self.seen, self.change, self.rng = np.zeros((240, 320)), 0, np.random.default_rng(0)
        self.lens = dataclasses.replace(RIG.camera, distortion=np.zeros(5))

    def show(self, image):
        heading = 2.4 * len(list(self.folder.glob("view_*")))
        turn = cv2.Rodrigues(0.5 * np.array([np.cos(heading), np.sin(heading), 0.2]))[0]
        placed = np.column_stack([turn[:, :2], [0, 0, 600] - turn[:, :2] @ [320, 180]])
        finer = np.array([[3, 0, 1], [0, 3, 1], [0, 0, 1]]) @ self.lens.matrix
        seen = cv2.resize(
            cv2.warpPerspective(image, finer @ placed, (960, 720)), (320, 240), interpolation=cv2.INTER_AREA
        )
        self.change, self.seen = np.log((seen + 40.0) / (self.seen + 40.0)), seen

    def read(self):
        counts = self.rng.poisson(np.abs(self.change) / 0.5 + np.full((240, 320), 0.002))
        y, x = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 320)
        on = np.broadcast_to(self.change, counts.shape)[y, x] >= 0
        self.change, self.number = 0, self.number + 1
        t_us = np.sort(self.rng.integers(0, 50_000, len(x))) + self.number * 50_000
        return Chunk(Events(t_us, x.astype(np.uint16), y.astype(np.uint16), on))


def test_a_blinking_board_gives_the_lens_live_and_again_from_what_was_saved(esl, plug_in, tmp_path):
    plug_in(Monitor(tmp_path))
    esl("calibrate", "camera", tmp_path, "--source", "camera", "--poses", 5, "--out", tmp_path / "live.yaml")
    esl("calibrate", "camera", tmp_path, "--out", tmp_path / "saved.yaml")
    live, saved = (load_lens(tmp_path / name) for name in ("live.yaml", "saved.yaml"))
    assert live.fx == pytest.approx(280, rel=0.02) and saved.fx == pytest.approx(live.fx)

"""An MP4 video that takes its name only once it is whole."""

import os
from pathlib import Path

import cv2
import numpy as np

from esl_jax.errors import EslError


class VideoWriter:
    """Takes BGR frames of one size. `close` keeps whatever was written."""

    def __init__(self, path: Path, rate_hz: float) -> None:
        self._path, self._rate_hz = path, rate_hz
        self._partial = path.with_name(f".{path.name}.{os.getpid()}.partial.mp4")  # FFmpeg goes by the suffix
        self._writer: cv2.VideoWriter | None = None
        self._frames = 0

    def write(self, frame: np.ndarray) -> None:
        frame = np.pad(frame, ((0, frame.shape[0] % 2), (0, frame.shape[1] % 2), (0, 0)))  # the codec's need
        if self._writer is None:
            self._writer = self._open(frame.shape[1], frame.shape[0])
        self._writer.write(frame)
        self._frames += 1

    def close(self) -> None:
        if self._writer is None:
            return
        self._writer.release()
        self._writer = None
        # OpenCV reports no failed write, so read the file back. Ctrl-C can leave its last frame uncounted.
        capture = cv2.VideoCapture(str(self._partial.absolute()))
        whole = capture.get(cv2.CAP_PROP_FRAME_COUNT) >= max(self._frames, 1)
        capture.release()
        if not whole:
            self._partial.unlink(missing_ok=True)
            raise EslError(f"{self._path} could not be written in full. Free some space and run again.")
        self._partial.replace(self._path)

    def _open(self, width: int, height: int) -> cv2.VideoWriter:
        codec = cv2.VideoWriter.fourcc(*"mp4v")
        rate_hz = round(max(self._rate_hz, 1.0), 2)  # MPEG-4 cannot state finer rates
        writer = cv2.VideoWriter(str(self._partial.absolute()), codec, rate_hz, (width, height))
        if not writer.isOpened():
            raise EslError(
                f"{self._path} cannot be written: the disk is full, or this OpenCV has no MPEG-4 encoder. "
                "Free some space, or use --save picture."
            )
        return writer

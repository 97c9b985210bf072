"""A folder of one run's results, in which earlier ones are neither lost nor mixed in unasked."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from esl_jax.errors import EslError

# The kinds that have a file for each scan, and those that have one for the run.
SCAN_FILES = {
    "npy": "depth_{}.npy",
    "sigma": "sigma_{}.npy",
    "png": "millimetres_{}.png",
    "undistorted": "undistorted_{}.npy",
    "undistorted_png": "undistorted_mm_{}.png",
    "ply": "points_{}.ply",
    "picture": "picture_{}.png",
    "reflectance": "reflectance_{}.png",
    "projector": "projector_{}.npy",
    "rectified": "rectified_cm_{}.npy",
}
RUN_FILES = {"video": "video.mp4", "timestamps": "timestamps.csv", "bag": "bag"}
KINDS = tuple(
    kind for kind in (*SCAN_FILES, *RUN_FILES) if kind != "undistorted_png"
)  # "undistorted" is both
DEMO_NOTE, RECORD, PINHOLE = "simulated.txt", "esl_results.json", "undistorted_intrinsics.json"
CAMERA_INFO, OUR_COMMENT = "camera_info.yaml", "# Written by esl-jax."

_NAMES = "|".join(
    name.replace(".", r"\.").format("[0-9]{5,}")
    for name in (
        *SCAN_FILES.values(),
        RUN_FILES["video"],
        RUN_FILES["timestamps"],
        DEMO_NOTE,
        RECORD,
        PINHOLE,
    )
)
_RESULT = re.compile(_NAMES)
_UNFINISHED = re.compile(rf"\.({_NAMES}|{CAMERA_INFO})\.[0-9]+\.partial(\.mp4)?")


class OutputFolder:
    """Checked at once, but untouched until the first result is at hand, so a failed run costs nothing."""

    def __init__(self, path: Path, overwrite: bool = False, inputs: Sequence[Path] = ()) -> None:
        self.path, self._cleared = path, False
        nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
        if not nearest.is_dir():
            raise EslError(f"{nearest} is a file. Give --out the name of a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise EslError(f"{nearest} cannot be written to. Give --out a folder that can.")
        earlier = self._files(_RESULT) + self._own_of_common_names()
        replaced = {file.parent.resolve() / file.name for file in earlier}
        replaced |= {file.parent.resolve() for file in earlier if file.parent != path}
        if doomed := replaced & {file.resolve() for file in inputs}:
            raise EslError(
                f"The input {min(doomed)} would be replaced by a result. Give --out another folder."
            )
        if earlier and not overwrite:
            raise EslError(
                f"{path} already holds results, such as {earlier[0].name}. Choose another folder, "
                f"or pass --overwrite to delete those {len(earlier)} files first."
            )
        self._earlier = earlier

    def file(self, name: str) -> Path:
        """The path to write `name` to. The first call clears the earlier results; other files stay."""
        if not self._cleared:
            self.path.mkdir(parents=True, exist_ok=True)
            for file in (*self._earlier, *self._files(_UNFINISHED)):
                file.unlink(missing_ok=True)
            for folder in {file.parent for file in self._earlier} - {self.path}:
                with contextlib.suppress(OSError):  # it holds other files too
                    folder.rmdir()
            self._cleared = True
        return self.path / name

    def scan_file(self, kind: str, index: int) -> Path:
        return self.file(SCAN_FILES[kind].format(f"{index:05d}"))

    def check_room_for_bag(self) -> None:
        bag = self.path / RUN_FILES["bag"]
        if bag.exists() and (not bag.is_dir() or set(bag.iterdir()) - set(self._earlier)):
            raise EslError(f"{bag} is not an earlier result, and is in the way. Give --out another folder.")

    def _own_of_common_names(self) -> list[Path]:
        """Users have files called camera_info.yaml and bag too, so the name alone proves nothing."""
        info, record, bag = (self.path / name for name in (CAMERA_INFO, RECORD, RUN_FILES["bag"]))
        own = [info] if info.is_file() and info.read_bytes().startswith(OUR_COMMENT.encode()) else []
        if record.is_file() and b'"bag":' in record.read_bytes():
            own += [file for file in (bag / "bag.mcap", bag / "metadata.yaml") if file.is_file()]
        return own

    def _files(self, pattern: re.Pattern[str]) -> list[Path]:
        return sorted(file for file in self.path.glob("*") if pattern.fullmatch(file.name))

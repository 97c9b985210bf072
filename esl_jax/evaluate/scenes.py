"""What the arguments of `esl eval` stand for: scenes, and the files of their true depth."""

import tokenize
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esl_jax.batch.inputs import RecordingInput, TimeMapInput, open_input
from esl_jax.errors import EslError, EslWarning
from esl_jax.evaluate.comparison import TRUTH_SCANS, Comparison
from esl_jax.evaluate.paper import PAPER_SCENES
from esl_jax.formats.time_maps import find_time_maps


class Scene(NamedTuple):
    name: str
    path: Path
    source: TimeMapInput | RecordingInput
    truth_files: list[Path]  # one for all scans, one for each, or none
    from_paper: bool


def find_scenes(paths: tuple[Path, ...], truth: Path | None, reader: dict[str, Any]) -> list[Scene]:
    """A folder of scenes stands for all of them, in the paper's order."""
    found = [scene for path in paths for scene in _scenes_in(path)]
    if truth and len(found) > 1:
        raise EslError(f"--truth is for one scene, but {len(found)} were given. Score them one at a time.")
    scenes: list[Scene] = []
    for path in found:
        simulated = (path / "time_maps").is_dir() and (path / "depth").is_dir()
        source = open_input(path / "time_maps" if simulated else path, slice(0, TRUTH_SCANS), reader)
        true_depth = truth or (path / "depth" if simulated else None)
        truth_files = _truth_files(true_depth, source) if true_depth else []
        whole = path.resolve()
        name = stem = whole.parent.name if whole.name in ("scans_np", "data.raw") else whole.name
        from_paper = name in PAPER_SCENES and not truth_files and source.files[0].parent.name == "scans_np"
        while name.casefold() in (scene.name.casefold() for scene in scenes):
            name = f"{stem}-{len(scenes) + 1}" if name == stem else f"{name}+"
        scenes.append(Scene(name, path, source, truth_files, from_paper))
    return scenes


def find_truths(
    scene: Scene,
    maps: dict[int, np.ndarray],
    numbers: list[int],
    comparison: Comparison,
    depth_range: tuple[float, float],
) -> tuple[list[np.ndarray], str]:
    """The true depth of the scans with these numbers, and its origin in words."""
    if files := scene.truth_files:
        return [
            _load_truth(files[n % len(files)], maps[n].shape, depth_range) for n in numbers
        ], "exact depth"
    if len(maps) == 1:
        raise EslError(
            f"{scene.path} holds one scan, which cannot be its own truth. Give --truth, or more scans."
        )
    if len(maps) < 0.9 * TRUTH_SCANS:
        warnings.warn(
            f"{scene.path} holds {len(maps)} scans, and the paper's ground truth averages {TRUTH_SCANS}. "
            "This one is noisier and flatters mc3d. Give more scans, or --truth.",
            EslWarning,
            stacklevel=1,
        )
    truth = comparison.averaged_truth(list(maps.values()))
    if np.isnan(truth).all():
        raise EslError(f"{scene.path} gives no depth to average. Check the rig and --depth-range.")
    return [truth] * len(numbers), f"the mean of {len(maps)} MC3D scans"


def _load_truth(path: Path, shape: tuple[int, ...], depth_range: tuple[float, float]) -> np.ndarray:
    """The (height, width) true depth in metres, NaN for none."""
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError) as error:
        raise EslError(
            f"{path} is damaged or not a .npy file. Save the true depth with numpy.save."
        ) from error
    if stored.squeeze().shape != shape or stored.dtype.kind not in "fiu":
        raise EslError(f"{path} holds {stored.dtype} of shape {stored.shape}. Give metres, of shape {shape}.")
    depth = np.array(stored.squeeze(), np.float64)
    true = np.isfinite(depth) & (depth > 0)
    if not true.any():
        raise EslError(f"{path} holds no depth. Give the true depth in metres, with NaN or 0 for none.")
    if not depth_range[0] <= (usual := np.median(depth[true])) <= depth_range[1]:
        raise EslError(
            f"{path} holds depths of about {usual:.4g}, outside {depth_range[0]:g} to {depth_range[1]:g} m. "
            "Save the true depth in metres, or widen --depth-range."
        )
    return np.where(true, depth, np.nan).astype(np.float32)


def _scenes_in(path: Path) -> list[Path]:
    if not path.is_dir() or (path / "scans_np").is_dir():
        return [path]
    order = {name: position for position, name in enumerate(PAPER_SCENES)}
    folders = [folder for folder in path.iterdir() if (folder / "scans_np").is_dir()]
    return sorted(folders, key=lambda folder: (order.get(folder.name, len(order)), folder.name)) or [path]


def _truth_files(path: Path, source: TimeMapInput | RecordingInput) -> list[Path]:
    if not path.is_file() and not any(path.glob("*.[nN][pP][yY]")):
        raise EslError(
            f"{path} is no .npy file and no folder of them. Give --truth the true depth in metres."
        )
    files = find_time_maps(path)
    if len(files) > 1 and isinstance(source, RecordingInput):
        raise EslError(
            f"Which file of {path} goes with which scan of {source.files[0]} cannot be told. "
            "Give --truth one file if the scene is still, or score time maps."
        )
    if len(files) not in (1, len(source.files)):
        raise EslError(
            f"{path} holds {len(files)} depth maps for {len(source.files)} scans. Give one, or one each."
        )
    return files

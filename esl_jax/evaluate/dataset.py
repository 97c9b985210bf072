"""The static scenes of the ESL authors, kept as calib.yaml, SCENE/scans_np/ and SCENE/data.raw."""

import shutil
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from esl_jax.errors import EslError
from esl_jax.evaluate.download import download
from esl_jax.limits import BOUNDED_ZIP

AUTHORS_URL = "https://rpg.ifi.uzh.ch/data/esl/static"
_AUTHORS_RIG_URL = (
    "https://raw.githubusercontent.com/uzh-rpg/ESL/734bf8e88f689db79a0b291b1fb30839c6dd4130/data/calib.yaml"
)
_MAX_UNPACKED_BYTES = 1 << 32  # a scene's sixty maps take about 75 MB
_MAX_MAPS = 10_000


def download_rig(folder: Path, url: str = AUTHORS_URL) -> Path:
    """The authors keep the calibration with their code; a mirror keeps it beside the scenes."""
    url = url.rstrip("/")
    download(_AUTHORS_RIG_URL if url == AUTHORS_URL else f"{url}/calib.yaml", folder / "calib.yaml")
    return folder / "calib.yaml"


def download_scene(folder: Path, scene: str, url: str = AUTHORS_URL, raw: bool = True) -> None:
    """Fetch what `folder / scene` lacks. What is there is left alone."""
    maps, archive = folder / scene / "scans_np", folder / scene / "scans_np.zip"
    url = f"{url.rstrip('/')}/{scene}"
    if not maps.exists():
        ours = not archive.exists()
        download(f"{url}/scans_np.zip", archive)
        unpack_time_maps(archive, maps)
        if ours:
            archive.unlink()
    if raw:
        download(f"{url}/data.raw", folder / scene / "data.raw")


def unpack_time_maps(archive: Path, folder: Path) -> None:
    """Copy the archive's .npy files, and nothing else, into a new folder that appears whole or not at all.

    Only each file's own name is used, and its bytes are copied, so no path or link leads out of the folder.
    """
    partial = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        with zipfile.ZipFile(archive) as opened:
            members = _time_maps(opened, archive)
            partial.mkdir(parents=True)
            for name, member in members.items():
                with opened.open(member) as source, (partial / name).open("wb") as target:
                    shutil.copyfileobj(source, target)
        partial.rename(folder)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
        UnicodeError,
    ) as error:
        raise EslError(f"{archive} is damaged ({error}). Delete it, and run the command again.") from error
    except OSError as error:
        raise EslError(
            f"{archive} cannot be unpacked: {error.strerror or error}. Check the free space; "
            "if there is enough, delete the file. Then run the command again."
        ) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _time_maps(opened: zipfile.ZipFile, archive: Path) -> dict[str, zipfile.ZipInfo]:
    named = [(PureWindowsPath(member.filename).name, member) for member in opened.infolist()]
    named = [(name, member) for name, member in named if name.lower().endswith(".npy") and name[0] != "."]
    if not named:
        fault = "holds no time maps (.npy)"
    elif len({name.casefold() for name, _ in named}) < len(named):
        fault = "holds two time maps of one name"
    elif len(named) > _MAX_MAPS or sum(member.file_size for _, member in named) > _MAX_UNPACKED_BYTES:
        fault = f"holds over {_MAX_MAPS} files or {_MAX_UNPACKED_BYTES >> 30} GiB"
    elif any(member.compress_type not in BOUNDED_ZIP for _, member in named):
        fault = "is packed in an unusual way"
    else:
        return dict(named)
    raise EslError(f"{archive} {fault}, so it is not a scene of the data set. Delete it, and check --url.")

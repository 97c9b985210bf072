"""`--solver FILE`: an exported solver holds its rig and options, which other flags must not contradict."""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from esl_jax.cli.flags.rig import RigFlags
from esl_jax.core.geometry.rig import Rig
from esl_jax.errors import EslError, EslWarning
from esl_jax.export import load_solver
from esl_jax.rigs.document import rig_from_document, rig_to_document
from esl_jax.rigs.files import check_size, describe_rig


def load_solver_file(
    path: Path, calib: RigFlags, options: dict[str, Any], camera_size: tuple[int, int] | None
) -> tuple[Any, Rig]:
    """The compiled solver and its rig. Timing only steers sync, so a rig file may bring its own."""
    solver = load_solver(path)
    rig = rig_from_document(solver.rig_document, str(path))
    check_size(rig.camera, camera_size, "camera", str(path))
    for name, value in options.items():
        if not _same(value, solver.options.get(name)):
            flag = f"--{name.replace('_', '-')}"
            raise EslError(
                f"{path} was exported with {name} = {solver.options.get(name)}, which {flag} cannot change. "
                "Leave the flag out, or export again with it."
            )
    if calib.path is None:
        if calib.overrides:
            raise EslError(f"The rig in {path} cannot be changed by flags. Leave them out, or export again.")
        click.echo(f"Rig of {path}: {describe_rig(rig)}", err=True)
        return solver, rig
    given = calib.load((rig.camera.width, rig.camera.height))
    ours, theirs = rig_to_document(rig), rig_to_document(given)
    for section in ("camera", "projector", "pose", "raster"):
        for key, value in ours[section].items():
            if not _same(value, theirs[section][key]):
                raise EslError(
                    f"{path} was exported for another rig than {calib.path}: {section}.{key} differs. "
                    "Leave out --calib to use the solver's rig, or export again."
                )
    if rig.timing.response and not given.timing.response:
        warnings.warn(
            f"{path} holds a response and {calib.path} none, so paint may show as relief. "
            "Leave out --calib to use the solver's.",
            EslWarning,
            stacklevel=2,
        )
    return solver, given


def _same(one: Any, other: Any) -> bool:
    one, other = np.asarray(one), np.asarray(other)
    if one.shape == other.shape and one.dtype.kind in "if" and other.dtype.kind in "if":
        return bool(np.allclose(one, other, rtol=1e-6, atol=1e-7))
    return bool(one.tolist() == other.tolist())

"""`esl scan --solver` for a board, which has only NumPy, msgpack and the IREE runtime."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from esl_jax.device.cost import measure_cost
from esl_jax.device.live.loop import Step, scan
from esl_jax.device.live.session import Plan, Watcher, run
from esl_jax.device.outputs.display import Display, still_picture
from esl_jax.device.sources.opening import DRIVERS, open_source
from esl_jax.errors import EslError
from esl_jax.export import load_solver
from esl_jax.export.machine import usable_cores
from esl_jax.rigs.plain_rig import PlainRig


def main(argv: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(argv)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        if flags.source.partition(":")[0] == "sim":
            raise EslError(
                "The simulator needs JAX. Write a recording with `esl simulate`, and give its path."
            )
        (_measure if flags.measure else _scan)(flags)
    except (EslError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


def _scan(flags: argparse.Namespace) -> None:
    inputs = flags.source, flags.solver, flags.biases, flags.tune, flags.mask, flags.project
    plan = Plan(flags.out, flags.record, flags.stats, flags.scans, flags.seconds, flags.overwrite, inputs)
    if flags.project == "depth":
        raise EslError(
            "Projecting depth needs JAX. Project 'white' or a picture, or use `esl scan` on a computer."
        )
    if flags.display is not None and flags.project is None:
        raise EslError("--display says where to project, but not what. Add --project white.")
    solver = load_solver(flags.solver)
    print(f"Rig of {flags.solver}: {PlainRig.from_document(solver.rig_document).describe()}", file=sys.stderr)
    names = ("driver", "serial", "biases", "tune", "mask", "trigger", "speed")
    camera = {name: getattr(flags, name) for name in names}
    camera["roi"] = flags.roi and tuple(flags.roi)
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open_source(flags.source, rig=solver, **camera))
        watchers: list[Watcher] = []
        if flags.project is not None:
            picture, display = still_picture(flags.project), stack.enter_context(Display(flags.display))
            display.show(picture)
            watchers.append(lambda _: display.poll())
        run(scan(source, solver, ignore_misfit=flags.ignore_misfit), plan, watchers)


def _measure(flags: argparse.Namespace) -> None:
    if flags.source == "camera":
        raise EslError("--measure takes a recording. Make one with `esl record`, and give it as --source.")
    if flags.out or flags.record or flags.stats or flags.project or flags.mask:
        raise EslError("--measure only prints its figures. Give it nothing but --solver and --source.")
    cost = measure_cost(Path(flags.source), Step.compiled(load_solver(flags.solver)))
    print(*cost.describe(usable_cores()), sep="\n")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Scan with a solver that `esl export` compiled.")
    add = parser.add_argument
    add(
        "--solver",
        type=Path,
        required=True,
        metavar="FILE",
        help="A solver from `esl export`. It is executable code, so run only your own.",
    )
    add(
        "--source",
        default="camera",
        metavar="camera|FILE",
        help="Where the events come from. Default: camera.",
    )
    add(
        "--out",
        action="append",
        default=[],
        metavar="FILE|-|tcp://:PORT",
        help="Write the scans to a file, standard output or a port. Repeat it for several.",
    )
    add("--record", type=Path, metavar="FILE.raw", help="Save the events too.")
    add("--stats", type=Path, metavar="FILE.json", help="Save the statistics at the end.")
    add("--scans", type=int, help="Stop after this many scans.")
    add("--seconds", type=float, help="Stop after this many seconds.")
    add("--overwrite", action="store_true", help="Replace existing files.")
    add("--measure", action="store_true", help="Print what each stage costs here, on a recording.")
    add("--ignore-misfit", action="store_true", help="Only warn if the first scan contradicts the rig.")
    add("--project", metavar="white|IMAGE", help="What to show on the projector. Default: nothing.")
    add("--display", type=int, help="The projector's screen, as `esl doctor` numbers it. Default: the last.")
    add("--driver", choices=DRIVERS, help="The camera's driver. Default: the first that finds a camera.")
    add("--serial", help="A serial number, or a network camera's address. Default: the first.")
    add("--biases", type=Path, metavar="FILE", help="A .bias file. Default: the camera's own.")
    add("--tune", type=Path, metavar="FILE.bias", help="Set the biases whenever this file is saved.")
    add("--mask", type=Path, metavar="FILE", help="Hot pixels to leave out, from `esl calibrate mask`.")
    add(
        "--roi",
        type=int,
        nargs=4,
        metavar=("X", "Y", "WIDTH", "HEIGHT"),
        help="Let only this region of the sensor fire.",
    )
    add("--trigger", action="store_true", help="Enable the camera's trigger input.")
    add("--speed", type=float, default=1.0, help="The speed of a replay. 0 drops no scan. Default: 1.")
    return parser


if __name__ == "__main__":
    sys.exit(main())

"""`esl scan --solver` for a board, which has only NumPy, msgpack and the IREE runtime."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from esl_jax.device.live.loop import scan
from esl_jax.device.live.session import Plan, run
from esl_jax.device.sources.opening import DRIVERS, open_source
from esl_jax.errors import EslError
from esl_jax.export import load_solver


def main(argv: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(argv)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        inputs = flags.source, flags.solver, flags.biases
        plan = Plan(flags.out, flags.record, flags.stats, flags.scans, flags.seconds, flags.overwrite, inputs)
        if flags.source.partition(":")[0] == "sim":
            raise EslError(
                "The simulator needs JAX. Write a recording with `esl simulate`, and give its path."
            )
        solver = load_solver(flags.solver)
        camera = {name: getattr(flags, name) for name in ("driver", "serial", "biases", "trigger", "speed")}
        with open_source(flags.source, roi=flags.roi and tuple(flags.roi), rig=solver, **camera) as source:
            run(scan(source, solver), plan)
    except (EslError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Scan with a solver that `esl export` compiled.")
    add = parser.add_argument
    add("--solver", type=Path, required=True, metavar="FILE", help="It is executable code: trust it.")
    add("--source", default="camera", metavar="camera|FILE", help="Default: camera.")
    add("--out", action="append", default=[], metavar="FILE|-|tcp://:PORT", help="The stream; repeatable.")
    add("--record", type=Path, metavar="FILE.raw", help="Save the events too.")
    add("--stats", type=Path, metavar="FILE.json", help="Save the statistics at the end.")
    add("--scans", type=int, help="Stop after this many.")
    add("--seconds", type=float, help="Stop after this long.")
    add("--overwrite", action="store_true", help="Replace existing files.")
    add("--driver", choices=DRIVERS, help="Default: the first that finds a camera.")
    add("--serial", help="Which camera. Default: the first.")
    add("--biases", type=Path, metavar="FILE", help="A .bias file. Default: the camera's own.")
    add("--roi", type=int, nargs=4, metavar=("X", "Y", "WIDTH", "HEIGHT"), help="The only pixels that fire.")
    add("--trigger", action="store_true", help="Enable the camera's trigger input.")
    add("--speed", type=float, default=1.0, help="Of a replay; 0 takes every scan. Default: 1.")
    return parser


if __name__ == "__main__":
    sys.exit(main())

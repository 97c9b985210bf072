"""`esl bench`: measure speed, memory and accuracy on this machine."""

import importlib
import json
import os
import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import click

_BENCHMARKS = ("solver", "accuracy", "recordings", "live", "loop", "board", "export", "ros")


@click.command("bench")
@click.argument("names", nargs=-1, type=click.Choice(_BENCHMARKS))
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
@click.option(
    "--seconds", type=click.FloatRange(1), default=10, show_default=True, help="The length of each live run."
)
@click.option("--quick", is_flag=True, help="A small run that only shows that the benchmarks work.")
def command(names: tuple[str, ...], as_json: bool, seconds: float, quick: bool) -> None:
    """Measure speed, memory and accuracy on this machine.

    Without a name it runs `solver`, which times each method beside a table lookup.
    All input is simulated. Compare times only within one run.
    """
    import jax

    machine = {"architecture": platform.machine(), "cores": os.cpu_count(), "backend": jax.default_backend()}
    results: dict[str, Any] = {"machine": machine | {name: version(name) for name in ("jax", "numpy")}}
    for name in names or ("solver",):
        run = importlib.import_module(f"esl_jax.evaluate.benchmarks.{name}").run
        results[name] = run(quick, seconds) if name in ("live", "loop") else run(quick)
    click.echo(json.dumps(results, indent=2) if as_json else "\n".join(_lines(results)))


def _lines(figures: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in figures.items():
        if isinstance(value, dict):
            yield f"{indent}{name}"
            yield from _lines(value, indent + "  ")
        else:
            yield f"{indent + name:42} {f'{value:.4g}' if isinstance(value, float) else value}"

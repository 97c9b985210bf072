"""The `esl` command: finds the subcommands, and turns a user's mistake into one message."""

import importlib
import os
import pkgutil
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from esl_jax import __version__
from esl_jax.errors import EslError, EslWarning


class _Commands(click.Group):
    """Each module of this package, but this one and `flags`, holds one `command`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
        return sorted(name for name in names if name not in ("main", "flags"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"esl_jax.cli.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", EslWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly, as a pipeline expects
            except EslError as error:
                message = str(error)
            except OSError as error:
                where = f"{error.filename}: " if error.filename else ""
                message = (
                    f"{where}{error.strerror or error}. Check the path, its permissions and the free space."
                )
        click.echo(f"Error: {message}", err=True)
        ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="esl")
def main() -> None:
    """Depth at 60 Hz from an event camera and a laser projector."""
    _enable_compilation_cache()


def _enable_compilation_cache() -> None:
    """Set through the environment, so that commands which need no JAX do not import it."""
    if "jax" in sys.modules:
        return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    cache = Path(home) / "esl-jax" / "compiled"
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home only costs the compile
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

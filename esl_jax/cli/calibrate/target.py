"""`esl calibrate target`: a board to print."""

from pathlib import Path

import click

from esl_jax.cli.flags.board import BOARD_HELP, LENGTH
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.errors import EslError


@click.command("target")
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The PDF to write.")
@click.option("--board", type=SIZE, default="9x6", show_default=True, help=BOARD_HELP)
@click.option("--square", type=LENGTH, default="24mm", show_default=True, help="The side of a square.")
@click.option(
    "--paper",
    type=click.Choice(["a4", "letter", "a3", "a2", "a1"], case_sensitive=False),
    default="a4",
    show_default=True,
    help="The size of the sheet.",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def command(out: Path, board: tuple[int, int], square: float, paper: str, overwrite: bool) -> None:
    """Draw a checkerboard to print at true scale."""
    from esl_jax.calib.board.checkerboard import Board
    from esl_jax.calib.board.target import save_target

    if out.suffix.lower() != ".pdf":
        raise EslError(
            f"{out} would hold a PDF, the form that keeps its scale. Give a name that ends in .pdf."
        )
    save_target(Board(*board, square), paper, out, overwrite)
    click.echo(f"Wrote {out}. Print it at 100%, and measure the squares.")

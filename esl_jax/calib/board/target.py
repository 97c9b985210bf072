"""The board as a PDF at true scale."""

from pathlib import Path

from esl_jax.calib.board.checkerboard import Board
from esl_jax.errors import EslError, require
from esl_jax.formats.atomic import atomic_path

PAPER_MM = {"a4": (297, 210), "letter": (279.4, 215.9), "a3": (420, 297), "a2": (594, 420), "a1": (841, 594)}
_MARGIN_MM = 18  # white around the squares, with room for the caption above a printer's own margin
_RULER_MM = 100


def save_target(board: Board, paper: str, path: Path, overwrite: bool = False) -> None:
    """The squares, the flags that describe them, and a ruler to check the print against."""
    side = board.square_m * 1e3
    columns, rows = board.columns + 1, board.rows + 1
    width, height = PAPER_MM[paper][:: 1 if columns >= rows else -1]
    largest = min((width - 2 * _MARGIN_MM) / columns, (height - 2 * _MARGIN_MM) / rows)
    if side > largest + 1e-9:
        raise EslError(
            f"{columns}x{rows} squares of {side:g} mm do not fit on {paper} paper. "
            f"Give --square {int(largest)}mm or less, or a larger --paper."
        )
    figure = require("matplotlib.figure", "plots", "Drawing a target").Figure((width / 25.4, height / 25.4))
    page = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    page.set_axis_off()
    left, top = (width - columns * side) / 2, (height + rows * side) / 2
    for row in range(rows):
        dark = [(left + column * side, side) for column in range(row % 2, columns, 2)]
        page.broken_barh(dark, (top - (row + 1) * side, side), color="black", linewidth=0)
    page.broken_barh([(_MARGIN_MM, _RULER_MM)], (6.5, 0.4), color="black", linewidth=0)
    flags = f"--board {board.columns}x{board.rows} --square {side:g}mm"
    caption = f"{flags}    Print at 100%: the line is {_RULER_MM} mm."
    page.text(_MARGIN_MM, 8, caption, size=7, family="sans-serif")
    with atomic_path(path, overwrite) as partial:
        figure.savefig(
            partial, format="pdf", metadata={"CreationDate": None, "Creator": "esl calibrate target"}
        )

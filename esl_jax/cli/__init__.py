"""One thin module a command."""

import sys

_LEFT_OUT_ON_A_BOARD = ("click", "cv2", "flatbuffers", "jax", "jaxlib", "optax", "tqdm", "yaml")


def run() -> None:
    """The program. A board has the package without most of its dependencies, and is told what works."""
    try:
        from esl_jax.cli.main import main

        main(prog_name="esl")
    except ModuleNotFoundError as error:
        if error.name not in _LEFT_OUT_ON_A_BOARD:
            raise
        works = (
            "Scan with run.py, or get the commands for a board with: pip install click"
            if error.name == "click"
            else "On a board, only `esl doctor`, `esl record`, `esl calibrate mask` and `esl scan --solver` "
            "work. Run this on your computer, or install esl-jax with its dependencies."
        )
        print(f"Error: This command needs {error.name}, which is not installed. {works}", file=sys.stderr)
        sys.exit(2)

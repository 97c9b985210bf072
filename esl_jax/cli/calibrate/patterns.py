"""`esl calibrate patterns`: the Gray codes as images, for capturing with other software."""

from pathlib import Path

import click

from esl_jax.cli.flags.sizes import SIZE


@click.command("patterns")
@click.option("--projector", type=SIZE, required=True, help="The projector's size in pixels.")
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The folder to write to.")
@click.option(
    "--step",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="The width of one code, in projector pixels.",
)
@click.option("--overwrite", is_flag=True, help="Replace patterns that exist.")
def command(projector: tuple[int, int], out: Path, step: int, overwrite: bool) -> None:
    """Write the Gray codes, to show and capture with other software."""
    import cv2

    from esl_jax.calib.board.captures import SETTINGS_NAME, CaptureSettings, write_settings
    from esl_jax.calib.board.gray_code import GrayCode
    from esl_jax.formats.atomic import refuse_existing, write_atomically

    code, stale = GrayCode(*projector, step), sorted(out.glob("pattern_[0-9][0-9].png"))
    for path in (*stale, out / SETTINGS_NAME):
        refuse_existing(path, overwrite)
    for index in range(len(code)):
        write_atomically(
            out / f"pattern_{index:02}.png", cv2.imencode(".png", code.pattern(index))[1].tobytes()
        )
    for path in stale:
        if int(path.stem[-2:]) >= len(code):
            path.unlink()
    write_settings(out, CaptureSettings(projector, step))
    click.echo(
        f"Wrote {len(code)} patterns to {out}. For each pose, save what the camera sees of them as "
        f"capture_N/graycode_00.png, ... (or .raw), with a copy of {SETTINGS_NAME}."
    )

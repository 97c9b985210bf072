"""`esl view`."""

import time

import click


@click.command()
@click.argument("stream")
@click.option(
    "--listen",
    default="127.0.0.1:8080",
    show_default=True,
    metavar="[HOST:]PORT",
    help="The address of the page.",
)
def command(stream: str, listen: str) -> None:
    """Show a scan stream as a point cloud in a browser.

    STREAM is what `esl scan --out` wrote or writes: a file, tcp://HOST:PORT, or - for standard input.
    """
    from esl_jax.device.outputs.playback import Playback
    from esl_jax.device.outputs.viewer.page import Viewer
    from esl_jax.device.terminal import stop_signals

    playback = Playback(stream)
    playback.start()
    try:
        playback.join(0.2)  # most faults show at once, and then no page is announced
        if playback.error is not None and playback.newest is None:
            raise playback.error
        with Viewer(listen, stream) as viewer, stop_signals() as stopped:
            viewer.add_controls(playback)
            click.echo(f"Open {viewer.url} (Ctrl-C ends it)", err=True)
            while not stopped():
                if playback.error is not None:
                    raise playback.error
                viewer.update(playback.newest, playback.statistics)
                time.sleep(0.02)
    finally:
        playback.stopped.set()

"""What shows the newest scan while the loop runs: the projector and the viewer. `stack` closes them."""

import contextlib
import sys

from esl_jax.device.live.loop import Scanner
from esl_jax.device.live.session import Watcher
from esl_jax.device.live.statistics import describe
from esl_jax.device.outputs.display import Display, still_picture
from esl_jax.formats.results.stream import TimedScan


def projecting(
    stack: contextlib.ExitStack,
    scanner: Scanner,
    limits: tuple[float, float] | None,
    project: str,
    display: int | None,
    rotate: str | None,
) -> Watcher:
    """Show white, a picture's file or, for "depth", each scan. `rotate` is in degrees clockwise."""
    picture = still_picture("white" if project == "depth" else project)
    screen = stack.enter_context(Display(display))
    screen.show(picture)
    if project != "depth":
        return lambda _: screen.poll()
    from esl_jax.device.outputs.depth_mapping import DepthProjection
    from esl_jax.rigs.document import rig_from_document

    rig = rig_from_document((scanner.setup or {})["rig"])
    return DepthProjection(screen, rig, None if rotate is None else int(rotate) // 90, limits)


def viewing(stack: contextlib.ExitStack, scanner: Scanner, address: str) -> Watcher:
    """Serve the viewer's page at `address`, "PORT" or "HOST:PORT"."""
    from esl_jax.device.outputs.viewer.page import Viewer

    viewer = stack.enter_context(Viewer(address, scanner.source.name))
    print(f"Open {viewer.url}", file=sys.stderr, flush=True)

    def watch(scan: TimedScan | None) -> bool:
        viewer.update(scan, lambda: describe(scanner.stats))
        return True

    return watch

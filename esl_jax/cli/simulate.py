"""`esl simulate`: a RAW recording of a made-up scene, with its truth on request."""

from pathlib import Path

import click

from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.sizes import SIZE
from esl_jax.errors import EslError


@click.command()
@click.option(
    "--out", type=click.Path(path_type=Path), required=True, metavar="FILE", help="The RAW file to write."
)
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Also write rig.yaml, sweeps.csv, the exact depth/ and the time_maps/ there.",
)
@click.option(
    "--scene",
    default="still-life",
    metavar="NAME|FILE",
    help="One of still-life (the default), statue, wall, chart, slats, floor, room and fan; "
    "or a depth image (.npy, .npz) or a mesh (.obj, .ply, .stl).",
)
@click.option(
    "--sensor",
    "preset",
    type=click.Choice(["gen3", "evk4", "simple"]),
    help="A physical model of a Gen3 or an EVK4, or exact times plus noise (simple). [default: gen3]",
)
@click.option("--distance", type=float, help="The scene's distance in metres. [default: the scene's]")
@click.option("--scans", type=click.IntRange(1), default=8, show_default=True, help="How many to record.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="The seed of the noise.")
@click.option("--ideal", is_flag=True, help="Use a sensor with no noise and no latency.")
@click.option(
    "--triggers", type=click.IntRange(0, 1000), default=0, help="Trigger pulses in each scan. [default: none]"
)
@click.option(
    "--encoding",
    type=click.Choice(["evt2", "evt21", "evt3"]),
    default="evt2",
    show_default=True,
    help="The encoding of the RAW file.",
)
@rig_options
@click.option("--camera", type=SIZE, help="The sensor's size, if the rig file lacks it.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier recording and its truth.")
def command(
    out: Path,
    truth: Path | None,
    scene: str,
    preset: str | None,
    distance: float | None,
    ideal: bool,
    encoding: str,
    calib: RigFlags,
    camera: tuple[int, int] | None,
    overwrite: bool,
    **stream: int,
) -> None:
    """Record a simulated scene as Prophesee RAW. Without --calib, the rig is the demo's."""
    from esl_jax.evaluate.truth_folder import TruthFolder, record_scans
    from esl_jax.formats.atomic import refuse_existing
    from esl_jax.formats.events.prophesee.raw_writer import check_raw_size
    from esl_jax.simulate import Sensor
    from esl_jax.simulate.physical.sensor import PRESETS
    from esl_jax.simulate.scene_files import find_scene

    if ideal and preset:
        raise EslError("--ideal is a sensor of its own. Leave out either it or --sensor.")
    refuse_existing(out, overwrite)
    folder = TruthFolder(truth, overwrite) if truth else None
    rig = calib.load(camera, default="demo")
    check_raw_size(out, rig.camera.width, rig.camera.height)
    sensor = Sensor.ideal() if ideal else Sensor() if preset == "simple" else PRESETS[preset or "gen3"]()
    shapes = find_scene(scene, rig, distance)
    events = record_scans(out, rig, shapes, sensor, folder, encoding=encoding, overwrite=overwrite, **stream)
    scans = stream["scans"]
    click.echo(f"Wrote {scans} simulated scan{'s' * (scans > 1)}, {events} events, to {out}")
    if truth:
        click.echo(f"Wrote the rig, the sweeps, the exact depth and the time maps to {truth}")

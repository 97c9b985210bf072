"""`esl simulate`: a RAW recording of a made-up scene, with its truth on request."""

import dataclasses
from pathlib import Path

import click

from esl_jax.cli.flags.rig import RigFlags, rig_options
from esl_jax.cli.flags.sizes import SIZE


@click.command()
@click.option("--out", type=click.Path(path_type=Path), required=True, metavar="FILE", help="The RAW file.")
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Also write rig.yaml, sweeps.csv, the exact depth/ and the time_maps/ there.",
)
@click.option(
    "--scene", default="still-life", show_default=True, help="Or wall, chart, slats, floor, room, fan."
)
@click.option("--distance", type=float, help="To the scene, in metres. [default: the scene's]")
@click.option("--scans", type=click.IntRange(1), default=8, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the noise.")
@click.option("--ideal", is_flag=True, help="A sensor with no noise and no latency.")
@click.option("--triggers", type=click.IntRange(0, 1000), default=0, help="Pulses a scan. [default: none]")
@click.option("--encoding", type=click.Choice(["evt2", "evt21", "evt3"]), default="evt2", show_default=True)
@rig_options
@click.option("--camera", type=SIZE, help="The sensor's size, if the rig file lacks it.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier recording and its truth.")
def command(
    out: Path,
    truth: Path | None,
    scene: str,
    distance: float | None,
    scans: int,
    seed: int,
    ideal: bool,
    triggers: int,
    encoding: str,
    calib: RigFlags,
    camera: tuple[int, int] | None,
    overwrite: bool,
) -> None:
    """Record a simulated scene as Prophesee RAW. Without --calib, the rig is the demo's."""
    from tqdm import tqdm

    from esl_jax.evaluate.truth_folder import TruthFolder
    from esl_jax.formats.atomic import atomic_path, refuse_existing
    from esl_jax.formats.events.prophesee.raw_writer import RawWriter, check_raw_size
    from esl_jax.simulate import Sensor, make_scene, simulate_scans

    refuse_existing(out, overwrite)
    folder = TruthFolder(truth, overwrite) if truth else None
    rig = calib.load(camera, default="demo")
    check_raw_size(out, rig.camera.width, rig.camera.height)
    sensor = Sensor.ideal() if ideal else Sensor()
    if triggers:  # the simulated pulse rises as the laser starts, whatever the rig's own does
        timing = dataclasses.replace(rig.timing, trigger_latency_us=sensor.latency_us, trigger_edge="rising")
        rig = dataclasses.replace(rig, timing=timing)
    shapes = make_scene(scene, rig, distance)
    stream = simulate_scans(rig, shapes, scans, sensor=sensor, seed=seed, triggers_per_scan=triggers)
    events = 0
    with atomic_path(out, overwrite) as partial:
        with RawWriter(partial, rig.camera.width, rig.camera.height, encoding, overwrite=True) as writer:
            for scan in tqdm(stream, total=scans, unit="scan", delay=1, leave=False, disable=None):
                writer.write(scan.chunk)
                events += len(scan.chunk.events)
                if folder:
                    folder.add(scan)
        if folder:
            folder.finish(rig)
    click.echo(f"Wrote {scans} simulated scan{'s' * (scans > 1)}, {events} events, to {out}")
    if truth:
        click.echo(f"Wrote the rig, the sweeps, the exact depth and the time maps to {truth}")

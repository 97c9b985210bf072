"""Error against time for every method, on one scan of a statue. Run it on a quiet machine."""

import jax
import numpy as np
from _experiment import Experiment, rig_for

import esl_jax
from esl_jax.baselines.filters import LOOKUP_MEDIAN, plain_median, with_authors_filters
from esl_jax.evaluate import make_lookup
from esl_jax.evaluate.meters import side_by_side
from esl_jax.simulate import Sensor

experiment = Experiment(
    "tradeoff", "Error against time on a statue at 0.5 m", f"{'method':17}mean error       time"
)
rig = rig_for(experiment.quick)
lookup = make_lookup(rig)
methods = {"lookup": lookup, "lookup, median": lambda phase: lookup(plain_median(phase, LOOKUP_MEDIAN))}
settings = {name: {"method": name} for name in ("mc3d", "sgm", "search")[: 1 if experiment.quick else 3]}
settings |= {f"esl, {steps}": {"steps": steps} for steps in (1, 3, 10, 100)[: 1 if experiment.quick else 4]}
for name, options in settings.items():
    solve = with_authors_filters(name, esl_jax.make_solver(rig, **options))
    methods[name] = lambda phase, solve=solve: np.asarray(jax.block_until_ready(solve(phase)).depth)

scans = {
    "Gen3": experiment.scans("statue")[0],
    "Simple sensor": experiment.scans("statue", sensor=Sensor())[0],
}
time_map = scans["Gen3"].time_map()
ms = side_by_side(
    {name: lambda find=find: find(time_map) for name, find in methods.items()}, 1 if experiment.quick else 3
)
for axis, (title, scan) in zip(experiment.figure.subplots(1, 2, sharey=True), scans.items(), strict=True):
    truth = np.where(scan.depth < 0.65, scan.depth, np.nan)  # the statue, without the wall
    errors = {name: 1e3 * np.nanmean(np.abs(find(scan.time_map()) - truth)) for name, find in methods.items()}
    ours = [name for name in methods if name.startswith("esl")]
    axis.loglog([ms[name] for name in ours], [errors[name] for name in ours], color="C3")
    for name in methods:
        print(f"{title:16}{name:16}{errors[name]:8.2f} mm{ms[name]:8.1f} ms")
        axis.loglog(ms[name], errors[name], "o", color="C3" if name in ours else "C0")
        offset, side = ((5, 1), "left") if name == "mc3d" else ((-5, 2), "right")
        offset, side = ((0, -13), "center") if name in ours else (offset, side)
        axis.annotate(name, (ms[name], errors[name]), offset, textcoords="offset points", fontsize=8, ha=side)
    axis.set(title=title, xlabel="ms a scan (esl: by its number of steps)", ylabel="mean error, mm")
    axis.margins(0.15)
    axis.set_yticks(ticks := [0.3, 0.5, 1, 2, 3, 5], map(str, ticks))
    axis.set_yticks([], minor=True)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.grid(alpha=0.3, which="both")
    axis.label_outer()
experiment.save(9, 3.8)

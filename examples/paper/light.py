"""Three light levels, as in the paper.

The paper finds that timestamps jitter less in more light. Here, more room light makes pixels faster,
and also lowers the laser's contrast.
"""

from _experiment import METHODS, Experiment

experiment = Experiment("light", "A still life in three levels of light")
lights, scores = (0.25, 1, 4), {method: [] for method in METHODS}
for light in lights:
    (scan,) = experiment.scans("still-life", light=light)
    for method in METHODS:
        scores[method].append(experiment.solve(f"light {light:g}", scan, method)[1])

experiment.draw_curves(experiment.figure, "the room's light, relative", lights, scores)
experiment.save(9, 2.9)

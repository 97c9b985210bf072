"""Ray-cast scenes and two models of the event sensor.

Everything here is NumPy and OpenCV, and shares no geometry with the solver that it tests.
"""

from esl_jax.simulate.mesh import Mesh
from esl_jax.simulate.physical.sensor import PhysicalSensor
from esl_jax.simulate.render import Rendering, render
from esl_jax.simulate.scenes import SCENES, make_scene
from esl_jax.simulate.sensor import Sensor
from esl_jax.simulate.shapes import Box, Motion, Plane, Sphere
from esl_jax.simulate.sweeps import SimulatedScan, simulate_scans

__all__ = [
    "SCENES",
    "Box",
    "Mesh",
    "Motion",
    "PhysicalSensor",
    "Plane",
    "Rendering",
    "Sensor",
    "SimulatedScan",
    "Sphere",
    "make_scene",
    "render",
    "simulate_scans",
]

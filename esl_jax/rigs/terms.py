"""The words that rig files and flags share. This needs no JAX, so that `esl --help` can list them."""

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}

# In the projector's image as calibrated: the axis, and whether the laser runs toward smaller coordinates.
SCAN_DIRECTIONS = {
    "left-to-right": ("x", False),
    "right-to-left": ("x", True),
    "top-to-bottom": ("y", False),
    "bottom-to-top": ("y", True),
}

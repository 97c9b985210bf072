"""The result of every solver. It needs no JAX, so that compiled solvers return it too."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jax import Array
    from numpy import ndarray


class Scan(NamedTuple):
    """Depth on the camera's own pixels. Each field is a (height, width) JAX or NumPy array."""

    depth: "Array | ndarray"  # float32, Z in the camera's frame in metres, NaN for none
    sigma: "Array | ndarray"  # float32, the standard deviation of depth in metres, NaN where depth is
    valid: "Array | ndarray"  # bool, True where there is depth
    filled: "Array | ndarray"  # bool, True where that depth comes from hole filling and not from an event

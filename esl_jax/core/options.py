"""The solver's settings. They are static: each set of them compiles once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, TypedDict

from esl_jax.errors import EslError

if TYPE_CHECKING:
    from jax import Array
    from optax import GradientTransformation

Loss = Callable[["Array"], "Array"]  # of each residual, in standard deviations of its pixel
Prior = Callable[["Array", "Array"], "Array"]  # of inverse depth and `Objective.precision`, to one number

METHODS = ("esl", "pointwise", "search", "mc3d", "sgm")
CUSTOM_PARTS = ("optimizer", "loss", "prior")  # options that are code, which no file can hold
FILTERS = ("median", "fill", "tv")


@dataclass(frozen=True)
class Options:
    """See docs/options.md for how to choose."""

    method: str = "esl"
    window: int = 7  # the patch's side W in camera pixels, odd, 3 to 15
    depth_range: tuple[float, float] = (0.25, 10.0)  # metres
    jitter_us: float | None = None  # the timestamps' spread; None measures it in each scan
    steps: int = 1  # of refinement
    optimizer: "GradientTransformation | None" = None  # see `core.refine`
    postprocess: Sequence[str] = ()  # any of FILTERS, applied in the order given
    loss: Loss | None = None  # see `core.make_objective`
    prior: Prior | None = None
    fuse: int = 1  # the most scans that a still part of the scene is averaged over; see `make_fusion`

    def __post_init__(self) -> None:
        # Lists are welcome, but options must hash to serve as a static argument.
        filters = (self.postprocess,) if isinstance(self.postprocess, str) else tuple(self.postprocess)
        object.__setattr__(self, "postprocess", filters)
        object.__setattr__(self, "depth_range", tuple(float(limit) for limit in self.depth_range))
        if self.method not in METHODS:
            raise EslError(f"There is no method {self.method!r}. Choose one of {', '.join(METHODS)}.")
        check_window(self.window)
        if len(self.depth_range) != 2 or not 0 < self.depth_range[0] < self.depth_range[1] < math.inf:
            raise EslError(
                f"The depth range {self.depth_range} is not usable. "
                "Give (near, far) in metres, 0 < near < far."
            )
        if self.jitter_us is not None and not 0 < self.jitter_us < math.inf:
            raise EslError(f"A jitter of {self.jitter_us} us is not usable. Give a positive one, or none.")
        if not isinstance(self.steps, Integral) or self.steps < 1:
            raise EslError(
                f"Refinement cannot take {self.steps} steps. Give 1 or more, or use the method 'pointwise'."
            )
        if not isinstance(self.fuse, Integral) or self.fuse < 1:
            raise EslError(f"Fusion cannot combine {self.fuse} scans. Give 2 or more, or 1 for no fusion.")
        for name in filters:
            if name not in FILTERS:
                raise EslError(f"There is no filter {name!r}. Choose from {', '.join(FILTERS)}.")


class Tuning(TypedDict, total=False):
    """The fields of `Options` that functions take as keywords, for editors and type checkers."""

    depth_range: tuple[float, float]
    jitter_us: float | None
    steps: int
    optimizer: "GradientTransformation | None"
    postprocess: Sequence[str]
    loss: Loss | None
    prior: Prior | None


class AllOptions(Tuning, total=False):
    """Every field of `Options`, for functions that take them all as keywords."""

    method: str
    window: int
    fuse: int


def check_window(window: int) -> None:
    if not isinstance(window, Integral) or window % 2 == 0 or not 3 <= window <= 15:
        raise EslError(f"A window of {window} is not supported. Give an odd number from 3 to 15.")

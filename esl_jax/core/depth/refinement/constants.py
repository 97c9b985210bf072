"""The objective's fitted constants. `examples/fitting/fit_constants.py` fits them, and prints their values.

The optimum is flat, and runs differ by up to a factor of two in some values. Within that, a few were
moved by trial so that the first step lowers the objective on fine ripples too.
Residuals and second differences count in standard deviations of one pixel. Detail is an energy in their
square.
"""

from typing import NamedTuple


class Bending(NamedTuple):
    """The prior at one spacing of its second differences."""

    rough: float  # its weight everywhere
    edge: float  # a bend of the start at which that has fallen to nothing
    flat: float  # a further weight where there is no detail
    flat_edge: float  # the bend at which that has fallen to nothing
    half_at: float  # and the detail that halves it
    linear_from: float  # beyond this bend the penalty grows only linearly, which keeps creases


class Constants(NamedTuple):
    fine: Bending = Bending(8.04, 5.6, 8.0, 3.26, 0.113, 0.16)
    wide: Bending = Bending(0.9, 1.15, 53.3, 0.063, 0.06, 0.109)
    outlier_from: float = 3.45  # a distance from the start at which a measurement begins to lose its pull
    own_noise: float = 0.443  # how far a pixel's noise follows that of its surroundings, and not the scan's
    wide_detail: float = 2.35  # the weight of the detail up to 9 pixels away, beside that up to 3
    rim_detail: float = 0.0913  # what a pixel without depth counts as: surfaces curve at their outlines
    least_sharpness: float = 0.0693  # a pixel's squared width over its noise at which detail counts half
    least_likely: float = 0.0648  # the share that counts whatever that is
    step_most: float = 1.0  # the share of the smoothed residual that the first step adds, given much detail
    step_half_at: float = 0.152  # the detail at which it adds half of that
    step_least: float = 0.022  # the share that it adds without any
    step_sharp_at: float = 1.26  # the detail at which it has turned halfway from smoothing 9 pixels to 5
    step_bare: float = 0.0136  # the share of the unsmoothed residual that it adds, given much detail


FITTED = Constants()


class Spread(NamedTuple):
    """The terms of a pixel's variance after refinement."""

    patch: float = 0.0231  # the weight of the patches' measured noise
    bend: float = 17.2  # of the start's squared bend, which smoothing flattens
    largest_bend: float = 0.00389  # a larger square adds no more
    rim: float = 0.0387  # of the squared number of edges that its second differences meet, from 0 to 4
    edge: float = 2.85  # a second difference that counts as a whole edge
    detail: float = 0.0129  # the noise that comes back with the detail
    detail_half_at: float = 0.207


FITTED_SPREAD = Spread()

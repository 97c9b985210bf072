"""Times the step in the rate of first events where the laser starts or stops.

The fit is to the running count, not to the rate. Pixels form a lattice, so the count strays from its line
only by the few events that jitter carries across each instant, far less than Poisson noise. The model is a
background, plus a step and a slope that jitter has blurred. It is linear in small changes of place and blur.
"""

import math
from dataclasses import dataclass

import numpy as np

from esl_jax.device.sync.light.pixels import Grain, Grid, Pixels, Times, count_in_bands, middle

START, END = 1, -1  # the direction of time that leads into the sweep
OUTSIDE, INSIDE = 6, 14  # the window, in units of the blur
SPOILT = 1.3  # an edge whose error is this much above its best is not plain white on a plain surface
SKIRT_US = 600.0  # how long after the end pixels may fire that are merely late
_STEPS = 2  # samples of the count in each unit
_BANDS = 16  # along the laser's line; each is fitted alone, so that bloom or a shadow in some is voted out
_MOVING_BLURS = 8  # how far before the expected end a guess may move
_SECOND_FIRING_US = 1500.0  # how far back a pixel's first event is looked for

# These thresholds are empirical, and do not follow from the model. tests/device/sync checks them against the
# true limits of simulated sweeps and on recordings, so run it after changing one.
_SETTLED_BLURS = 0.4  # a fit that moves the edge by less needs no further try
_SPILL_SHARE = 0.12  # of the events in one blur of light: more than that just outside is a spill
_THIN_CLOSE = 0.5  # stragglers: the most that a band may hold just after the end, over a lit band's rate
_THIN_SKIRT = 0.3  # and the most in the whole skirt, over a lit band's count
_SKIRT_IN_A_BAND = 0.25  # the largest share of all stragglers that one band may hold
_LEAST_SKIRT = 0.02  # fewer stragglers than this share of the lit events are only noise
_LIT_BAND = 0.25  # of the third brightest band's level
_MISFIT_RATIO = 5  # a band with so many times the median misfit is no plain step
_LEAST_MISFIT = 0.4  # a sample: the median counts as no less
_AGREEMENT = 12  # variances by which a band's edge may differ from the median band's
_JITTER_WIDTH, _PITCH_WIDTH = 3.5, 0.15  # a step's most variance, in squared jitters and squared pitches
_WIDEST_STEP = 2.5  # that variance over the squared blur, where the blur is the larger
_ABRUPT_SHARE = 0.35  # of the level deeper inside, which an abrupt edge reaches at once
_BETTER_SUM = 0.8  # the sum of all bands wins if its error is below this share of the agreeing bands'


def _model() -> np.ndarray:
    u = np.arange(1, (OUTSIDE + INSIDE) * _STEPS + 1) / _STEPS - OUTSIDE
    bell = np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
    step = np.array([(1 + math.erf(value / math.sqrt(2))) / 2 for value in u])
    return np.stack(
        [np.ones_like(u), u, u * step + bell, ((u**2 + 1) * step + u * bell) / 2, -step, bell / 2]
    )


_MODEL = _model()  # rows: constant, background, level, slope, level * shift, level * change of variance
_FIT = np.linalg.pinv(_MODEL)
_SAMPLES = _MODEL.shape[1]


@dataclass(frozen=True)
class Edge:
    t_us: float
    error_us: float
    level: float  # first events a microsecond, just inside
    share: float  # that level, over the level deeper inside
    abrupt: bool  # the line lights at once; the border of a shadow or of the view is crossed gradually


class EdgeFinder:
    """The first events near one limit of one sweep."""

    def __init__(
        self,
        grid: Grid,
        grain: Grain,
        t_us: Times,
        pixel: Pixels,
        side: int,
        near_us: float,
        reach_us: float,
    ) -> None:
        """Keep those within `reach_us` of `near_us`."""
        back_us = _SECOND_FIRING_US if side == END else 0
        more_us = min(_MOVING_BLURS * grain.blur_us, back_us)
        span_us = near_us - reach_us - more_us, near_us + reach_us
        self.t_us, self.pixel = grid.firsts(t_us, pixel, *span_us, back_us - more_us)
        self.side, self._grain = side, grain
        self._band = grid.bands(self.pixel, grain, _BANDS)

    def find(self, guess_us: float, blur_us: float, tries: int) -> Edge | None:
        """The edge nearest to a guess, or None if the rate has no step there."""
        for _ in range(tries):
            edge = self._fit(guess_us, blur_us)
            if edge is None or abs(edge.t_us - guess_us) < max(
                _SETTLED_BLURS * blur_us, min(edge.error_us, blur_us)
            ):
                return edge
            guess_us += max(-2 * blur_us, min(edge.t_us - guess_us, 2 * blur_us))
        return None

    def spills(self, edge: Edge, blur_us: float) -> bool:
        """Whether more light lies just outside an edge than jitter and noise explain."""
        outside = self.side * (edge.t_us - self.t_us) / blur_us
        close, far = (np.count_nonzero((outside > low) & (outside < low + 3)) for low in (2, 5))
        return bool(close - far > _SPILL_SHARE * edge.level * blur_us + 3 * far**0.5)

    def only_stragglers(self, edge: Edge, blur_us: float) -> bool:
        """Whether light follows the end that is thin all along the line, unlike a lit surface's."""
        outside_us, band = self.side * (edge.t_us - self.t_us), self._band
        skirt = np.bincount(
            band[(outside_us > 2 * blur_us) & (outside_us < 2 * blur_us + SKIRT_US)], minlength=1
        )
        lit = np.bincount(band[(outside_us < 0) & (outside_us > -SKIRT_US)], minlength=1)
        close = np.bincount(band[(outside_us > 2 * blur_us) & (outside_us < 4 * blur_us)], minlength=1)
        thin = close.max() < _THIN_CLOSE * lit.max() * 2 * blur_us / SKIRT_US + 2
        spread = skirt.max() < min(_THIN_SKIRT * lit.max(), _SKIRT_IN_A_BAND * skirt.sum() + 3)
        return bool(self.side == END and thin and spread and skirt.sum() > _LEAST_SKIRT * lit.sum())

    def _fit(self, guess_us: float, blur_us: float) -> Edge | None:
        bins = guess_us, self.side * _STEPS / blur_us, OUTSIDE * _STEPS + 1
        counts = count_in_bands(self.t_us, self._band, (_BANDS, _SAMPLES + 2), *bins)[:, 1:-1]
        counts = counts.cumsum(1, dtype=float)
        terms = counts @ _FIT
        _, background, level, _, moved, _ = terms.T.copy()
        residual = counts - terms @ _MODEL
        noise = np.abs(level) + 6 * np.abs(background) + 0.5  # the variance of `moved`
        # In one band the pixels of a column fire together, which moves its edge by up to half a column.
        scatter = noise + (level * (self._grain.pitch_us / blur_us)) ** 2 / 24
        misfit = (residual * residual).sum(1) / scatter
        lit = level > _LIT_BAND * max(sorted(level.tolist())[-3], 0.0) + 0.05
        if not lit.any():
            return None
        plain = lit & (misfit < _MISFIT_RATIO * max(middle(misfit[lit]), _LEAST_MISFIT * _SAMPLES))
        agreed = plain & ((moved - middle(moved[plain] / level[plain]) * level) ** 2 < _AGREEMENT * scatter)
        deep = sum((counts[:, -1] - counts[:, -1 - 6 * _STEPS]).tolist()) / 6 - sum(background.tolist())
        usual_us2 = _JITTER_WIDTH * self._grain.jitter_us**2 + _PITCH_WIDTH * self._grain.pitch_us**2
        widest = usual_us2 / blur_us**2 if blur_us**2 < usual_us2 else _WIDEST_STEP

        def edge_of(bands: np.ndarray, judges: np.ndarray) -> Edge | None:
            _, floor, height, _, shift, _ = (bands @ terms).tolist()
            if height < 2 + 3 * abs(floor) ** 0.5:
                return None
            missed = bands @ residual
            variance = max(float(bands @ noise), 2 * float(missed @ missed) / _SAMPLES)
            _, _, whole, _, _, widening = (judges @ terms).tolist()
            return Edge(
                t_us=guess_us + self.side * blur_us * shift / height,
                error_us=blur_us * variance**0.5 / height,
                level=height / blur_us,
                share=height / max(deep, height),
                abrupt=height > _ABRUPT_SHARE * deep and widening < (widest - 1) * whole + 3 * variance**0.5,
            )

        edge = edge_of(agreed, plain)
        if edge and not agreed[lit].all():
            # A read-out that serves rows in blocks makes the bands ragged; their sum stays a clean step.
            every = np.ones(_BANDS, bool)
            summed = edge_of(every, every)
            if summed and summed.abrupt and summed.error_us < _BETTER_SUM * edge.error_us:
                return summed
        return edge

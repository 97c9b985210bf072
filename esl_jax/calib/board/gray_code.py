"""Gray-code patterns in OpenCV's order, and the projector pixel that each camera pixel sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from esl_jax.errors import EslError
from esl_jax.limits import MAX_PROJECTOR_SIDE

_LIT_SHARE = 0.25  # of a bright pixel's contrast; dark squares and shadows fall below it
_CLEAR_SHARE = 0.15  # of a pixel's own contrast, between a pattern and its inverse
_RESOLVED_SHARE = 0.25  # of the board, that each of a pair must light alone for its stripes to count as seen
_DARK_LEVEL = 0.05
_SOME_SHARE = 0.1  # of the board
_ALIKE_SHARE = 0.04  # of the board, on which two frames of one pattern may differ
_UNPAIRED_SHARE = 0.5  # of the board, that a pair may light twice or not at all, if finer stripes are seen


@dataclass(frozen=True)
class GrayCode:
    """Column bits, then row bits, coarsest first and each followed by its inverse; then white and black."""

    width: int
    height: int
    step: int = 1  # projector pixels a code

    def __post_init__(self) -> None:
        sides = (self.width, self.height)
        if self.step < 1 or not all(4 * self.step <= side <= MAX_PROJECTOR_SIDE for side in sides):
            raise EslError(
                f"There is no Gray code for {self}. Give sides of up to {MAX_PROJECTOR_SIDE} pixels, "
                "and a step from 1 to a quarter of the shorter one."
            )

    def __str__(self) -> str:
        return f"a {self.width}x{self.height} projector with step {self.step}"

    def __len__(self) -> int:
        return 2 * sum(self.bits) + 2

    @property
    def bits(self) -> tuple[int, int]:
        """For columns and for rows."""
        return ((self.width - 1) // self.step).bit_length(), ((self.height - 1) // self.step).bit_length()

    def pattern(self, index: int) -> np.ndarray:
        """The (height, width) uint8 image to project."""
        if index >= len(self) - 2:
            return np.full((self.height, self.width), 255 * (index == len(self) - 2), np.uint8)
        pair, inverse = divmod(index, 2)
        if pair < self.bits[0]:
            code, bit = np.arange(self.width)[None] // self.step, self.bits[0] - 1 - pair
        else:
            code, bit = np.arange(self.height)[:, None] // self.step, sum(self.bits) - 1 - pair
        lit = ((code ^ code >> 1) >> bit & 1) != inverse
        return np.broadcast_to(lit, (self.height, self.width)) * np.uint8(255)

    def decode(self, frame: Callable[[int], np.ndarray]) -> np.ndarray:
        """Projector pixels (height, width, 2) from the camera's frame of each pattern. NaN where unlit.

        Each bit halves the span in which a pixel lies. Where a pattern and its inverse look alike, the
        pixel straddles the stripe's edge or the stripes are too fine to see. Either way the middle of
        the span is the unbiased answer, so the search stops there and the pixel is kept.
        """
        contrast = frame(len(self) - 2) - frame(len(self) - 1)
        bright = contrast[contrast > 0.1 * np.percentile(contrast, 99.5)]
        lit = contrast > (_LIT_SHARE * max(np.median(bright), 0) if bright.size else np.inf)
        pixels, index = np.full((*contrast.shape, 2), np.nan, np.float32), 0
        for axis, bits in enumerate(self.bits):
            code, direction = np.full(contrast.shape, (2**bits - 1) / 2, np.float32), np.float32(-1)
            for bit in reversed(range(bits)):
                difference = frame(index + 1) - frame(index)
                direction = direction * np.sign(difference) * (np.abs(difference) > _CLEAR_SHARE * contrast)
                code += direction * 2 ** (bit - 1)
                index += 2
            pixels[lit, axis] = (code[lit] + 0.5) * self.step - 0.5
        return pixels

    def faulty_frame(self, levels: Sequence[np.ndarray]) -> tuple[int, str, int | None] | None:
        """The first frame that cannot show its pattern: its index, its fault, and any other frame's index.

        `levels` holds each stripe pattern's light (n,) on the board, from 0 under black to 1 under white.
        """
        lit = [level > 0.5 for level in levels]
        for start, bits in zip((0, 2 * self.bits[0]), self.bits, strict=True):
            firsts = range(start, start + 2 * bits, 2)
            # Stripes that the camera resolves bloom little, and coarser ones less.
            finest = max((first for first in firsts if _resolved(*levels[first : first + 2])), default=start)
            for first in firsts:
                dark, pale = sorted((first, first + 1), key=lambda index: levels[index].mean())
                unlit, twice = np.mean(~lit[dark] & ~lit[pale]), np.mean(lit[dark] & lit[pale])
                # A coarse stripe may cover the whole board, and fine ones may all be too dim to show.
                missing = unlit if first < finest else lit[pale].mean() * (first > finest > start)
                if levels[dark].mean() < _DARK_LEVEL and missing > _SOME_SHARE:
                    both = levels[pale].mean() < _DARK_LEVEL
                    return (first, "is black, and so is", first + 1) if both else (dark, "is black", None)
                if first > finest + 2 or unlit + twice < _SOME_SHARE:
                    continue
                for index in (first + 1, first):
                    striped = _SOME_SHARE < lit[index].mean() < 1 - _SOME_SHARE
                    for earlier in reversed(range(0 if striped else max(index - 1, 0), index)):
                        alike = np.mean(lit[earlier] != lit[index]) < _ALIKE_SHARE
                        if alike and (first < finest or (striped and _contrasty(levels[index]))):
                            return index, "repeats", earlier
                if first < finest and unlit + twice > _UNPAIRED_SHARE:
                    return first + 1, "is not the inverse of", first
        return None


def _resolved(pattern: np.ndarray, inverse: np.ndarray) -> bool:
    return bool(min(np.mean(pattern - inverse > 0.5), np.mean(inverse - pattern > 0.5)) > _RESOLVED_SHARE)


def _contrasty(level: np.ndarray) -> bool:
    """Stripes too fine to see give an even grey, which is much the same in every frame."""
    return bool(min(np.mean(level < 0.25), np.mean(level > 0.75)) > _SOME_SHARE)

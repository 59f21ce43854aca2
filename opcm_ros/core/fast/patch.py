"""The slices' numbers, and the shape of the patches that are read from them, for both back ends.

Slices hold 16-bit integers: half the memory of floats, and a patch's row in one vector.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32, Int16

from opcm_ros.core.fast.state import SLICE_BENDS, SLICE_TIMES

EVENT = 256
"""What an event adds to a slice in all, at full size; at a coarser level, that over the level."""
ONE = 1 << 15
"""The factor of fractions that multiply the slices' numbers."""
SPILL = 0.2
"""Share of an event that goes to each side, on top of a bilinear splat: a Gaussian of 0.75 px."""
PLACES = 16
"""Within a pixel, along each axis, at which an event can land."""
SIDE = 16
"""Of a patch, in pixels of the slices. Its outermost ones serve only for the gradient."""
MATCHED_ROWS = 6
"""Rows, at every second pixel, of the quick patches that compare two flows."""
NOWHERE = -1e4
"""The x of a path that is not to be read. Its sums are zero."""

TIME_GAIN, BEND_GAIN = 2, 8
TIMES, BENDS = (
    np.round(gain * ONE * weights).astype(np.int16)
    for gain, weights in ((TIME_GAIN, SLICE_TIMES), (BEND_GAIN, SLICE_BENDS))
)
_X, _M, _T, _B = 1 / 2, 1, 1 / TIME_GAIN, 1 / BEND_GAIN
SUM_UNITS = np.array(
    [*[_X * _X] * 3, *[_X * _T] * 2, *[_X * _B] * 2, _T * _T, _M, _X, _X, _T, _B], np.float32
) / np.float32(EVENT**2)
"""Takes a patch's sums to events. With m the sum of the slices, (x, y) its gradient, and t and b
their sums weighted by time and by bend, they are: xx xy yy, xt yt, xb yb, tt mm, xm ym tm bm."""


def blots() -> Float32[np.ndarray, "2*places*places 4 4"]:
    """What a darker and a brighter event add around each place down and across, at full size."""
    after, middle = (np.arange(PLACES) + 0.5) / PLACES, 1 - 3 * SPILL
    before = 1 - after
    side = np.c_[SPILL * before, SPILL + middle * before, SPILL + middle * after, SPILL * after]
    both = np.einsum("s,ai,bj->sabij", [-EVENT, EVENT], side, side)
    return both.reshape(-1, 4, 4).astype(np.float32)


def measured_weights(cell_px: float) -> Int16[np.ndarray, "16 16"]:
    side = np.pad(_taper(SIDE - 2, cell_px), 1)
    return np.round((ONE - 1) * np.outer(side, side)).astype(np.int16)


def matched_weights(cell_px: float) -> Float32[np.ndarray, "rows 8"]:
    """A weight for each two columns of each row, in events squared."""
    return np.outer(_taper(MATCHED_ROWS, cell_px / 2), _taper(SIDE // 2, cell_px / 2)) / EVENT**2


def _taper(count: int, width: float) -> Float32[np.ndarray, " count"]:
    """A raised cosine that is `width` samples wide at half its height."""
    apart = np.abs(np.arange(count) - (count - 1) / 2)
    return (np.cos(np.minimum(apart / width, 1) * np.pi / 2) ** 2).astype(np.float32)

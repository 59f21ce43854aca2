"""The shape of the patches that are read from the slices, which both back ends share."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

SPILL = 0.2
"""Share of an event that goes to each side, on top of a bilinear splat: a Gaussian of 0.75 px."""
SIDE = 16
"""Of a patch, in pixels of the slices. Its outermost ones serve only for the gradient."""
WIDE, NARROW = (16, 6), (8, 4)
"""Columns, and rows at every second pixel, of the quick patches that compare two flows."""
SUMS = 13
"""Numbers that `measure` gives for a patch. With m the sum of the slices, (x, y) its gradient, and
t and b their sums weighted by time and by bend: xx xy yy, xt yt, xb yb, tt mm, xm ym tm bm."""
NOWHERE = -1e4
"""The x of a path that is not to be read. Its sums are zero."""


def taper(count: int, width: float) -> Float32[np.ndarray, " count"]:
    """A raised cosine that is `width` samples wide at half its height."""
    apart = np.abs(np.arange(count) - (count - 1) / 2)
    return (np.cos(np.minimum(apart / width, 1) * np.pi / 2) ** 2).astype(np.float32)


def tapers(cell_px: float) -> Float32[np.ndarray, "5 16"]:
    """Weights along a patch's side; across and down a `WIDE` one; and likewise a `NARROW` one."""
    table = np.zeros((5, SIDE), np.float32)
    table[0, 1:-1] = taper(SIDE - 2, TAPER * cell_px)
    for row, (cols, rows), width in ((1, WIDE, MATCH * cell_px), (3, NARROW, OUTLINE * cell_px)):
        table[row, :cols], table[row + 1, :rows] = taper(cols, width), taper(rows, width / 2)
    return table


TAPER, MATCH, OUTLINE = 1.0, 1.2, 0.8

"""Draw the outlines into the outputs, where interpolation would blend two surfaces."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.kernels import kernel, subroutine


@kernel
def unblend(
    nodes: Float32[np.ndarray, "fields nodes"],
    outlines: Float32[np.ndarray, "3 links"],
    lattice: Float32[np.ndarray, "fields rows cols"],
) -> None:
    """Beside a jump, give each point of the lattice the values of its own node alone. That goes for
    the next points along the jump too, which a corner would tinge."""
    (_, rows, cols), last = lattice.shape, nodes.shape[1] - 1
    for k in range(outlines.shape[1]):
        first = min(max(int(min(outlines[0, k], outlines[1, k])), 0), last)
        if outlines[0, k] != outlines[1, k]:
            down = abs(outlines[0, k] - outlines[1, k]) > 1
            top, left = 2 * (first // (cols // 2)) - (not down), 2 * (first % (cols // 2)) - down
            for row in range(max(top, 0), min(top + 4, rows)):
                for col in range(max(left, 0), min(left + 4, cols)):
                    node = row // 2 * (cols // 2) + col // 2
                    for field in range(len(nodes)):
                        lattice[field, row, col] = nodes[field, node]


@kernel
def redraw(
    lattice: Float32[np.ndarray, "rows cols channels"],
    outlines: Float32[np.ndarray, "3 links"],
    image: Float32[np.ndarray, "height width channels"],
) -> None:
    """In the enlarged `lattice`, first part each two cells sharply, and then move that border."""
    last = lattice.shape[0] * lattice.shape[1] // 4 - 1
    for turn in range(3):
        for k in range(outlines.shape[1]):
            front = min(max(int(outlines[0, k]), 0), last)
            back = min(max(int(outlines[1, k]), 0), last)
            if front == back:
                continue
            start, end = 0.25 + turn / 4, 0.5 + turn / 4
            if turn == 2:
                start, end = min(outlines[2, k], 0.5), max(outlines[2, k], 0.5)
            surface = back if turn == 1 or (turn == 2 and start < 0.5) else front
            _paint(lattice, front, back, start, end, surface, image)


@subroutine
def _paint(
    lattice: np.ndarray,
    front: int,
    back: int,
    start: float,
    end: float,
    surface: int,
    image: np.ndarray,
) -> None:
    """Fill a strip one cell wide, from `start` to `end` of the way from one node to the other, with
    the plane through the four points of the node `surface`."""
    (height, width, channels), cols = image.shape, lattice.shape[1] // 2
    tall, wide = 2 * height / lattice.shape[0], width / cols
    top, bottom = _pixels(front // cols, back // cols, start, end, tall, height)
    left, right = _pixels(front % cols, back % cols, start, end, wide, width)
    row, col = surface // cols, surface % cols
    for channel in range(channels):
        a, b = lattice[2 * row, 2 * col, channel], lattice[2 * row, 2 * col + 1, channel]
        c, d = lattice[2 * row + 1, 2 * col, channel], lattice[2 * row + 1, 2 * col + 1, channel]
        across, down = (b + d - a - c) / wide, (c + d - a - b) / tall
        first = (a + b + c + d) / 4 + across * (left + 0.5 - (col + 0.5) * wide)
        for j in range(top, bottom):
            value = first + down * (j + 0.5 - (row + 0.5) * tall)
            for i in range(left, right):
                image[np.uint64(j), np.uint64(i), channel] = value
                value += across


@subroutine
def _pixels(
    front: int, back: int, start: float, end: float, cell_px: float, size: int
) -> tuple[int, int]:
    """The strip's first pixel and the one after its last, along one axis."""
    one, other = front + 0.5 + (back - front) * start, front + 0.5 + (back - front) * end
    low, high = (front + 0.0, front + 1.0) if front == back else (min(one, other), max(one, other))
    return max(int(low * cell_px + 0.5), 0), min(int(high * cell_px + 0.5), size)

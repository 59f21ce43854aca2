"""The sizes at which the image of warped events is read. Coarse ones reach further."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import BLOCK_PX

SCALES = (1, 2, 4, 8)


@dataclass(frozen=True, eq=False)
class Level:
    scale: int
    """Canvas pixels in one pixel of this level."""
    block: int
    """Side, in this level's pixels, of the blocks that share a weight."""
    blocks: tuple[int, int]
    """Rows and columns of blocks."""
    down: Float32[np.ndarray, "rows block_rows"]
    """How each row of blocks is shared among the rows of nodes."""
    across: Float32[np.ndarray, "cols block_cols"]
    misfit_scale: float
    """Spread in time, per event, at which a block's evidence has fallen to a quarter."""


def pyramid(canvas: Canvas) -> list[Level]:
    """The levels, from full size down. Their images are padded to halve exactly."""
    largest_px = 2 * SCALES[-1]
    sides = [-(-side // largest_px) * largest_px for side in (canvas.height, canvas.width)]
    levels = []
    for scale in SCALES:
        block = BLOCK_PX if scale == 1 else 2
        down, across = (
            _shares(nodes, canvas.cell_px, side, block * scale)
            for nodes, side in zip(canvas.grid.nodes.shape[1:], sides, strict=True)
        )
        blocks = down.shape[1], across.shape[1]
        levels.append(Level(scale, block, blocks, down, across, 0.25 * scale**1.3))
    return levels


def _shares(nodes: int, cell_px: int, side_px: int, block_px: int) -> Float32[np.ndarray, "n b"]:
    centres = np.arange(block_px / 2, side_px, block_px)
    distance = np.subtract.outer(np.arange(nodes) * cell_px, centres)
    shares = (1 - np.abs(distance) / max(cell_px, block_px)).clip(0)
    return (shares / (shares.sum(axis=0) + 1e-9)).astype(np.float32)

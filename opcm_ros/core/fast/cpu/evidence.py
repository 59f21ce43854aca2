"""One pass over a window's events, on buffers that are allocated once."""

from __future__ import annotations

import math

import numba
import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.cpu import BORDER, f32, kernel
from opcm_ros.core.fast.cpu.events import warp_and_splat
from opcm_ros.core.fast.cpu.pixels import block_sums, gather, shrink
from opcm_ros.core.fast.pyramid import Level, pyramid
from opcm_ros.core.fast.state import Warp
from opcm_ros.core.types import POSES, Window

EVENTS_A_THREAD = 50_000
"""With fewer, waking a thread and reading its image cost more than its help saves."""
_HUGE_PAGE = 2 << 20


def _zeros(shape: tuple[int, ...], huge: bool) -> np.ndarray:
    """Events hit an array all over. NumPy asks for huge pages only from 4 MB up, and only whole
    ones are granted, so a `huge` array is cut from a larger one."""
    if not huge:
        return np.zeros(shape, f32)
    size = 4 * math.prod(shape)
    block = np.zeros(size + 2 * _HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE
    return block[start : start + size].view(f32).reshape(shape)


class _Buffers:
    """One level's images. At full size, each thread splats into a set of its own."""

    def __init__(self, level: Level, threads: int) -> None:
        parts = threads if level.scale == 1 else 1
        height, width = (count * level.block + 2 * BORDER for count in level.blocks)
        self.level = level
        self.images = _zeros((parts, height, width, 2), huge=level.scale == 1)
        self.counts = np.zeros((parts, *level.blocks, 1), f32)
        self.sums = np.zeros((level.blocks[0], 6, level.blocks[1]), f32)


class EventPass:
    """Gives what `portable.evidence.find` gives."""

    def __init__(self, canvas: Canvas, threads: int) -> None:
        self._canvas, self._rays = canvas, _zeros(canvas.event_rays.shape, huge=True)
        self._rays[:] = canvas.event_rays
        self._most_threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        self._buffers = [_Buffers(level, self._most_threads) for level in pyramid(canvas)]

    def load(self, window: Window) -> None:
        """Take the events for the passes that follow."""
        self._threads = min(max(len(window.x) // EVENTS_A_THREAD, 1), self._most_threads)
        numba.set_num_threads(self._threads)  # It holds for the calling thread only.
        bounds, times, self._variance = _slice_up(window.phase)
        self._events = window.x, window.y, window.polarity, bounds, times

    def find(self, warp: Warp, gains: np.ndarray) -> Float32[np.ndarray, "7 rows cols"]:
        canvas, full, wanted = self._canvas, self._buffers[0], gains.tolist()
        images, counts = full.images[: self._threads], full.counts[: self._threads]
        warp_and_splat(
            *self._events, self._rays, *warp, canvas.grid.lens, canvas.cell_px, images, counts
        )
        evidence = np.zeros((7, *warp.fields.shape[1:]), f32)
        for k, at in enumerate(self._buffers):
            if k:
                if not any(wanted[k:]):
                    break
                shrink(images, BORDER, 2, at.images[0])
                shrink(counts, 0, counts.shape[1] // len(at.sums), at.counts[0])
                images, counts = at.images, at.counts
            if wanted[k] or not k:  # The sharpness comes from the full size.
                level = at.level
                block_sums(images, counts, at.sums)
                gather(
                    at.sums, counts, warp.fields[3], level.down, level.across, self._variance,
                    level.scale, level.block, float(wanted[k]), level.misfit_scale, evidence,
                )  # fmt: skip
        return evidence


@kernel
def _slice_up(phase: Float32[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray, float]:
    """Where each slice's events begin, its time less the events' mean time, and their variance."""
    bounds, mean, square = np.full(POSES + 1, len(phase)), 0.0, 0.0
    for k in range(POSES - 1, -1, -1):
        bounds[k] = np.searchsorted(phase, f32(k / POSES)) if k else 0
        share = (bounds[k + 1] - bounds[k]) / max(len(phase), 1)
        mean, square = mean + share * k / POSES, square + share * (k / POSES) ** 2
    times = np.empty(POSES, f32)
    for k in range(POSES):
        times[k] = k / POSES - mean
    return bounds, times, max(square - mean**2, 1e-4)

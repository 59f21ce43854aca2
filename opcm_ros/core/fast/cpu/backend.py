"""Run a step as kernels, one after another, on buffers that are allocated once."""

from __future__ import annotations

import math
import os
from functools import cache

import cv2
import numpy as np

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.cpu import linear, patches
from opcm_ros.core.fast.cpu import slices as splatting
from opcm_ros.core.fast.cpu.helper import share
from opcm_ros.core.fast.geometry import coarse
from opcm_ros.core.fast.model.step import step
from opcm_ros.core.fast.patch import SUM_UNITS, blots, matched_weights, measured_weights
from opcm_ros.core.fast.state import SLICES, Poses, Prior, Report, Scene, Task
from opcm_ros.core.fast.twist import invert
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import POSES, Window

f32 = np.float32
EVENTS_A_THREAD = 15_000
"""With fewer, waking a thread costs about as much as its help saves."""
_HUGE_PAGE = 2 << 20
_POSE_STARTS = np.arange(POSES + 1, dtype=f32) / POSES + np.eye(1, POSES + 1, POSES, dtype=f32)[0]


@cache
def _blots(level: float) -> np.ndarray:
    return np.round(blots() / f32(level)).astype(np.int16)


def _on_huge_pages(shape: tuple[int, ...], kind: type) -> np.ndarray:
    """For an array that is hit all over. NumPy asks for huge pages only from 4 MB up, and only
    whole ones are granted, so it is cut from a larger one."""
    size = np.dtype(kind).itemsize * math.prod(shape)
    block = np.zeros(size + 2 * _HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE
    return block[start : start + size].view(kind).reshape(shape)


class CpuBackend:
    """Its `Loops` give what those of `portable.backend` give."""

    def __init__(self, canvas: Canvas, threads: int, watch: Stopwatch) -> None:
        self._canvas, self.lap = canvas, watch.lap
        self._most_threads = min(threads, SLICES, os.cpu_count() or 1)
        self._rays = _on_huge_pages(canvas.event_rays.shape, f32)
        self._rays[:] = canvas.event_rays
        self._slices = _on_huge_pages((SLICES, canvas.height, canvas.width), np.int16)
        self._measured, self._matched = (
            f(canvas.cell_px) for f in (measured_weights, matched_weights)
        )
        self._apart = np.array([1, canvas.shape[1], math.prod(canvas.shape)], np.int64)
        # Room for each thread to work in.
        self._floats = np.zeros((self._most_threads, splatting.FLOATS), f32)
        self._words = np.zeros((self._most_threads, splatting.WORDS), np.int32)
        self._shorts = np.zeros((self._most_threads, patches.SCRATCH), np.int16)

    def keep(self, scene: Scene) -> Scene:
        return scene

    def run(
        self, window: Window, task: Task, prior: Prior, poses: Poses, scene: Scene
    ) -> tuple[Scene, Report]:
        self._window = window
        self._threads = min(max(len(window.x) // EVENTS_A_THREAD, 1), self._most_threads)
        with np.errstate(all="ignore"):  # The solver sees for itself whether it has diverged.
            report = step(self, self._canvas.grid, task, prior, poses, scene)
        return report.scene, report

    def splat(self, poses: Poses, backdrop: np.ndarray, level: np.float32) -> np.ndarray:
        window, canvas = self._window, self._canvas
        focal, bend, cx, cy = canvas.grid.lens.tolist()
        coarser = float(level)
        given = (
            *(window.x, window.y, window.polarity, window.phase.searchsorted(_POSE_STARTS)),
            *(self._rays, poses, cv2.resize(backdrop.reshape(canvas.shape), canvas.backdrop_size)),
            canvas.backdrop_shift,
            np.array([focal / coarser, bend, coarse(cx, coarser), coarse(cy, coarser)], f32),
            *(_blots(coarser), self._slices),
        )

        def work(thread: int, first: int, end: int) -> None:
            splatting.splat(*given, self._floats[thread], self._words[thread], first, end)

        share(work, SLICES, self._threads)
        return self._slices

    def measure(self, slices: np.ndarray, paths: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(SUM_UNITS), paths.shape[1]), f32)

        def work(thread: int, first: int, end: int) -> None:
            room = self._shorts[thread], self._words[thread]
            patches.measure(slices, paths, self._measured, sums, *room, first, end)

        share(work, paths.shape[1], self._threads)
        return sums

    def match(self, slices: np.ndarray, paths: np.ndarray, rows: int) -> np.ndarray:
        energies = np.zeros((2, *paths.shape[1:]), f32)
        patches.match(slices, paths, self._matched[rows], energies, self._words[0])
        return energies

    def relax(
        self,
        own: np.ndarray,
        links: np.ndarray,
        coupling: np.ndarray,
        block: np.ndarray,
        pull: np.ndarray,
        iterations: int,
    ) -> np.ndarray:
        work, blocks = np.zeros((6, len(pull)), f32), np.empty((2, *block.shape), f32)
        if block.size:
            blocks[0], blocks[1] = block, invert(block)
        linear.relax(own, links, self._apart, coupling, blocks, pull, iterations, work)
        return work[0]

    def top(self, values: np.ndarray, count: int) -> np.ndarray:
        return np.sort(values.argpartition(-count)[-count:])

    def place(self, nodes: int, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        placed = np.zeros((len(values), nodes), f32)
        placed[:, chosen] = values
        return placed

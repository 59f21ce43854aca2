"""Run a step as kernels, one after another, on buffers that are allocated once."""

from __future__ import annotations

import math

import numpy as np

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.cpu import linear, patches
from opcm_ros.core.fast.cpu import slices as splatting
from opcm_ros.core.fast.geometry import coarse
from opcm_ros.core.fast.model.step import step
from opcm_ros.core.fast.patch import NARROW, SUMS, tapers
from opcm_ros.core.fast.state import SLICES, Poses, Prior, Report, Scene, Task
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import POSES, Window

f32 = np.float32
_HUGE_PAGE = 2 << 20
_POSE_STARTS = np.arange(POSES + 1, dtype=f32) / POSES + np.eye(1, POSES + 1, POSES, dtype=f32)[0]


def _on_huge_pages(shape: tuple[int, ...]) -> np.ndarray:
    """For an array that is hit all over. NumPy asks for huge pages only from 4 MB up, and only
    whole ones are granted, so it is cut from a larger one."""
    size = 4 * math.prod(shape)
    block = np.zeros(size + 2 * _HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE
    return block[start : start + size].view(f32).reshape(shape)


class CpuBackend:
    """Its loops give what those of `portable.backend` give."""

    def __init__(self, canvas: Canvas, threads: int, watch: Stopwatch) -> None:
        self._canvas, self.lap, self._tapers = canvas, watch.lap, tapers(canvas.cell_px)
        self._rays = _on_huge_pages(canvas.event_rays.shape)
        self._rays[:] = canvas.event_rays
        self._slices = _on_huge_pages((SLICES, canvas.height, canvas.width))
        self._scratch = np.zeros(max(splatting.SCRATCH, patches.SCRATCH), f32)
        self._corners = np.zeros(SLICES, np.int64)
        self._apart = np.array([1, canvas.shape[1], math.prod(canvas.shape)], np.int64)

    def keep(self, scene: Scene) -> Scene:
        return scene

    def run(
        self, window: Window, task: Task, prior: Prior, poses: Poses, scene: Scene
    ) -> tuple[Scene, Report]:
        self._window = window
        report = step(self, self._canvas.grid, task, prior, poses, scene)
        return report.scene, report

    def splat(self, poses: Poses, backdrop: np.ndarray, level: np.float32) -> np.ndarray:
        window, canvas = self._window, self._canvas
        focal, bend, cx, cy = canvas.grid.lens
        lens = np.array([focal / level, bend, coarse(cx, level), coarse(cy, level)], f32)
        splatting.splat(
            window.x, window.y, window.polarity, window.phase.searchsorted(_POSE_STARTS),
            self._rays, poses, backdrop.reshape(canvas.shape), lens, self._scratch, self._slices,
            0, SLICES,
        )  # fmt: skip
        return self._slices

    def measure(self, slices: np.ndarray, paths: np.ndarray) -> np.ndarray:
        sums = np.zeros((SUMS, paths.shape[1]), f32)
        patches.measure(
            slices, paths, self._tapers[0], self._scratch, self._corners, sums, 0, paths.shape[1]
        )
        return sums

    def match(self, slices: np.ndarray, paths: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        energies = np.zeros((2, *paths.shape[1:]), f32)
        weights = self._tapers[3:] if shape == NARROW else self._tapers[1:3]
        patches.match(slices, paths, weights, *shape, self._corners, energies)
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
            blocks[0], blocks[1] = block, np.linalg.inv(block)
        linear.relax(own, links, self._apart, coupling, blocks, pull, iterations, work)
        return work[0]

    def top(self, values: np.ndarray, count: int) -> np.ndarray:
        return np.sort(values.argpartition(-count)[-count:])

    def place(self, nodes: int, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        placed = np.zeros((len(values), nodes), f32)
        placed[:, chosen] = values
        return placed

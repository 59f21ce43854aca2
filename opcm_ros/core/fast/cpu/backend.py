"""A step as a tape of kernels, recorded once and replayed without Python."""

from __future__ import annotations

import math

import numpy as np

from opcm_ros.core.fast.canvas import Canvas, Grid
from opcm_ros.core.fast.cpu import arrays, linear, patches
from opcm_ros.core.fast.cpu import slices as splatting
from opcm_ros.core.fast.model.step import step
from opcm_ros.core.fast.patch import SIDE, SUM_UNITS, blots, matched_weights, measured_weights
from opcm_ros.core.fast.schedule import LEVELS
from opcm_ros.core.fast.state import (
    GLOBALS,
    ORDERS,
    SLICES,
    Orders,
    Poses,
    Report,
    Scene,
    blank_scene,
)
from opcm_ros.core.native.helpers import cores
from opcm_ros.core.native.tape import Memory, Tape
from opcm_ros.core.stopwatch import Stopwatch
from opcm_ros.core.types import Window

_NODES_A_THREAD = 300
"""With fewer, waking a thread costs about as much as its help saves."""
_PATCHES_A_PART, _TRIES_A_PART, _PRODUCTS_A_PART = 150, 1000, 100_000
"""Each is some tens of microseconds of work."""


class CpuBackend:
    def __init__(self, canvas: Canvas, threads: int, watch: Stopwatch) -> None:
        nodes, self._watch = math.prod(canvas.shape), watch
        self._threads = max(min(threads, SLICES, cores(), nodes // _NODES_A_THREAD), 1)
        memory = Memory()
        self._orders = memory.zeros((ORDERS,))
        self._scene = memory.copy(blank_scene(nodes, 1.0))
        self._earlier = memory.zeros((GLOBALS,))
        self._events = memory.zeros((splatting.ADDRESSES,), np.int64)
        tape, grid = Tape(memory), Grid._make(map(memory.copy, canvas.grid))
        with tape.recording():
            loops = CpuLoops(canvas, tape, self._events)
            self._report = step(loops, grid, self._orders, self._scene, self._earlier)
        self._player, self._stages = tape.player(), tape.marks

    def keep(self, scene: Scene) -> Scene:
        return scene

    def run(self, window: Window, orders: Orders, scene: Scene) -> tuple[Scene, Report]:
        self._held = splatting.point_at(window, self._events)  # The tape has only addresses.
        change: np.ndarray | int = 0
        for one in orders:
            self._orders[:], self._scene[:], self._earlier[:] = one, scene, change
            self._watch.lap("prepare")
            self._player.play(self._threads)
            for stage, tickets in self._stages.items():
                self._watch.lap(stage, self._player.ended_ns.item(tickets - 1))
            scene, change = self._report.scene, self._report.change
        report = Report._make([part.copy() for part in self._report])
        return report.scene, report


class CpuLoops:
    """The `Loops` of one step, while it is recorded. They give what `JaxLoops` give."""

    def __init__(self, canvas: Canvas, tape: Tape, events: np.ndarray) -> None:
        self._canvas, self._events = canvas, events
        self._call, self.lap = tape.call, tape.mark
        self._zeros, self._copy = tape.memory.zeros, tape.memory.copy

    def splat(self, poses: Poses, backdrop: np.ndarray, level: np.ndarray) -> np.ndarray:
        canvas = self._canvas
        behind = self._enlarge(backdrop.reshape(canvas.shape), *canvas.backdrop_size)
        table = np.round([blots() / np.float32(level) for level in LEVELS]).astype(np.int16)
        fixed = map(self._copy, (canvas.event_rays, canvas.grid.lens, table))
        slices = self._zeros((SLICES, canvas.height, canvas.width), np.int16)
        given = self._events, poses, behind, canvas.backdrop_shift, level.reshape(1)
        self._call(splatting.splat, *given, *fixed, slices, parts=SLICES)
        return slices

    def measure(self, slices: np.ndarray, paths: np.ndarray) -> np.ndarray:
        sums = self._zeros((len(SUM_UNITS), paths.shape[1]))
        weights = self._copy(measured_weights(self._canvas.cell_px))
        parts = _parts(paths.shape[1], _PATCHES_A_PART)
        self._call(patches.measure, slices, paths, weights, sums, parts=parts)
        return sums

    def match(self, slices: np.ndarray, paths: np.ndarray) -> np.ndarray:
        energies = self._zeros((2, *paths.shape[1:]))
        weights = self._copy(matched_weights(self._canvas.cell_px))
        parts = _parts(paths[0].size, _TRIES_A_PART)
        self._call(patches.match, slices, paths, weights, energies, parts=parts)
        return energies

    def profile(self, slices: np.ndarray, paths: np.ndarray, down: np.ndarray) -> np.ndarray:
        energies = self._zeros((2, 2, SIDE, len(down)))
        parts = _parts(len(down), _PATCHES_A_PART)
        self._call(patches.profile, slices, paths, down, energies, parts=parts)
        return energies

    def relax(
        self,
        own: np.ndarray,
        links: np.ndarray,
        pull: np.ndarray,
        iterations: int,
        shared: tuple[np.ndarray, ...] = (),
    ) -> np.ndarray:
        shared = shared or tuple(map(self._zeros, [(0, len(own)), (0, 0), (0,)]))
        apart = self._copy(np.array([1, self._canvas.shape[1], math.prod(self._canvas.shape)]))
        work = self._zeros((6, len(own) + len(shared[0])))
        self._call(linear.relax, own, links, apart, pull, *shared, iterations, work)
        return work[0]

    def product(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        out = self._zeros((*other.shape[:-2], len(one), other.shape[-1]))
        parts = 1 + one.size * (other.shape[-1] // 8) // _PRODUCTS_A_PART
        for right, result in zip(
            *(a.reshape(-1, *a.shape[-2:]) for a in (other, out)), strict=True
        ):
            self._call(arrays.product, one, right, result, parts=parts)
        return out

    def inner(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        out = self._zeros((len(one), len(other)))
        self._call(arrays.inner, one, other, out)
        return out

    def total(self, fields: np.ndarray) -> np.ndarray:
        return self.inner(fields, self._copy(np.ones_like(fields[:1]))).reshape(-1)

    def top(self, values: np.ndarray, count: int) -> np.ndarray:
        chosen, room = (self._zeros((size,), np.int32) for size in (count, len(values)))
        self._call(arrays.top, values.view(np.int32), room, chosen)
        return chosen

    def place(self, nodes: int, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        placed = self._zeros((len(values), nodes))
        self._call(arrays.place, chosen, values, placed)
        return placed

    def _enlarge(self, image: np.ndarray, width: int, height: int) -> np.ndarray:
        """Bilinearly."""
        down, across = map(_interpolation, (height, width), image.shape)
        return self.product(self._copy(down), self.product(image, self._copy(across.T)))


def _parts(work: int, most: int) -> int:
    """An even number, so that two threads end together."""
    return 2 * math.ceil(work / (2 * most))


def _interpolation(many: int, few: int) -> np.ndarray:
    """The matrix that takes a few samples to many, over the same length."""
    at = np.clip((np.arange(many) + 0.5) * few / many - 0.5, 0, few - 1)
    return np.maximum(1 - np.abs(at[:, None] - np.arange(few)), 0).astype(np.float32)

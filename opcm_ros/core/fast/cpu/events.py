"""Warp the events to mid-span and splat them into images.

Events go through in runs that fit the nearest cache. Each stage is a loop of its own, so that
all but the look-up and the adding become vector code.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int32, Int64, UInt16
from numba import prange

from opcm_ros.core.fast.cpu import BORDER, f32, kernel, threaded
from opcm_ros.core.fast.cpu.fields import total, transposed
from opcm_ros.core.fast.cpu.quads import add_quad, mix_quads, prefetch
from opcm_ros.core.fast.geometry import NEAREST_Z
from opcm_ros.core.fast.state import BLOCK_PX

RUN = 256
_AHEAD = 16
# A run's columns share one array: at constant offsets, LLVM can see that they do not overlap.
X, Y, INVERSE_DEPTH, RESIDUAL_X, RESIDUAL_Y, U, V, ACROSS, DOWN, SIGN, END = range(0, 11 * RUN, RUN)
Run = Float32[np.ndarray, " columns*run"]
Spots = Int32[np.ndarray, " 2*run"]


@threaded
def warp_and_splat(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    bounds: Int64[np.ndarray, " poses+1"],
    times: Float32[np.ndarray, " poses"],
    rays: Float32[np.ndarray, "height width 2"],
    poses: Float32[np.ndarray, "poses 13"],
    fields: Float32[np.ndarray, "4 rows cols"],
    lens: Float32[np.ndarray, " 4"],
    cell_px: int,
    images: Float32[np.ndarray, "threads image_rows image_cols 2"],
    counts: Float32[np.ndarray, "threads block_rows block_cols 1"],
) -> None:
    """Fill each thread's image with M0 and M1, and count its events by block.

    Slice k of the span holds events `bounds[k]` to `bounds[k + 1]`, all with one pose and time.
    """
    for thread in prange(len(images)):
        image, count = images[thread], counts[thread]
        run, spots, scene, guess = _prepare(fields, image, count)
        for k in range(thread, len(poses), len(images)):
            for first in range(bounds[k], bounds[k + 1], RUN):
                end = min(first + RUN, bounds[k + 1])
                _turn(x[first:end], y[first:end], rays, poses[k], guess, run)
                _land(poses[k], lens, end - first, run)
                _look_up(scene, f32(1 / cell_px), end - first, run, spots)
                _land(poses[k], lens, end - first, run)
                _splat(polarity[first:end], times[k], run, spots, image, count)


@kernel
def _prepare(fields: np.ndarray, image: np.ndarray, count: np.ndarray) -> tuple:
    """Clear a thread's image. Give it scratch space, the scene by node, and the scene's mean."""
    image.reshape(-1).fill(0)
    count.reshape(-1).fill(0)
    scene = transposed(fields.reshape(4, -1)).reshape((*fields.shape[1:], 4))
    nodes = f32(fields[0].size)
    guess = total(fields[0]) / nodes, total(fields[1]) / nodes, total(fields[2]) / nodes
    return np.zeros(END, f32), np.zeros(2 * RUN, np.int32), scene, guess


@kernel
def _whole_vectors(count: int) -> int:
    """Leftovers of an earlier run are harmless to work on, and cheaper than a scalar tail."""
    return min((count + 63) & ~63, RUN)


@kernel
def _turn(
    x: np.ndarray, y: np.ndarray, rays: np.ndarray, pose: np.ndarray, guess: tuple, run: Run
) -> None:
    """Set X and Y to the undistorted rays in the mid-span camera's axes, and guess the scene."""
    for i in range(len(x)):
        run[U + i], run[V + i] = rays[y[i], x[i], 0], rays[y[i], x[i], 1]
    r0, r1, r2, r3, r4, r5, r6, r7, r8 = pose[:9]
    for i in range(_whole_vectors(len(x))):
        a, b = run[U + i], run[V + i]
        per_z = f32(1) / max(r6 * a + r7 * b + r8, f32(NEAREST_Z))
        run[X + i], run[Y + i] = (r0 * a + r1 * b + r2) * per_z, (r3 * a + r4 * b + r5) * per_z
        run[INVERSE_DEPTH + i], run[RESIDUAL_X + i], run[RESIDUAL_Y + i] = guess


@kernel
def _land(pose: np.ndarray, lens: np.ndarray, count: int, run: Run) -> None:
    """Set U and V to the canvas pixel at mid-span."""
    tx, ty, tz, seconds = pose[9:]
    focal, bend, cx, cy = lens
    for i in range(_whole_vectors(count)):
        x, y, inverse_depth = run[X + i], run[Y + i], run[INVERSE_DEPTH + i]
        x, y = x + inverse_depth * (tx - x * tz), y + inverse_depth * (ty - y * tz)
        gain = f32(2) * focal / (f32(1) + np.sqrt(f32(1) + f32(4) * bend * (x * x + y * y)))
        run[U + i] = gain * x + cx - run[RESIDUAL_X + i] * seconds
        run[V + i] = gain * y + cy - run[RESIDUAL_Y + i] * seconds


@kernel
def _look_up(
    scene: Float32[np.ndarray, "rows cols 4"], per_cell: float, count: int, run: Run, spots: Spots
) -> None:
    """Set the scene values to those at U and V."""
    rows, cols, _ = scene.shape
    for i in range(_whole_vectors(count)):
        col, row = run[U + i] * per_cell, run[V + i] * per_cell
        left, top = _floor_within(col, cols - 2), _floor_within(row, rows - 2)
        spots[i] = np.int32(4 * np.int32(top * np.int32(cols) + left))
        run[ACROSS + i] = min(max(col - f32(left), f32(0)), f32(1))
        run[DOWN + i] = min(max(row - f32(top), f32(0)), f32(1))
    nodes = scene.reshape(-1)
    for i in range(count):
        at, across, down = np.intp(spots[i]), run[ACROSS + i], run[DOWN + i]
        both = across * down
        run[INVERSE_DEPTH + i], run[RESIDUAL_X + i], run[RESIDUAL_Y + i], _ = mix_quads(
            nodes,
            (at, at + 4, at + 4 * cols, at + 4 * cols + 4),
            (f32(1) - across - down + both, across - both, down - both, both),
        )


@kernel
def _splat(
    polarity: np.ndarray, time: float, run: Run, spots: Spots, image: np.ndarray, counts: np.ndarray
) -> None:
    """Add the events at U and V bilinearly. One that lands outside adds zero."""
    rows, cols, _ = image.shape
    height, width, block_cols = rows - 2 * BORDER, cols - 2 * BORDER, np.int32(counts.shape[1])
    for i in range(_whole_vectors(len(polarity))):
        col, row = run[U + i] - f32(0.5), run[V + i] - f32(0.5)
        inside = (
            (col >= f32(0)) & (col < f32(width - 1)) & (row >= f32(0)) & (row < f32(height - 1))
        )
        left, top = _floor_within(col, width - 2), _floor_within(row, height - 2)
        run[ACROSS + i], run[DOWN + i], run[SIGN + i] = col - f32(left), row - f32(top), f32(inside)
        spots[i] = np.int32(2 * np.int32(np.int32(top + BORDER) * np.int32(cols) + left + BORDER))
        left = _floor_within(run[U + i] * f32(1 / BLOCK_PX), block_cols - 1)
        top = _floor_within(run[V + i] * f32(1 / BLOCK_PX), len(counts) - 1)
        spots[RUN + i] = np.int32(top * block_cols + left)
    for i in range(len(polarity)):  # In the loop below, this would be an unpredictable branch.
        run[SIGN + i] *= f32(1) if polarity[i] else f32(-1)
    pixels, blocks = image.reshape(-1), counts.reshape(-1)
    for i in range(len(polarity)):
        ahead = np.intp(spots[min(i + _AHEAD, RUN - 1)])
        prefetch(pixels, ahead)
        prefetch(pixels, ahead + 2 * cols)
        blocks[np.uint32(spots[RUN + i])] += abs(run[SIGN + i])
        sign, across = run[SIGN + i], run[ACROSS + i]
        low = sign * run[DOWN + i]
        for at, share in ((np.intp(spots[i]), sign - low), (spots[i] + 2 * cols, low)):
            right = share * across
            add_quad(pixels, at, (share - right, (share - right) * time, right, right * time))


@kernel
def _floor_within(value: float, last: int) -> np.int32:
    """An index from 0 to `last`. The bounds are applied to the integer, so NaN obeys them too."""
    return min(max(np.int32(value), np.int32(0)), np.int32(last))

"""From the images of warped events to the evidence at the nodes."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32
from numba import prange

from opcm_ros.core.fast.cpu import BORDER, f32, index, kernel, threaded
from opcm_ros.core.fast.cpu.fields import mix, total, transposed
from opcm_ros.core.fast.state import CROWD_FLOOR, EDGE_PX, NOISE_EDGES

_RING = 8
"""Blurred rows kept: those of a block, and one on either side."""
_RUN = 512
"""Columns multiplied at a time. At constant offsets, LLVM can see that their sums lie apart."""


@kernel
def shrink(
    parts: Float32[np.ndarray, "parts rows cols channels"],
    border: int,
    factor: int,
    out: Float32[np.ndarray, "new_rows new_cols channels"],
) -> None:
    """Sum the parts, and squares of `factor` pixels, inside a border that both have."""
    channels = out.shape[2]
    column = np.empty(parts[0, 0].size, f32)
    for row in range(len(out) - 2 * border):
        column.fill(0)
        for part in range(len(parts)):
            for line in range(border + factor * row, border + factor * (row + 1)):
                fine = parts[part, line].reshape(-1)
                for c in range(len(column)):
                    column[c] += fine[c]
        first, second = column[border * channels :], column[(border + 1) * channels :]
        line_sum = out[border + row].reshape(-1)[border * channels :]
        for k in range(channels):
            for c in range(out.shape[1] - 2 * border):
                at = index(factor * channels * c + k)
                line_sum[index(channels * c + k)] = first[at] + (
                    second[at] if factor > 1 else f32(0)
                )


@threaded
def block_sums(
    images: Float32[np.ndarray, "threads image_rows image_cols 2"],
    counts: Float32[np.ndarray, "threads block_rows block_cols 1"],
    sums: Float32[np.ndarray, "block_rows 6 block_cols"],
) -> None:
    """Blur, differentiate, multiply and sum by block. Each thread takes a band of the image."""
    threads = len(images)
    for thread in prange(threads):
        first, end = len(sums) * thread // threads, len(sums) * (thread + 1) // threads
        _sum_band(images, counts, first, end, sums)


@kernel
def _sum_band(
    images: np.ndarray, counts: np.ndarray, first: int, end: int, sums: np.ndarray
) -> None:
    """One row of blocks at a time, from a ring of blurred rows that never leaves the cache."""
    width = images.shape[2]
    block = (width - 2 * BORDER) // sums.shape[2]
    ring, column = np.zeros((_RING, 2, width), f32), np.empty(2 * width, f32)
    scratch, blurred = np.empty(6 * _RUN, f32), 0
    for j in range(first, end):
        if not _any_event(counts, j):
            sums[j].fill(0)
            continue
        for row in range(max(blurred, j * block), (j + 1) * block + 2):
            _blur_row(images, row, column, ring[row % _RING])
        blurred = (j + 1) * block + 2
        for left in range(0, width - 2 * BORDER, _RUN):
            count = min(_RUN, width - 2 * BORDER - left)
            _multiply(ring, j * block, block, left, count, scratch)
            _add_up(scratch, block, left // block, count // block, sums[j])


@kernel
def _any_event(counts: np.ndarray, j: int) -> bool:
    """Whether an event fell near enough to row `j` of blocks to be blurred into it."""
    for thread in range(len(counts)):
        for count in counts[thread, max(j - 2, 0) : j + 3].ravel():
            if count > 0:
                return True
    return False


@kernel
def _blur_row(images: np.ndarray, top: int, column: np.ndarray, out: np.ndarray) -> None:
    """Sum the threads' images, blur by 1-2-1 both ways at row `top + 1`, and part M0 from M1."""
    for thread in range(len(images)):
        rows = images[thread].reshape(images.shape[1], -1)
        above, here, below = rows[top], rows[top + 1], rows[top + 2]
        for c in range(len(column)):
            column[c] = (column[c] if thread else f32(0)) + above[c] + f32(2) * here[c] + below[c]
    m0, m1 = out[0], out[1]
    for c in range(len(m0) - 2):
        m0[c] = (column[2 * c] + f32(2) * column[2 * c + 2] + column[2 * c + 4]) * f32(1 / 16)
        m1[c] = (column[2 * c + 1] + f32(2) * column[2 * c + 3] + column[2 * c + 5]) * f32(1 / 16)


@kernel
def _multiply(
    ring: np.ndarray, top: int, block: int, left: int, count: int, scratch: np.ndarray
) -> None:
    """Sum xx, xy, yy, xt, yt and tt down a block's rows, two at a time, for `count` columns.

    (x, y) is the gradient of M0 and t is M1; (u, v) and s are the same for the lower row.
    """
    scratch.fill(0)
    for row in range(top + 1, top + 1 + block, 2):
        above, upper = ring[(row - 1) % _RING, 0, left:], ring[row % _RING, 0, left:]
        lower, below = ring[(row + 1) % _RING, 0, left:], ring[(row + 2) % _RING, 0, left:]
        upper_m1, lower_m1 = ring[row % _RING, 1, left:], ring[(row + 1) % _RING, 1, left:]
        for c in range(min(count, _RUN)):
            x, y = f32(0.5) * (upper[c + 2] - upper[c]), f32(0.5) * (lower[c + 1] - above[c + 1])
            u, v = f32(0.5) * (lower[c + 2] - lower[c]), f32(0.5) * (below[c + 1] - upper[c + 1])
            t, s = upper_m1[c + 1], lower_m1[c + 1]
            scratch[c] += x * x + u * u
            scratch[_RUN + c] += x * y + u * v
            scratch[2 * _RUN + c] += y * y + v * v
            scratch[3 * _RUN + c] += x * t + u * s
            scratch[4 * _RUN + c] += y * t + v * s
            scratch[5 * _RUN + c] += t * t + s * s


@kernel
def _add_up(scratch: np.ndarray, block: int, first: int, count: int, sums: np.ndarray) -> None:
    """Sum the columns of `_multiply` across `count` blocks, from block `first` on."""
    for k in range(6):
        line, out = scratch[k * _RUN :], sums[k, first:]
        if block == 4:  # With a constant stride, these loops become vector code.
            for i in range(count):
                out[i] = line[4 * i] + line[4 * i + 1] + line[4 * i + 2] + line[4 * i + 3]
        else:
            for i in range(count):
                out[i] = line[2 * i] + line[2 * i + 1]


@kernel
def gather(
    sums: Float32[np.ndarray, "block_rows 6 block_cols"],
    counts: Float32[np.ndarray, "parts block_rows block_cols 1"],
    inside: Float32[np.ndarray, "rows cols"],
    down: Float32[np.ndarray, "rows block_rows"],
    across: Float32[np.ndarray, "cols block_cols"],
    variance: float,
    level: int,
    block: int,
    gain: float,
    misfit_scale: float,
    evidence: Float32[np.ndarray, "7 rows cols"],
) -> None:
    """Weigh each block, and add its shares to the nodes around it."""
    parts, block_rows, block_cols, _ = counts.shape
    crowd = np.zeros((block_rows + 2, block_cols + 2), f32)
    for part in range(parts):
        for j in range(block_rows):
            for i in range(block_cols):
                crowd[j + 1, i + 1] += counts[part, j, i, 0]
    floor = f32(CROWD_FLOOR * total(crowd) / (block_rows * block_cols) + 1e-6)
    inside = mix(transposed(down), transposed(mix(transposed(across), transposed(inside))))
    edge_px, per_px = f32(EDGE_PX * level), f32(1 / (block * level))
    per_misfit, slope = f32(1 / (variance * misfit_scale)), f32(variance / level)
    weighed, weights = np.zeros((block_rows, 7, block_cols), f32), np.empty(block_cols, f32)
    for j in range(block_rows):
        above, here, below, out = crowd[j, 1:], crowd[j + 1], crowd[j + 2, 1:], weighed[j]
        for i in range(block_cols):
            near = above[i] + below[i] + here[i] + here[i + 2]
            per_event = f32(1) / (f32(0.5) * here[i + 1] + f32(0.125) * near + floor)
            misfit = f32(1) + sums[j, 5, i] * per_event * per_misfit
            seen = min(max((inside[j, i] - edge_px) * per_px + f32(0.5), f32(0)), f32(1))
            weights[i] = f32(gain * block * block / level) * seen * per_event / (misfit * misfit)
        for k in range(5):
            factor = slope if k < 3 else f32(-1)
            for i in range(block_cols):
                out[k, i] = factor * weights[i] * sums[j, k, i]
        if level == 1:
            for i in range(block_cols):
                out[5, i] = (sums[j, 0, i] + sums[j, 2, i]) * f32(1 / NOISE_EDGES)
                out[6, i] = here[i + 1]
    by_row = mix(down, weighed.reshape(block_rows, -1)).reshape(-1, block_cols)
    by_node = mix(across, transposed(by_row))
    for k in range(7):
        for row in range(len(down)):
            for col in range(len(across)):
                evidence[k, row, col] += by_node[col, index(7 * row + k)]

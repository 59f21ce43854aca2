"""Small operations on fields that live on the grid's nodes."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.cpu import f32, index, kernel


@kernel
def cell_at(rows: int, cols: int, col: float, row: float) -> tuple:
    """The cell that `sample` reads, and the place in it. Beyond the grid, and for NaN, its edge."""
    left, top = min(max(int(col), 0), cols - 2), min(max(int(row), 0), rows - 2)
    return index(top), index(left), min(max(row - top, 0.0), 1.0), min(max(col - left, 0.0), 1.0)


@kernel
def sample(fields: Float32[np.ndarray, "channels rows cols"], channel: int, cell: tuple) -> float:
    top, left, down, across = cell
    low, right = top + index(1), left + index(1)
    above = (1 - across) * fields[channel, top, left] + across * fields[channel, top, right]
    below = (1 - across) * fields[channel, low, left] + across * fields[channel, low, right]
    return above + down * (below - above)


@kernel
def blur(
    fields: Float32[np.ndarray, "channels rows cols"], sigma: float
) -> Float32[np.ndarray, "channels rows cols"]:
    """Gaussian mean over `sigma` nodes."""
    channels, rows, cols = fields.shape
    down, across = _means(rows, sigma), _means(cols, sigma)
    out = np.empty_like(fields)
    for k in range(channels):
        copy(transposed(mix(across, transposed(mix(down, fields[k])))), out[k])
    return out


@kernel
def _means(count: int, sigma: float) -> Float32[np.ndarray, "count count"]:
    weights, reach = np.zeros((count, count), f32), int(3.7 * sigma)
    bell = [np.exp(-0.5 * (d / sigma) ** 2) for d in range(reach + 1)]
    for i in range(count):
        near, total = range(max(i - reach, 0), min(i + reach + 1, count)), 0.0
        for j in near:
            total += bell[abs(i - j)]
        for j in near:
            weights[i, j] = bell[abs(i - j)] / total
    return weights


@kernel
def mix(
    shares: Float32[np.ndarray, "new old"], rows: Float32[np.ndarray, "old width"]
) -> Float32[np.ndarray, "new width"]:
    """A matrix product that passes over the many zeros in `shares`."""
    out = np.zeros((len(shares), rows.shape[1]), f32)
    for new in range(len(shares)):
        for old in range(len(rows)):
            share = shares[new, old]
            if share > 0:
                for c in range(rows.shape[1]):
                    out[new, c] += share * rows[old, c]
    return out


@kernel
def transposed(field: Float32[np.ndarray, "rows cols"]) -> Float32[np.ndarray, "cols rows"]:
    out = np.empty((field.shape[1], field.shape[0]), f32)
    for j in range(field.shape[0]):
        for i in range(field.shape[1]):
            out[i, j] = field[j, i]
    return out


@kernel
def copy(field: Float32[np.ndarray, "rows cols"], out: Float32[np.ndarray, "rows cols"]) -> None:
    """Numba's slice assignment is slow to compile and to run."""
    for j in range(field.shape[0]):
        for i in range(field.shape[1]):
            out[j, i] = field[j, i]


@kernel
def dilate(field: Float32[np.ndarray, "rows cols"]) -> Float32[np.ndarray, "rows cols"]:
    """The largest value among each node and its eight neighbours."""
    rows, cols = field.shape
    out, tall = np.empty_like(field), np.empty(cols + 2, f32)
    for j in range(rows):
        above, below = index(max(j - 1, 0)), index(min(j + 1, rows - 1))
        for i in range(cols):
            tall[i + 1] = max(field[above, i], field[j, i], field[below, i])
        tall[0], tall[cols + 1] = tall[1], tall[cols]
        for i in range(cols):
            out[j, i] = max(tall[i], tall[i + 1], tall[i + 2])
    return out


@kernel
def combine(
    weights: Float32[np.ndarray, " k"], fields: Float32[np.ndarray, "k 2 rows cols"]
) -> Float32[np.ndarray, "2 rows cols"]:
    """The weighted sum of the first few fields."""
    out = np.zeros(fields.shape[1:], f32)
    for k in range(len(weights)):
        add(out.ravel(), weights[k], fields[k].ravel())
    return out


@kernel
def add(
    total: Float32[np.ndarray, " n"], gain: np.float32, term: Float32[np.ndarray, " m"]
) -> None:
    for i in range(len(term)):
        total[i] += gain * term[i]


@kernel
def dot(a: Float32[np.ndarray, " n"], b: Float32[np.ndarray, " m"]) -> np.float32:
    total = f32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def total(field: Float32[np.ndarray, "rows cols"]) -> np.float32:
    flat, result = field.ravel(), f32(0)
    for i in range(len(flat)):
        result += flat[i]
    return result

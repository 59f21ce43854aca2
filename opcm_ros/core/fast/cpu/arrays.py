"""The few operations on whole arrays that a step needs, as routines for a tape."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32, Int32

from opcm_ros.core.fast.cpu.lanes import load, spread, store
from opcm_ros.core.native.machine import clear

f32, i32 = np.float32, np.int32


def product(
    one: Float32[np.ndarray, "rows terms"],
    other: Float32[np.ndarray, "terms cols"],
    out: Float32[np.ndarray, "rows cols"],
    part: int,
    parts: int,
) -> None:
    """`one @ other`, in blocks of four rows by eight columns. The last ones overlap the others.
    Narrower rows spill into the next, which one part writes after them."""
    (rows, terms), cols = one.shape, other.shape[1]
    for top in range(4 * part, rows, 4 * parts):
        second, third, fourth = (
            min(top + 1, rows - 1),
            min(top + 2, rows - 1),
            min(top + 3, rows - 1),
        )
        for block in range(0, cols, 8):
            left = max(min(block, cols - 8), 0)
            a = b = c = d = spread(f32(0))
            for k in range(terms):
                row = load(other, k * cols + left)
                a, b = a + spread(one[top, k]) * row, b + spread(one[second, k]) * row
                c, d = c + spread(one[third, k]) * row, d + spread(one[fourth, k]) * row
            store(out, top * cols + left, a)
            store(out, second * cols + left, b)
            store(out, third * cols + left, c)
            store(out, fourth * cols + left, d)


def inner(
    one: Float32[np.ndarray, "rows n"],
    other: Float32[np.ndarray, "cols n"],
    out: Float32[np.ndarray, "rows cols"],
    part: int,
    parts: int,
) -> None:
    """`one @ other.T`."""
    for row in range(len(one)):
        for col in range(len(other)):
            total = f32(0)
            for n in range(one.shape[1]):
                total += one[row, n] * other[col, n]
            out[row, col] = total


def top(
    bits: Int32[np.ndarray, " n"],
    ranks: Int32[np.ndarray, " n"],
    chosen: Int32[np.ndarray, " count"],
    part: int,
    parts: int,
) -> None:
    """Where the largest floats are, in order of place. The least of them is found bit by bit."""
    for n in range(len(bits)):
        ranks[n] = bits[n] ^ (bits[n] >> 31 & 0x7FFFFFFF)  # Integers in the floats' order.
    least, above = -(1 << 31), 0
    for bit in range(31, -1, -1):
        tried, count = i32(least + (1 << bit)), i32(0)
        for n in range(len(ranks)):
            count = i32(count + (ranks[n] >= tried))
        least, above = (int(tried), above) if count >= len(chosen) else (least, int(count))
    ties, taken = len(chosen) - above, 0
    for n in range(len(ranks)):
        if ranks[n] > least or (ranks[n] == least and ties > 0):
            chosen[taken] = n
            ties, taken = ties - (ranks[n] == least), taken + 1


def place(
    chosen: Int32[np.ndarray, " count"],
    values: Float32[np.ndarray, "rows count"],
    placed: Float32[np.ndarray, "rows n"],
    part: int,
    parts: int,
) -> None:
    clear(placed)
    for k in range(len(chosen)):
        for row in range(len(values)):
            placed[row, chosen[k]] = values[row, k]

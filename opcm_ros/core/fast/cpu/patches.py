"""Read patches from the slices, each moved along its own path."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.cpu.lanes import load, spread, store, total
from opcm_ros.core.fast.patch import NOWHERE, SIDE
from opcm_ros.core.fast.state import SLICE_BENDS, SLICE_TIMES, SLICES
from opcm_ros.core.kernels import kernel

f32 = np.float32
_AREA = SIDE * SIDE
_M, _T, _B, _SHARES, SCRATCH = 8, 16 + _AREA, 16 + 2 * _AREA, 16 + 3 * _AREA, 48 + 3 * _AREA


@kernel
def measure(
    slices: Float32[np.ndarray, "slices height width"],
    paths: Float32[np.ndarray, "6 n"],
    weights: Float32[np.ndarray, " 16"],
    scratch: Float32[np.ndarray, " scratch"],
    corners: np.ndarray,
    sums: Float32[np.ndarray, "13 n"],
    first: int,
    end: int,
) -> None:
    """The `SUMS` of patches `first` to `end`, read bilinearly."""
    _, height, width = slices.shape
    zero, half, middle = spread(0), spread(0.5), f32((SIDE - 1) / 2)
    for n in range(first, end):
        if paths[0, n] < NOWHERE / 2:
            continue
        for k in range(SLICES):
            x = paths[0, n] + paths[2, n] * SLICE_TIMES[k] + paths[4, n] * SLICE_BENDS[k] - middle
            y = paths[1, n] + paths[3, n] * SLICE_TIMES[k] + paths[5, n] * SLICE_BENDS[k] - middle
            left = min(max(np.int64(x), 0), width - SIDE - 1)
            top = min(max(np.int64(y), 0), height - SIDE - 1)
            corners[k] = (k * height + top) * width + left
            scratch[_SHARES + k] = min(max(x - f32(left), f32(0)), f32(1))
            scratch[_SHARES + SLICES + k] = min(max(y - f32(top), f32(0)), f32(1))
        for at in range(_M, _SHARES, 8):
            store(scratch, at, zero)
        # Two slices at a time, which halves the traffic to the three sums.
        for k in range(SLICES // 2):
            late = SLICES - 1 - k
            a0, b0 = spread(scratch[_SHARES + k]), spread(scratch[_SHARES + SLICES + k])
            a1, b1 = spread(scratch[_SHARES + late]), spread(scratch[_SHARES + SLICES + late])
            time, bend = spread(SLICE_TIMES[late]), spread(SLICE_BENDS[k])
            for col in range(0, SIDE, 8):
                p, q = corners[k] + col, corners[late] + col
                above0 = load(slices, p) + a0 * (load(slices, p + 1) - load(slices, p))
                above1 = load(slices, q) + a1 * (load(slices, q + 1) - load(slices, q))
                for at in range(col, _AREA, SIDE):
                    p, q = p + width, q + width
                    below0 = load(slices, p) + a0 * (load(slices, p + 1) - load(slices, p))
                    below1 = load(slices, q) + a1 * (load(slices, q + 1) - load(slices, q))
                    early, later = above0 + b0 * (below0 - above0), above1 + b1 * (below1 - above1)
                    store(scratch, _M + at, load(scratch, _M + at) + (early + later))
                    store(scratch, _T + at, load(scratch, _T + at) + time * (later - early))
                    store(scratch, _B + at, load(scratch, _B + at) + bend * (early + later))
                    above0, above1 = below0, below1
        xx = xy = yy = xt = yt = xb = yb = tt = mm = xm = ym = tm = bm = zero
        for row in range(1, SIDE - 1):
            for col in range(0, SIDE, 8):
                at, w = row * SIDE + col, spread(weights[row]) * load(weights, col)
                gx = half * (load(scratch, _M + at + 1) - load(scratch, _M + at - 1))
                gy = half * (load(scratch, _M + at + SIDE) - load(scratch, _M + at - SIDE))
                m, t, b = load(scratch, _M + at), load(scratch, _T + at), load(scratch, _B + at)
                wx, wy, wm = w * gx, w * gy, w * m
                xx, xy, yy, tt = xx + wx * gx, xy + wx * gy, yy + wy * gy, tt + w * t * t
                xt, yt, xb, yb = xt + wx * t, yt + wy * t, xb + wx * b, yb + wy * b
                mm, xm, ym, tm, bm = mm + wm * m, xm + wx * m, ym + wy * m, tm + wm * t, bm + wm * b
        sums[0, n], sums[1, n], sums[2, n], sums[3, n] = total(xx), total(xy), total(yy), total(xt)
        sums[4, n], sums[5, n], sums[6, n], sums[7, n] = total(yt), total(xb), total(yb), total(tt)
        sums[8, n], sums[9, n], sums[10, n] = total(mm), total(xm), total(ym)
        sums[11, n], sums[12, n] = total(tm), total(bm)


@kernel
def match(
    slices: Float32[np.ndarray, "slices height width"],
    paths: Float32[np.ndarray, "4 tries n"],
    weights: Float32[np.ndarray, "2 16"],
    cols: int,
    rows: int,
    corners: np.ndarray,
    energies: Float32[np.ndarray, "2 tries n"],
) -> None:
    """The energy of the slices' sum, and the sum of their energies, on straight paths."""
    _, height, width = slices.shape
    for n in range(paths.shape[2]):
        for c in range(paths.shape[1]):
            if paths[0, c, n] < NOWHERE / 2:
                continue
            x, y = paths[0, c, n] - f32(cols / 2 - 1), paths[1, c, n] - f32(rows - 1.5)
            for k in range(SLICES):
                left = min(max(np.int32(x + paths[2, c, n] * SLICE_TIMES[k]), 0), width - SIDE)
                top = min(max(np.int32(y + paths[3, c, n] * SLICE_TIMES[k]), 0), height - SIDE)
                corners[k] = (k * height + top) * width + left
            together = apart = spread(0)
            for row in range(rows):
                for col in range(0, cols, 8):
                    at, m, squares = 2 * row * width + col, spread(0), spread(0)
                    for k in range(SLICES):
                        value = load(slices, corners[k] + at)
                        m, squares = m + value, squares + value * value
                    w = spread(weights[1, row]) * load(weights, col)
                    together, apart = together + w * m * m, apart + w * squares
            energies[0, c, n], energies[1, c, n] = total(together), total(apart)

"""Read patches from the slices, each moved along its own path."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32, Int16

from opcm_ros.core.fast.cpu.lanes import load, products, scaled, spread, store, total
from opcm_ros.core.fast.patch import BENDS, EVENT, MATCHED_ROWS, NOWHERE, ONE, SIDE, TIMES
from opcm_ros.core.fast.state import SLICE_BENDS, SLICE_TIMES, SLICES
from opcm_ros.core.kernels import subroutine
from opcm_ros.core.native.machine import on_stack, prefetch

f32, i16, i32 = np.float32, np.int16, np.int32
_AREA = SIDE * SIDE
_AHEAD = 48
"""Pixels. The next nodes lie to the right, in more rows than the CPU can follow by itself."""
_M, _T, _B, _SCRATCH = range(0, 4 * _AREA, _AREA)
_ACROSS, _DOWN, _PLACES = SLICES, 2 * SLICES, 3 * SLICES
_EVEN = np.resize([ONE - 1, 0], SIDE + 1).astype(i16)


def measure(
    slices: Int16[np.ndarray, "slices height width"],
    paths: Float32[np.ndarray, "6 n"],
    weights: Int16[np.ndarray, "16 16"],
    sums: Float32[np.ndarray, "13 n"],
    part: int,
    parts: int,
) -> None:
    """The sums of the patches, read bilinearly."""
    scratch, places = on_stack(_SCRATCH, i16), on_stack(_PLACES, i32)
    _, height, width = slices.shape
    middle, nothing = f32((SIDE - 1) / 2), spread(f32(0))
    for n in range(paths.shape[1] * part // parts, paths.shape[1] * (part + 1) // parts):
        if paths[0, n] < NOWHERE / 2:
            for k in range(len(sums)):
                sums[k, n] = 0
            continue
        for k in range(SLICES):
            x = paths[0, n] + paths[2, n] * SLICE_TIMES[k] + paths[4, n] * SLICE_BENDS[k] - middle
            y = paths[1, n] + paths[3, n] * SLICE_TIMES[k] + paths[5, n] * SLICE_BENDS[k] - middle
            left = min(max(i32(x), i32(0)), i32(width - SIDE - 1))
            top = min(max(i32(y), i32(0)), i32(height - SIDE - 1))
            places[k] = (k * height + top) * width + left
            places[_ACROSS + k] = i32(min(max(x - f32(left), f32(0)), f32(1)) * f32(ONE - 1))
            places[_DOWN + k] = i32(min(max(y - f32(top), f32(0)), f32(1)) * f32(ONE - 1))
        for at in range(0, _SCRATCH, SIDE):
            store(scratch, at, spread(i16(0)))
        # An early and a late slice at a time: their weights are the same but for the sign.
        for k in range(SLICES // 2):
            late = SLICES - 1 - k
            a0, b0 = spread(i16(places[_ACROSS + k])), spread(i16(places[_DOWN + k]))
            a1, b1 = spread(i16(places[_ACROSS + late])), spread(i16(places[_DOWN + late]))
            time, bend = spread(TIMES[late]), spread(BENDS[k])
            p, q = np.intp(places[k]), np.intp(places[late])
            above0 = load(slices, p) + scaled(load(slices, p + 1) - load(slices, p), a0)
            above1 = load(slices, q) + scaled(load(slices, q + 1) - load(slices, q), a1)
            for at in range(0, _AREA, SIDE):
                p, q = p + width, q + width
                prefetch(slices, p + _AHEAD)
                prefetch(slices, q + _AHEAD)
                below0 = load(slices, p) + scaled(load(slices, p + 1) - load(slices, p), a0)
                below1 = load(slices, q) + scaled(load(slices, q + 1) - load(slices, q), a1)
                early = above0 + scaled(below0 - above0, b0)
                later = above1 + scaled(below1 - above1, b1)
                store(scratch, _M + at, load(scratch, _M + at) + (early + later))
                store(scratch, _T + at, load(scratch, _T + at) + scaled(later - early, time))
                store(scratch, _B + at, load(scratch, _B + at) + scaled(early + later, bend))
                above0, above1 = below0, below1
        xx = xy = yy = xt = yt = xb = yb = tt = mm = xm = ym = tm = bm = nothing
        for at in range(SIDE, _AREA - SIDE, SIDE):
            gx = load(scratch, _M + at + 1) - load(scratch, _M + at - 1)
            gy = load(scratch, _M + at + SIDE) - load(scratch, _M + at - SIDE)
            m, t, b = load(scratch, _M + at), load(scratch, _T + at), load(scratch, _B + at)
            w = load(weights, at)
            wx, wy, wm = scaled(gx, w), scaled(gy, w), scaled(m, w)
            xx, xy, yy = xx + products(wx, gx), xy + products(wx, gy), yy + products(wy, gy)
            xt, yt, tt = xt + products(wx, t), yt + products(wy, t), tt + products(scaled(t, w), t)
            xb, yb, mm = xb + products(wx, b), yb + products(wy, b), mm + products(wm, m)
            xm, ym = xm + products(wx, m), ym + products(wy, m)
            tm, bm = tm + products(wm, t), bm + products(wm, b)
        sums[0, n], sums[1, n], sums[2, n], sums[3, n] = total(xx), total(xy), total(yy), total(xt)
        sums[4, n], sums[5, n], sums[6, n], sums[7, n] = total(yt), total(xb), total(yb), total(tt)
        sums[8, n], sums[9, n], sums[10, n] = total(mm), total(xm), total(ym)
        sums[11, n], sums[12, n] = total(tm), total(bm)


def match(
    slices: Int16[np.ndarray, "slices height width"],
    paths: Float32[np.ndarray, "4 tries n"],
    weights: Float32[np.ndarray, "rows 8"],
    energies: Float32[np.ndarray, "2 tries n"],
    part: int,
    parts: int,
) -> None:
    """The energy of the slices' sum, and the sum of their energies, on straight paths."""
    width = slices.shape[2]
    nothing, places = spread(f32(0)), on_stack(SLICES, i32)
    for n in range(paths.shape[2] * part // parts, paths.shape[2] * (part + 1) // parts):
        for c in range(paths.shape[1]):
            if paths[0, c, n] < NOWHERE / 2:
                energies[0, c, n] = energies[1, c, n] = 0
                continue
            _place(slices, paths, c, n, f32(MATCHED_ROWS - 1.5), places)
            together = apart = nothing
            for row in range(MATCHED_ROWS):
                m, squares, w = spread(i16(0)), nothing, load(weights, 8 * row)
                for k in range(SLICES):
                    at = places[k] + 2 * row * width
                    prefetch(slices, at + _AHEAD)
                    value = load(slices, at)
                    m, squares = m + value, squares + products(value, value)
                together, apart = together + w * products(m, m), apart + w * squares
            energies[0, c, n], energies[1, c, n] = total(together), total(apart)


def profile(
    slices: Int16[np.ndarray, "slices height width"],
    paths: Float32[np.ndarray, "4 2 n"],
    down: Float32[np.ndarray, " n"],
    energies: Float32[np.ndarray, "2 2 16 n"],
    part: int,
    parts: int,
) -> None:
    """The energies of `match` in each row of a patch if `down`, or else in each column."""
    width, nothing, unit = slices.shape[2], spread(f32(0)), f32(1 / EVENT**2)
    places, columns = on_stack(SLICES, i32), on_stack(SIDE, f32)
    for n in range(len(down) * part // parts, len(down) * (part + 1) // parts):
        for c in range(2):
            if paths[0, 0, n] < NOWHERE / 2:
                for line in range(SIDE):
                    energies[0, c, line, n] = energies[1, c, line, n] = 0
                continue
            _place(slices, paths, c, n, f32(SIDE / 2 - 1), places)
            if down[n] > 0:
                for line in range(SIDE):
                    m, squares = spread(i16(0)), nothing
                    for k in range(SLICES):
                        value = load(slices, places[k] + line * width)
                        m, squares = m + value, squares + products(value, value)
                    energies[0, c, line, n] = unit * total(products(m, m))
                    energies[1, c, line, n] = unit * total(squares)
                continue
            for odd in range(2):  # A lane sums two columns, so one of them is masked.
                mask, together, apart = load(_EVEN, odd), nothing, nothing
                for row in range(0, SIDE, 2):
                    m = spread(i16(0))
                    for k in range(SLICES):
                        value = scaled(load(slices, places[k] + row * width), mask)
                        m, apart = m + value, apart + products(value, value)
                    together = together + products(m, m)
                store(columns, 0, together)
                store(columns, SIDE // 2, apart)
                for k in range(SIDE // 2):
                    energies[0, c, 2 * k + odd, n] = f32(2) * unit * columns[k]
                    energies[1, c, 2 * k + odd, n] = f32(2) * unit * columns[SIDE // 2 + k]


@subroutine
def _place(
    slices: np.ndarray, paths: np.ndarray, c: int, n: int, above: np.float32, places: np.ndarray
) -> None:
    """Where the patch of a straight path starts in each slice, `above` rows over its middle."""
    _, height, width = slices.shape
    x, y = paths[0, c, n] - f32(SIDE / 2 - 1), paths[1, c, n] - above
    across, down = paths[2, c, n], paths[3, c, n]
    for k in range(SLICES):
        left = min(max(i32(x + across * SLICE_TIMES[k]), i32(0)), i32(width - SIDE))
        top = min(max(i32(y + down * SLICE_TIMES[k]), i32(0)), i32(height - SIDE))
        places[k] = i32(i32(i32(k * height) + top) * i32(width)) + left

"""Warp the events to the window's start, and splat them into the slices.

Events go through in runs that fit the nearest cache. Each stage is a loop of its own, so that
the arithmetic becomes vector code. For that, constants are float32: Numba would widen the rest.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int64, UInt16

from opcm_ros.core.fast.cpu.lanes import add_four
from opcm_ros.core.fast.geometry import NEAREST_Z
from opcm_ros.core.fast.patch import SPILL
from opcm_ros.core.kernels import kernel

f32, unsigned = np.float32, np.uint32
RUN = 256
# A run's columns share one array: at constant offsets, LLVM can see that they do not overlap.
_X, _Y, _DEPTH, _SIGN, SCRATCH = range(0, 5 * RUN, RUN)


@kernel
def splat(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    bounds: Int64[np.ndarray, " poses+1"],
    rays: Float32[np.ndarray, "height width 2"],
    poses: Float32[np.ndarray, "poses 12"],
    backdrop: Float32[np.ndarray, "rows cols"],
    lens: Float32[np.ndarray, " 4"],
    run: Float32[np.ndarray, " scratch"],
    slices: Float32[np.ndarray, "slices canvas_height canvas_width"],
    first_slice: int,
    end_slice: int,
) -> None:
    """Fill some of the slices. Events `bounds[k]` to `bounds[k + 1]` have the pose `poses[k]`."""
    count, height, width = slices.shape
    rows, cols = backdrop.shape
    per_x, per_y = f32(cols / rays.shape[1]), f32(rows / rays.shape[0])
    focal, bend, cx, cy = lens[0], lens[1], lens[2], lens[3]
    one, half, side, each = f32(1), f32(0.5), f32(SPILL), len(poses) // count
    for k in range(first_slice * each, end_slice * each):
        image, p = slices[k // each], poses[k]
        if k % each == 0:  # Just before it is filled, so that it is then in the cache.
            for j in range(height):
                for i in range(width):
                    image[j, i] = 0
        r0, r1, r2, r3, r4, r5, r6, r7, r8 = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8]
        tx, ty, tz = p[9], p[10], p[11]
        for first in range(bounds[k], bounds[k + 1], RUN):
            length = min(RUN, bounds[k + 1] - first)
            for i in range(length):
                at = np.uint64(first + i)
                run[_X + i], run[_Y + i] = rays[y[at], x[at], 0], rays[y[at], x[at], 1]
                run[_SIGN + i] = f32(2) * f32(polarity[at]) - one
                col = min(max((f32(x[at]) + half) * per_x - half, f32(0)), f32(cols - 1.001))
                row = min(max((f32(y[at]) + half) * per_y - half, f32(0)), f32(rows - 1.001))
                left, top = unsigned(col), unsigned(row)
                right, low, a = left + unsigned(1), top + unsigned(1), col - f32(left)
                above = backdrop[top, left] + a * (backdrop[top, right] - backdrop[top, left])
                below = backdrop[low, left] + a * (backdrop[low, right] - backdrop[low, left])
                run[_DEPTH + i] = above + (row - f32(top)) * (below - above)
            for i in range(min((length + 31) & ~31, RUN)):
                a, b, depth = run[_X + i], run[_Y + i], run[_DEPTH + i]
                per_z = one / max(r6 * a + r7 * b + r8, f32(NEAREST_Z))
                a, b = (r0 * a + r1 * b + r2) * per_z, (r3 * a + r4 * b + r5) * per_z
                a, b = a + depth * (tx - a * tz), b + depth * (ty - b * tz)
                gain = f32(2) * focal / (one + np.sqrt(one + f32(4) * bend * (a * a + b * b)))
                run[_X + i], run[_Y + i] = gain * a + cx, gain * b + cy
            for i in range(length):
                u, v, sign = run[_X + i], run[_Y + i], run[_SIGN + i]
                col0, row0 = np.int32(u), np.int32(v)
                if 1 <= col0 < width - 2 and 1 <= row0 < height - 2:
                    a, b = u - f32(col0), v - f32(row0)
                    spot, middle = (row0 - 1) * width + col0 - 1, one - f32(3) * side
                    across = (
                        side - side * a,
                        side + middle * (one - a),
                        side + middle * a,
                        side * a,
                    )
                    add_four(image, spot, sign * (side - side * b), across)
                    add_four(image, spot + width, sign * (side + middle * (one - b)), across)
                    add_four(image, spot + 2 * width, sign * (side + middle * b), across)
                    add_four(image, spot + 3 * width, sign * side * b, across)

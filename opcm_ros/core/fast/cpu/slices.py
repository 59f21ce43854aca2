"""Warp the events to the window's start, and splat them into the slices.

Events go through in runs that fit the nearest cache. Each stage is a loop of its own, so that
the arithmetic becomes vector code. For that, constants are float32: Numba would widen the rest.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float32, Int16, Int32, Int64, UInt16

from opcm_ros.core.fast.cpu.lanes import add_four
from opcm_ros.core.fast.geometry import NEAREST_Z
from opcm_ros.core.fast.patch import PLACES
from opcm_ros.core.kernels import kernel

f32, i32, unsigned = np.float32, np.int32, np.uint64
RUN = 256
# A run's columns share one array: at constant offsets, LLVM can see that they do not overlap.
_X, _Y, _DEPTH, FLOATS = range(0, 4 * RUN, RUN)
_SPOT, _BLOT, WORDS = range(0, 3 * RUN, RUN)


@kernel
def splat(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    polarity: Bool[np.ndarray, " n"],
    bounds: Int64[np.ndarray, " poses+1"],
    rays: Float32[np.ndarray, "height width 2"],
    poses: Float32[np.ndarray, "poses 12"],
    backdrop: Float32[np.ndarray, "fewer_rows fewer_cols"],
    shift: int,
    lens: Float32[np.ndarray, " 4"],
    blots: Int16[np.ndarray, "blots 4 4"],
    slices: Int16[np.ndarray, "slices canvas_height canvas_width"],
    run: Float32[np.ndarray, " floats"],
    spots: Int32[np.ndarray, " words"],
    first_slice: int,
    end_slice: int,
) -> None:
    """Fill some of the slices. Events `bounds[k]` to `bounds[k + 1]` have the pose `poses[k]`.

    The backdrop's pixels are `1 << shift` of the sensor's wide.
    """
    count, height, width = slices.shape
    focal, bend, cx, cy = lens[0], lens[1], lens[2], lens[3]
    one, each, last_x, last_y = f32(1), len(poses) // count, f32(width - 2), f32(height - 2)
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
                col, row = x[unsigned(first + i)], y[unsigned(first + i)]
                run[_X + i], run[_Y + i] = rays[row, col, 0], rays[row, col, 1]
                run[_DEPTH + i] = backdrop[unsigned(row >> shift), unsigned(col >> shift)]
            # Leftovers of an earlier run are harmless to work on, and cheaper than a scalar tail.
            for i in range(min((length + 31) & ~31, RUN)):
                a, b, depth = run[_X + i], run[_Y + i], run[_DEPTH + i]
                per_z = one / max(r6 * a + r7 * b + r8, f32(NEAREST_Z))
                a, b = (r0 * a + r1 * b + r2) * per_z, (r3 * a + r4 * b + r5) * per_z
                a, b = a + depth * (tx - a * tz), b + depth * (ty - b * tz)
                gain = f32(2) * focal / (one + np.sqrt(one + f32(4) * bend * (a * a + b * b)))
                u, v = gain * a + cx, gain * b + cy
                inside = (u >= one) & (u < last_x) & (v >= one) & (v < last_y)
                across, down = i32(u * f32(PLACES)), i32(v * f32(PLACES))
                spot = i32(i32(i32(down >> 4) - 1) * i32(width)) + i32(across >> 4) - 1
                spots[_SPOT + i] = i32(spot) if inside else i32(-1)
                spots[_BLOT + i] = (down & PLACES - 1) * PLACES + (across & PLACES - 1)
            for i in range(length):
                at = np.intp(spots[_SPOT + i])
                if unsigned(at) < unsigned((height - 3) * width - 3):  # This holds NaN off too.
                    blot = 16 * (spots[_BLOT + i] + PLACES**2 * polarity[unsigned(first + i)])
                    for line in range(4):
                        add_four(image, at + line * width, blots, blot + 4 * line)

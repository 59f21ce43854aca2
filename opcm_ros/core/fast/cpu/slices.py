"""Warp the events to the window's start, and splat them into the slices.

Events go through in runs that fit the nearest cache. Each stage is a loop of its own, so that
the arithmetic becomes vector code. For that, constants are float32: Numba would widen the rest.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float32, Int16, Int64

from opcm_ros.core.fast.cpu.lanes import add_four
from opcm_ros.core.fast.geometry import MARGIN_PX, NEAREST_Z
from opcm_ros.core.fast.patch import PLACES
from opcm_ros.core.kernels import kernel, subroutine
from opcm_ros.core.native.machine import array_at, clear, on_stack, prefetch
from opcm_ros.core.types import POSES, Window

f32, i32, unsigned = np.float32, np.int32, np.uint64
ADDRESSES = 5
"""Numbers that say where a window's events are: their count, then x, y, polarity and phase."""
RUN = 256
# A run's columns share one array: at constant offsets, LLVM can see that they do not overlap.
_X, _Y, _DEPTH, _FLOATS = range(0, 4 * RUN, RUN)
_SPOT, _BLOT, _WORDS = range(0, 3 * RUN, RUN)


def point_at(window: Window, events: Int64[np.ndarray, " addresses"]) -> tuple[np.ndarray, ...]:
    """Returns the arrays, which the caller must hold for as long as their addresses are in use."""
    arrays = (
        np.ascontiguousarray(window.x, np.uint16),
        np.ascontiguousarray(window.y, np.uint16),
        np.ascontiguousarray(window.polarity, np.bool_),
        np.ascontiguousarray(window.phase, f32),
    )
    _addresses(*arrays, events)
    return arrays


@kernel
def _addresses(
    x: np.ndarray, y: np.ndarray, polarity: np.ndarray, phase: np.ndarray, events: np.ndarray
) -> None:
    events[0], events[1], events[2] = len(x), x.ctypes.data, y.ctypes.data
    events[3], events[4] = polarity.ctypes.data, phase.ctypes.data


@subroutine
def _first_of(pose: int, phase: Float32[np.ndarray, " n"]) -> int:
    """The first event with that pose or a later one."""
    low, high = 0 if pose < POSES else len(phase), len(phase)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if phase[middle] * POSES < pose else (low, middle)
    return low


def splat(
    events: Int64[np.ndarray, " addresses"],
    poses: Float32[np.ndarray, "12 poses"],
    backdrop: Float32[np.ndarray, "fewer_rows fewer_cols"],
    shift: int,
    level: Float32[np.ndarray, " 1"],
    rays: Float32[np.ndarray, "height width 2"],
    lens: Float32[np.ndarray, " 4"],
    tables: Int16[np.ndarray, "levels blots 4 4"],
    slices: Int16[np.ndarray, "slices canvas_height canvas_width"],
    part: int,
    parts: int,
) -> None:
    """Fill the slice `part`. The backdrop's pixels are `1 << shift` of the sensor's wide."""
    x, y = array_at(events[1], events[0], np.uint16), array_at(events[2], events[0], np.uint16)
    polarity, phase = array_at(events[3], events[0], np.bool_), array_at(events[4], events[0], f32)
    run, spots = on_stack(_FLOATS, f32), on_stack(_WORDS, i32)
    image, blots = slices[part], tables[int(np.log2(level[0]) + 0.5)]
    (height, width), margin = image.shape, f32(MARGIN_PX)
    focal, bend = lens[0] / level[0], lens[1]
    cx, cy = (lens[2] - margin) / level[0] + margin, (lens[3] - margin) / level[0] + margin
    one, each, last_x, last_y = f32(1), POSES // parts, f32(width - 2), f32(height - 2)
    clear(run)
    clear(image)  # Just before it is filled, so that it is then in the cache.
    end = _first_of(part * each, phase)
    for k in range(part * each, (part + 1) * each):
        p, start, end = poses[:, k], end, _first_of(k + 1, phase)
        r0, r1, r2, r3, r4, r5, r6, r7, r8 = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8]
        tx, ty, tz = p[9], p[10], p[11]
        for first in range(start, end, RUN):
            length = min(RUN, end - first)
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
                # The next run's rays arrive meanwhile. Their table is too large for the cache.
                ahead = unsigned(min(first + length + i, len(x) - 1))
                prefetch(rays, 2 * (np.intp(y[ahead]) * rays.shape[1] + np.intp(x[ahead])))
                at = np.intp(spots[_SPOT + i])
                if unsigned(at) < unsigned((height - 3) * width - 3):  # This holds NaN off too.
                    blot = 16 * (spots[_BLOT + i] + PLACES**2 * polarity[unsigned(first + i)])
                    for line in range(4):
                        add_four(image, at + line * width, blots, blot + 4 * line)

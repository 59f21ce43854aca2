"""The camera's path through a span: the measured twist, corrected and integrated."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.twist import LAG
from opcm_ros.core.kernels import kernel
from opcm_ros.core.native.machine import on_stack
from opcm_ros.core.types import POSES

_ENDS = POSES + 1


def follow(
    measured: Float32[np.ndarray, "poses 6"], state: np.ndarray, span_s: float, start_phase: float
) -> tuple[
    Float32[np.ndarray, "poses+1 12"], Float32[np.ndarray, "poses 6"], Float32[np.ndarray, " 6"]
]:
    """The camera's poses, its twist in each of the span's slices, and the window's mean of that.

    A pose is the rotation (9, by rows) and translation (3) that take its camera's points into
    those of the camera at the window's start. They are for the middle of each slice, and the last
    for the end of the span.
    """
    poses, twists = np.empty((POSES + 1, 12), np.float32), np.empty((POSES, 6), np.float32)
    mean = np.empty(6, np.float32)
    _integrate(measured, state, span_s, start_phase * POSES, twists, mean, poses)
    return poses, twists, mean


@kernel
def _integrate(
    measured: np.ndarray,
    state: np.ndarray,
    span_s: float,
    start: float,
    twists: np.ndarray,
    mean: np.ndarray,
    poses: np.ndarray,
) -> None:
    """Turns within a span are small, so rotation vectors add."""
    step_s, path = span_s / POSES, on_stack((_ENDS, 6), np.float64)
    for k in range(POSES):
        at = k + state[LAG] / step_s
        row = min(max(int(at), 0), POSES - 2)
        share = min(max(at - row, 0.0), 1.0)
        for axis in range(6):
            value = measured[k, axis]
            if axis < 3:
                value = measured[row, axis] + share * (
                    measured[row + 1, axis] - measured[row, axis]
                )
            twists[k, axis] = value + state[axis] + state[7 + axis] * (k + 0.5 - POSES / 2) * step_s
    own = min(int(start + 0.5), POSES - 1)
    for axis in range(6):
        path[0, axis] = total = 0.0
        for k in range(own, POSES):
            total += twists[k, axis]
        mean[axis] = total / (POSES - own)
    row = min(int(start), POSES - 1)
    for first in (0, 3):
        for k in range(POSES):
            for axis in range(3):
                rate = twists[k, first + axis]
                if first:
                    rate = poses[k, 3 * axis] * twists[k, 3] + poses[k, 3 * axis + 1] * twists[k, 4]
                    rate += poses[k, 3 * axis + 2] * twists[k, 5]
                path[k + 1, first + axis] = path[k, first + axis] + rate * step_s
        for axis in range(first, first + 3):
            origin = path[row, axis] + (start - row) * (path[row + 1, axis] - path[row, axis])
            for k in range(POSES + 1):
                poses[k, 9 + axis - first] = (
                    0.5 * (path[k, axis] + path[min(k + 1, POSES), axis]) - origin
                )
        if not first:
            for k in range(POSES + 1):
                x, y, z = poses[k, 9], poses[k, 10], poses[k, 11]
                half = 0.5 * math.sqrt(x * x + y * y + z * z + 1e-20)
                w, gain = math.cos(half), 0.5 * math.sin(half) / half
                x, y, z, p = gain * x, gain * y, gain * z, poses[k]
                p[0], p[1], p[2] = 1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)
                p[3], p[4], p[5] = 2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)
                p[6], p[7], p[8] = 2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)

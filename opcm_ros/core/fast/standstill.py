"""Silence is evidence: a camera that moves makes events all over its view.

So if only a small part of the view shows motion, and nothing that is measured says otherwise, the
camera stands still and that part moves by itself.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float32, Int32, UInt16

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import SLICES
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.kernels import kernel
from opcm_ros.core.types import Window

BIAS_RAD_S = 0.07
"""A gyro at rest may read this much on each axis."""
TREMBLE_RAD_S = 0.006
"""And its readings, averaged over an eighth of a span, vary this much. A hand's vary more."""
CREEP_M_S = 0.08
"""Odometry at rest may read this much."""
BUSY_WITH_GYRO, BUSY_WITHOUT = 0.45, 0.3
"""Share of the view within `_BUSY_NODES` of motion, up to which that is taken for movers'."""
FIRED, FIRED_EVENTS = 0.25, 8
"""Share of the view beside nodes with this many events over the noise, from which the camera moves.
While it is held still, a moving camera's events do not line up, so their number has to tell."""
_BUSY_NODES, _MOST_COUNTED = 3, 10_000


def seems_still(canvas: Canvas, track: Track) -> bool:
    has_angular, has_linear = PRIORS[track.prior]
    window = track.window
    if (has_linear and _travels(window)) or (has_angular and not _rests(window)):
        return False
    busy = BUSY_WITH_GYRO if has_angular else BUSY_WITHOUT
    return (
        _fired_share(canvas, window) <= FIRED
        and _share_near(canvas, track.shown, _BUSY_NODES) < busy
    )


def warm_up(canvas: Canvas, blank: Window) -> None:
    """Compile the kernels."""
    _fired_share(canvas, blank)
    _turning(np.zeros((SLICES, 3), np.float32))


def _fired_share(canvas: Canvas, window: Window) -> float:
    counts, stride = np.zeros(canvas.shape, np.int32), 1 + len(window.x) // _MOST_COUNTED
    noise = _count(window.x, window.y, stride, *canvas.event_rays.shape[:2], counts)
    return _share_near(canvas, counts >= FIRED_EVENTS + 4 * noise, 1)


def _share_near(canvas: Canvas, marked: np.ndarray, nodes: int) -> float:
    return _spread(marked.reshape(canvas.shape), nodes, np.zeros(canvas.shape[1], np.int32))


@kernel
def _count(
    x: UInt16[np.ndarray, " n"],
    y: UInt16[np.ndarray, " n"],
    stride: int,
    height: int,
    width: int,
    counts: Int32[np.ndarray, "rows cols"],
) -> int:
    """Count every `stride`-th event in its cell. Returns the lower quartile of the counts."""
    rows, cols = counts.shape
    for n in range(0, len(x), stride):
        counts[int((y[n] + 1e-6) * (rows / height)), int((x[n] + 1e-6) * (cols / width))] += 1
    for quartile in range(len(x)):
        within = 0
        for row in range(rows):
            for col in range(cols):
                within += counts[row, col] <= quartile
        if within > counts.size // 4:
            return quartile
    return len(x)


@kernel
def _spread(marked: Bool[np.ndarray, "rows cols"], reach: int, until: np.ndarray) -> float:
    """The share of the nodes within `reach` rows and columns of a marked one.

    `until` is the row before which each column is covered, going down `reach` rows ahead.
    """
    (rows, cols), covered = marked.shape, 0
    for row in range(rows + reach):
        for col in range(cols if row < rows else 0):
            if marked[row, col]:
                for near in range(max(col - reach, 0), min(col + reach + 1, cols)):
                    until[near] = row + reach + 1
        for col in range(cols if row >= reach else 0):
            covered += until[col] > row - reach
    return covered / marked.size


def _rests(window: Window) -> bool:
    assert window.angular is not None
    last, mean, tremble = _turning(np.ascontiguousarray(window.angular, np.float32))
    # The noise of poses, and of odometry, is no tremble.
    steady = window.angular_source != "imu" or tremble < TREMBLE_RAD_S
    return steady and mean < BIAS_RAD_S and last <= BIAS_RAD_S + 5 * TREMBLE_RAD_S


@kernel
def _turning(angular: Float32[np.ndarray, "poses 3"]) -> tuple[float, float, float]:
    """The largest of any axis: the last rate, the mean, and the deviation of the slices' means."""
    last = mean = variance = 0.0
    each = len(angular) // SLICES
    for axis in range(3):
        total = squares = 0.0
        for part in range(SLICES):
            rate = 0.0
            for k in range(part * each, (part + 1) * each):
                rate += angular[k, axis] / each
            total, squares = total + rate / SLICES, squares + rate * rate / SLICES
        last, mean = max(last, abs(float(angular[-1, axis]))), max(mean, abs(total))
        variance = max(variance, squares - total * total)
    return last, mean, math.sqrt(variance)


def _travels(window: Window) -> bool:
    assert window.linear is not None
    return math.hypot(*window.linear[len(window.linear) // 2].tolist()) > CREEP_M_S

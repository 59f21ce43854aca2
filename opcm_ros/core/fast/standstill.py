"""Silence is evidence: a camera that moves makes events all over its view.

So if only a small part of the view shows motion, and nothing that is measured says otherwise, the
camera stands still and that part moves by itself.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import SLICES
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.types import Window

BIAS_RAD_S = 0.07
"""A gyro at rest may read this much on each axis."""
TREMBLE_RAD_S = 0.006
"""And its readings, averaged over an eighth of a span, vary this much. A hand's vary more."""
CREEP_M_S = 0.08
"""Odometry at rest may read this much."""
BUSY_WITH_GYRO, BUSY_WITHOUT = 0.45, 0.2
"""Share of the view within `_AROUND` of motion, up to which that is taken for movers'."""
FIRED, FIRED_EVENTS = 0.25, 8
"""Share of the view beside nodes with this many events over the noise, from which the camera moves.
While it is held still, a moving camera's events do not line up, so their number has to tell."""
_AROUND = np.ones((7, 7), np.uint8)


def seems_still(canvas: Canvas, track: Track) -> bool:
    has_angular, has_linear = PRIORS[track.prior]
    window = track.window
    if (has_linear and _travels(window)) or (has_angular and not _rests(window)):
        return False
    if _fired_share(canvas, window) > FIRED:
        return False
    busy = cv2.dilate(track.shown.view(np.uint8).reshape(canvas.shape), _AROUND)
    return (
        int(np.count_nonzero(busy)) < (BUSY_WITH_GYRO if has_angular else BUSY_WITHOUT) * busy.size
    )


def _fired_share(canvas: Canvas, window: Window) -> float:
    (rows, cols), (height, width) = canvas.shape, canvas.event_rays.shape[:2]
    stride = 1 + len(window.x) // 10_000
    x, y = window.x[::stride].astype(int), window.y[::stride].astype(int)
    counts = stride * np.bincount(
        y * rows // height * cols + x * cols // width, minlength=rows * cols
    )
    noise = np.partition(counts, len(counts) // 4)[len(counts) // 4]
    fired = (counts >= FIRED_EVENTS * stride + 4 * noise).view(np.uint8).reshape(rows, cols)
    return float(cv2.dilate(fired, _AROUND[:3, :3]).mean())


def _rests(window: Window) -> bool:
    assert window.angular is not None
    if (
        np.abs(window.angular[-1]).max() > BIAS_RAD_S + 5 * TREMBLE_RAD_S
    ):  # The usual case, at once.
        return False
    means = window.angular.reshape(SLICES, -1, 3).mean(axis=1)
    # The noise of poses, and of odometry, is no tremble.
    steady = window.angular_source != "imu" or means.std(axis=0).max() < TREMBLE_RAD_S
    return bool(steady and np.abs(means.mean(axis=0)).max() < BIAS_RAD_S)


def _travels(window: Window) -> bool:
    assert window.linear is not None
    return math.hypot(*window.linear[len(window.linear) // 2].tolist()) > CREEP_M_S

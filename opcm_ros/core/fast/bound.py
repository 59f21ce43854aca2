"""How far the flow may be off.

The causes of error add as squares. Their weights were fitted to simulated flights of several seeds
and to real recordings together, so that about nine errors in ten are within the bound. Most count
over the root of the *firmness*: the information nearby, in the direction that has the least.
"""

from __future__ import annotations

import math

import cv2
import numpy as np
from jaxtyping import Float32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import INVERSE_DEPTH, MOVER, RESIDUAL_X, RESIDUAL_Y, XX, XY, YY
from opcm_ros.core.fast.track import Track
from opcm_ros.core.fast.twist import ANGULAR, LINEAR
from opcm_ros.core.types import POSES

FILLED_IN_PX = 0.029
"""Over the span and over the share of the view that shows something: flow is filled in."""
MISFIT = 4.1
"""Times the residual that the events ask of what is taken to be still."""
JUMP = 1.25
"""Share of a jump in the flow nearby: either surface could be the one."""
NO_ODOMETRY = 0.08
"""Share of the parallax, where the events must give the travel as well as the depth."""
NO_GYRO_PX = 0.255
"""Over the span, where they must give the turn."""
# These count in full, whatever the firmness.
FAINT = 0.127
"""Share of the speed, over the root of all the information nearby."""
EMPTY_PX, HALF_EMPTY = 3.8, 0.03
"""Over the span, far from any event; and the information, in 1/px², that halves this."""
SWERVE = 0.07
"""Share of how far the window's measured turn is from the span's, which the events check."""
CONVERGING = 0.5
"""Times the last step."""
MOVER_PX = 0.35
"""Over the span. A mover has no twist to hold it together."""
SHAKE = 0.085
"""Share of the speed that the unmeasured acceleration adds in a span."""
UNBORROWED = 0.3
"""`FAINT` and `SHAKE` grow with the share of the span that is borrowed, plus this."""
SILENCE = 0.1
"""At a standstill silence is evidence, and this share is left of the bound for what is bare.
It is left of the square of that for a jump, since outlines are then drawn wide."""
UNSEEN_PX_S = 100.0
"""Added where the events show nothing at all: a bare wall could be moving at any speed."""
HALF_CONFIDENT_PX = 0.5
"""The bound, over a window, at which the confidence is one half."""

_LEAST_FIRMNESS, _LEAST_SUPPORT, _LEAST_SHOWN = 0.07, 0.3, 0.05
"""What even a bare wall is credited with, since its surroundings say something: two in 1/px², and a
share of the view."""


def error_bound(
    canvas: Canvas, track: Track, flow: Float32[np.ndarray, "rows cols 2"]
) -> Float32[np.ndarray, "rows cols"]:
    """In px/s, at the points of the lattice where `flow` is given."""
    scene, evidence, window = track.report.scene, track.report.evidence, track.window

    def pooled(nodes: np.ndarray, sigma: float) -> np.ndarray:
        return cv2.GaussianBlur(nodes.astype(np.float32).reshape(canvas.shape), (0, 0), sigma)

    def spread(image: np.ndarray) -> np.ndarray:
        return cv2.resize(image, flow.shape[1::-1])

    support = np.maximum(evidence[XX] + evidence[YY], 0)
    weakest = support / 2 - np.hypot((evidence[XX] - evidence[YY]) / 2, evidence[XY])
    firmness = pooled(np.maximum(weakest, 0), 2.5) + _LEAST_FIRMNESS
    per_span, still = canvas.zoom / window.span_s, scene[MOVER] <= 0
    silence = SILENCE if track.still and track.informed else 1.0
    borrowed = window.start_phase + UNBORROWED

    shown = track.digest.showing / len(still) + _LEAST_SHOWN
    residual = scene[RESIDUAL_X] ** 2 + scene[RESIDUAL_Y] ** 2
    loose = (MISFIT * canvas.zoom) ** 2 * pooled(still * residual, 2)
    loose += (FILLED_IN_PX * per_span * silence / shown) ** 2
    if track.errors[0] is None:
        loose += (NO_GYRO_PX * per_span) ** 2
    if track.errors[1] is None:
        way = np.hypot(*np.tensordot(track.twist[LINEAR], canvas.grid.per_linear, 1))
        parallax = way * scene[INVERSE_DEPTH] * (track.rescale * canvas.zoom)
        loose += NO_ODOMETRY**2 * pooled(still * parallax**2, 1)
    turns, focal_px = track.measured[:, ANGULAR], float(canvas.grid.lens[0]) * canvas.zoom
    swerve = turns[min(int(window.start_phase * POSES), POSES - 1) :].mean(0) - turns.mean(0)
    turn = math.hypot(SHAKE * track.shake * window.span_s * borrowed, *SWERVE * swerve)
    at_nodes = (
        loose / firmness
        + (CONVERGING * per_span * pooled(np.hypot(*track.report.moved), 1)) ** 2
        + (MOVER_PX * per_span) ** 2 * pooled(~still, 0.5)
        + (EMPTY_PX * per_span * silence / (1 + pooled(support, 3) / HALF_EMPTY)) ** 2
        + (turn * focal_px) ** 2
    )

    uneven = flow - cv2.GaussianBlur(flow, (0, 0), 3, borderType=cv2.BORDER_REPLICATE)
    jump = cv2.morphologyEx(uneven, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    squares = (
        spread(at_nodes)
        + JUMP**2 * silence * _squared(jump) / spread(firmness)
        + FAINT**2 * borrowed * _squared(flow) / spread(pooled(support, 1.5) + _LEAST_SUPPORT)
    )
    return np.sqrt(squares) + np.float32(UNSEEN_PX_S * (track.rough or not track.informed))


def confidence(bound_px: Float32[np.ndarray, "*any"]) -> Float32[np.ndarray, "*any"]:
    """From 0 to 1, for a bound in canvas pixels over the window."""
    return 1 / (1 + (bound_px / np.float32(HALF_CONFIDENT_PX)) ** 2)


def _squared(vectors: Float32[np.ndarray, "rows cols 2"]) -> Float32[np.ndarray, "rows cols"]:
    return vectors[..., 0] ** 2 + vectors[..., 1] ** 2

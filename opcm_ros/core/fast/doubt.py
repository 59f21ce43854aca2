"""How far the solver's answers may be off: the flow, the depth and the camera's own motion."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import INVERSE_DEPTH, LEARNT, MOVER, WEIGHT, XX, YY
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.twist import ANGULAR, GYRO, LINEAR, RATES
from opcm_ros.core.motion import Motion

# What each cause of error adds to the bound; they add as squares. These were fitted to simulated
# flights of several seeds and to real recordings, so that about nine errors in ten are within it.
FILLED_IN_PX = 0.61
"""Over the span and the root of the information far and wide, which is little where flow is filled
in. At a standstill a tenth of this is left, since there silence is evidence."""
FAINT = 0.143
"""Share of the speed, over the root of the information nearby."""
JUMP = 0.49
"""Share of a jump in the flow nearby: either surface could be the one."""
CONVERGING = 1.4
"""Times the last step."""
SPEED = 0.016
"""Share of the speed: lenses and gyros are calibrated no better."""
SHAKE = 0.018
"""Share of the speed that the unmeasured acceleration adds in a span."""
UNSEEN_PX_S = 100.0
"""Added where the events show nothing at all: a bare wall could be moving at any speed."""
HALF_CONFIDENT_PX = 0.5
"""The bound, over a window, at which the confidence is one half."""
DEPTH_KNOWN = 6.0
"""Information on the logarithm of depth, pooled over neighbours, from which a depth is given."""
TWIST_DOUBT = 2.0
"""The filter takes smooth depth for granted, so its deviations are this much too small."""
TWIST_SHARE = 0.02
"""Of a velocity, added to its deviation, as `SPEED` is to the bound."""
STILL_M_S, STILL_RAD_S = 0.02, 0.003
"""Deviations of a standstill: a slower creep makes too few events to be seen."""

_NO_SUPPORT = 0.025
"""Information, in 1/px², that even a bare wall is credited with: its surroundings say something."""
_AROUND = np.ones((5, 5), np.uint8)


def error_bound(
    canvas: Canvas, track: Track, flow: Float32[np.ndarray, "rows cols 2"]
) -> Float32[np.ndarray, "rows cols"]:
    """In px/s, at the points of the lattice where `flow` is given."""
    report, span_s = track.report, track.window.span_s

    def pooled(nodes: np.ndarray, sigma: float) -> np.ndarray:
        near = cv2.GaussianBlur(nodes.reshape(canvas.shape), (0, 0), sigma)
        return cv2.resize(near, flow.shape[1::-1])

    support = np.maximum(report.evidence[XX] + report.evidence[YY], np.float32(0))
    uneven = flow - cv2.GaussianBlur(flow, (0, 0), 3, borderType=cv2.BORDER_REPLICATE)
    spread = cv2.dilate(uneven, _AROUND) - cv2.erode(uneven, _AROUND)
    per_span, silence = canvas.zoom / span_s, 0.1 if track.still and track.informed else 1.0
    squares = (
        (FILLED_IN_PX * per_span * silence) ** 2 / (pooled(support, 4) + _NO_SUPPORT)
        + (FAINT**2 / (pooled(support, 2) + 0.2) + SPEED**2) * _squared(flow)
        + JUMP**2 * _squared(spread)
        + (CONVERGING * per_span * pooled(np.hypot(*report.moved), 1)) ** 2
        + (SHAKE * track.shake * span_s * float(canvas.grid.lens[0]) * canvas.zoom) ** 2
    )
    return np.sqrt(squares) + np.float32(UNSEEN_PX_S * (track.rough or not track.informed))


def _squared(vectors: Float32[np.ndarray, "rows cols 2"]) -> Float32[np.ndarray, "rows cols"]:
    return vectors[..., 0] ** 2 + vectors[..., 1] ** 2


def confidence(bound_px: Float32[np.ndarray, "*any"]) -> Float32[np.ndarray, "*any"]:
    """From 0 to 1, for a bound in canvas pixels over the window."""
    return 1 / (1 + (bound_px / np.float32(HALF_CONFIDENT_PX)) ** 2)


def depth_known(canvas: Canvas, track: Track, motion: Motion) -> Bool[np.ndarray, " nodes"]:
    """Where recent windows have told enough of depth. Without parallax they tell nothing."""
    scene = track.report.scene
    if not track.informed or not (motion.metric or np.isfinite(motion.heading).all()):
        return np.zeros(scene.shape[1], bool)
    learnt = ((scene[WEIGHT] + scene[LEARNT]) * scene[INVERSE_DEPTH] ** 2).reshape(canvas.shape)
    near = np.minimum(
        cv2.blur(learnt, (3, 3)), np.float32(8) * learnt + np.float32(DEPTH_KNOWN / 2)
    )
    return (near.ravel() > DEPTH_KNOWN) & (scene[MOVER] <= 0) & (scene[INVERSE_DEPTH] > 0)


def motion_of(track: Track) -> Motion:
    has_angular, has_linear = PRIORS[track.prior]
    if track.still:
        # Darkness is silent too. A gyro that is dead steady, or a mover, tells the two apart.
        if not (has_angular or has_linear or track.informed):
            return Motion(epoch=track.epoch)
        variances = np.full(3, STILL_RAD_S**2), np.zeros(3), STILL_M_S**2 * np.eye(3)
        return Motion(np.zeros(3), *variances, has_linear, track.epoch, still=True)

    window, twist, known = track.window, track.twist.astype(float), track.belief.covariance
    later_s = window.start_phase * window.span_s / 2
    mixed = later_s * known[:6, RATES]
    covariance = TWIST_DOUBT**2 * (
        known[:6, :6] + mixed + mixed.T + later_s**2 * known[RATES, RATES]
    )
    parts: dict[str, Any] = {}
    if track.informed or has_angular:
        turn = twist[ANGULAR]
        variance = covariance.diagonal()[ANGULAR] + TWIST_SHARE**2 * (turn @ turn) + STILL_RAD_S**2
        parts |= {
            "angular": turn,
            "angular_variance": variance + GYRO.size**2 * (not track.informed),
        }
    if track.informed or has_linear:
        travel = twist[LINEAR]
        share = (
            (1.0 if track.collapsed or track.rough else TWIST_SHARE**2)
            * (travel @ travel)
            * np.eye(3)
        )
        parts |= {"travel": travel, "travel_covariance": covariance[LINEAR, LINEAR] + share}
    return Motion(**parts, metric=has_linear, epoch=track.epoch)

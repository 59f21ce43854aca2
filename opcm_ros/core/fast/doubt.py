"""How far the depth and the camera's own motion may be off."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from jaxtyping import Bool

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.state import INVERSE_DEPTH, LEARNT, MOVER, WEIGHT
from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.twist import ANGULAR, GYRO, LINEAR, RATES
from opcm_ros.core.motion import Motion

DEPTH_KNOWN = 6.0
"""Information on the logarithm of depth, pooled over neighbours, from which a depth is given."""
TWIST_DOUBT = 2.0
"""The filter takes smooth depth for granted, so its deviations are this much too small."""
TWIST_SHARE = 0.02
"""Of a velocity, added to its deviation, since lenses and gyros are calibrated no better."""
STILL_M_S, STILL_RAD_S = 0.02, 0.003
"""Deviations of a standstill: a slower creep makes too few events to be seen."""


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

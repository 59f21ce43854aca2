"""The camera's own motion as a track has it, and how far that may be off."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from opcm_ros.core.fast.track import PRIORS, Track
from opcm_ros.core.fast.twist import ANGULAR, GYRO, LINEAR, RATES
from opcm_ros.core.motion import Motion

TWIST_DOUBT = 2.0
"""The filter takes smooth depth for granted, so its deviations are this much too small."""
TWIST_SHARE = 0.02
"""Of a velocity, added to its deviation, since lenses and gyros are calibrated no better."""
STILL_M_S, STILL_RAD_S = 0.02, 0.003
"""Deviations of a standstill: a slower creep makes too few events to be seen."""


def motion_of(track: Track) -> Motion:
    """It is worked out in plain numbers, which are quicker than NumPy's for so few."""
    has_angular, has_linear = PRIORS[track.prior]
    if track.still:
        # Darkness is silent too. A gyro that is dead steady, or a mover, tells the two apart.
        if not (has_angular or has_linear or track.informed):
            return Motion(epoch=track.epoch)
        variances = np.full(3, STILL_RAD_S**2), np.zeros(3), STILL_M_S**2 * np.eye(3)
        return Motion(np.zeros(3), *variances, has_linear, track.epoch, still=True)

    twist, known = track.twist.tolist(), track.belief.covariance.tolist()
    later_s = track.window.start_phase * track.window.span_s / 2

    def covariance(a: int, b: int) -> float:
        """At the window's middle, which is that much later than the span's."""
        now, rate = known[a], known[RATES.start + a]
        mixed = now[RATES.start + b] + rate[b] + later_s * rate[RATES.start + b]
        return TWIST_DOUBT**2 * (now[b] + later_s * mixed)

    parts: dict[str, Any] = {}
    if track.informed or has_angular:
        turn = twist[ANGULAR]
        added = (
            TWIST_SHARE**2 * _square(turn) + STILL_RAD_S**2 + GYRO.size**2 * (not track.informed)
        )
        variance = [covariance(axis, axis) + added for axis in range(3)]
        parts |= {"angular": np.array(turn), "angular_variance": np.array(variance)}
    if track.informed or has_linear:
        travel, axes = twist[LINEAR], range(6)[LINEAR]
        added = (1.0 if track.collapsed or track.rough else TWIST_SHARE**2) * _square(travel)
        matrix = _widened([[covariance(a, b) for b in axes] for a in axes], added)
        parts |= {"travel": np.array(travel), "travel_covariance": matrix}
    return Motion(**parts, metric=has_linear, epoch=track.epoch)


def _square(vector: list[float]) -> float:
    x, y, z = vector
    return x * x + y * y + z * z


def _widened(covariance: list[list[float]], variance: float) -> Float[np.ndarray, "3 3"]:
    (a, b, c), (d, e, f), (g, h, i) = covariance
    return np.array([[a + variance, b, c], [d, e + variance, f], [g, h, i + variance]])

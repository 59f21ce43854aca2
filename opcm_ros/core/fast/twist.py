"""The camera's twist: what was measured, plus a correction that a Kalman filter keeps.

A part that nobody measures is all correction. The correction is a straight line in time, so a
window at the end of a long span gets the twist of its own moment.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from opcm_ros.core.fast.state import BEND_VARIANCE, GLOBALS, TIME_VARIANCE, Prior, Report

ANGULAR, LINEAR, LAG, RATES = slice(0, 3), slice(3, 6), 6, slice(7, 13)
"""Parts of the state: rad/s and m/s at mid-span, the seconds by which the gyro's stamps are late,
and how fast the first six change."""


class Error(NamedTuple):
    """How wrong a source is, in rad/s or m/s. It is corrected only that far."""

    size: float
    lasts_s: float
    """How long an error stays the same: a gyro's bias does, the noise of poses does not."""
    rate: float
    """Of its change within a span, per second."""
    gain: float = 0.0
    """Of its scale, which turns each change of the velocity into a change of the error."""


Errors = tuple[Error | None, Error | None]
"""Of the angular and the linear source; None where there is none."""

GYRO = Error(0.04, 300.0, 0.05, 0.015)
GUESSED_LENS = Error(0.08, 10.0, 0.3, 0.2)
"""Of any angular velocity, as it shows through a focal length that is only a guess."""
ANGULAR_ERRORS = {"imu": GYRO, "pose": Error(0.02, 0.05, 0.5), "lidar": Error(0.02, 0.1, 0.1)}
LINEAR_ERRORS = {"pose": Error(0.02, 0.05, 0.3), "lidar": Error(0.1, 0.2, 0.5)}
OTHER_ANGULAR, OTHER_LINEAR = Error(0.04, 1.0, 0.5), Error(0.05, 0.3, 0.5)
"""Of an autopilot's odometry."""
EXACT = Error(1e-5, 1e-3, 1e-5)
LAG_S = 0.0033
"""By about this much a gyro's stamps are late."""

UNKNOWN = (0.2, 2.0)
"""Size of a turn and of a travel that nobody measured, in rad/s; the travel by the parallax that it
makes. A floor's flow also fits a fast turn over a wall, so the travel is tried first."""
AGILITY, JERK = (0.3, 0.1), (10.0, 2.0)
"""Random walks of such a twist and of its rate, per root second: angular and linear."""
RATE_LASTS_S = 0.3
"""A hand or a drone does not accelerate one way for longer."""
COASTS_S = 0.1
"""How long such a twist goes on when the events stop showing it."""
INDEPENDENT, BEND_INDEPENDENT = 0.08, 0.3
"""Share of the evidence's information that is real. Patches overlap, so do spans, and the twist
itself also rests on the smoothness of depth."""
SHIFT = 1000.0
"""Weight, in 1/px², against a shift of all inverse depths while there is little parallax."""

_NOW, _RATE = np.arange(6), np.arange(7, 13)
_AFTER_PLACES = (
    np.array([0, 0, 0, 1, 1, 1, 1])[:, None],
    np.array([_NOW, _NOW, _RATE, _NOW, _NOW, _RATE, _RATE]),
    np.array([_NOW, _RATE, _RATE, _NOW, _RATE, _NOW, _RATE]),
)
"""Where a prediction's numbers go: three in its transition, and four in its noise."""


@dataclass(frozen=True, eq=False)
class Belief:
    """The filter's state and covariance."""

    mean: Float[np.ndarray, " 13"]
    covariance: Float[np.ndarray, "13 13"]

    @staticmethod
    def first(errors: Errors, nearness: float) -> Belief:
        """`nearness` is the mean inverse depth."""
        sizes, rates = zip(
            *(
                (error.size, error.rate) if error else (size / unit, jerk * RATE_LASTS_S / unit)
                for error, unit, size, jerk in zip(
                    errors, (1, nearness), UNKNOWN, JERK, strict=True
                )
            ),
            strict=True,
        )
        deviations = np.r_[np.repeat(sizes, 3), LAG_S, np.repeat(rates, 3)]
        return Belief(np.zeros(13), np.diag(deviations**2))

    def after(self, seconds: float, errors: Errors, nearness: float, turned: float) -> Belief:
        """The prediction for that much later, the gyro's rate having changed by `turned` rad/s."""
        time, rows = abs(seconds), []
        for error, unit, agility, jerk in zip(errors, (1, nearness), AGILITY, JERK, strict=True):
            if error:
                kept = math.exp(-time / error.lasts_s)
                noise = error.size**2 * (1 - kept * kept) + (error.gain * turned) ** 2
                rows += [(kept, 0.0, 0.0, noise, 0.0, error.rate**2)] * 3
            else:  # The noise of a rate acts on the way too, not only at its end.
                rate = (jerk / unit) ** 2 * time
                noise = (agility / unit) ** 2 * time + rate * time**2 / 3
                kept = math.exp(-time / RATE_LASTS_S)
                rows += [(1.0, seconds, kept, noise, rate * seconds / 2, rate)] * 3
        both, columns = np.zeros((2, 13, 13)), np.array(rows).T
        both[_AFTER_PLACES] = columns[[0, 1, 2, 3, 4, 4, 5]]
        move, added = both
        move[LAG, LAG] = 1
        return Belief(move @ self.mean, move @ self.covariance @ move.T + added)

    def prior(self, present: Float[np.ndarray, " 13"], parallax_px: float, share: float) -> Prior:
        """For a step from `present`, in which the evidence has that `share` of its usual say.

        A gyro's bias mimics a shift of all inverse depths, so however sure each node is, their
        common level stays loose: the more, the larger the parallax.
        """
        precision = np.zeros((GLOBALS, GLOBALS), np.float32)
        precision[:7, :7] = invert(self.covariance[:7, :7]) / (INDEPENDENT * share)
        precision[7, 7] = SHIFT / (1 + parallax_px**2)
        return Prior(precision, (precision[:, :7] @ (self.mean - present)[:7]).astype(np.float32))

    def updated(
        self, present: Float[np.ndarray, " 13"], prior: Prior, report: Report, bend_s: float
    ) -> Belief:
        """With the evidence of the step from `present` taken in.

        A rate r bends each path as far as a twist of r * `bend_s` moves it: that is half the span,
        or 0 to leave the bends out.
        """
        seen, whole = report.information.astype(float), self._information.copy()
        shift = seen[:7, 7] / math.sqrt(abs(seen[7, 7]) + float(prior.precision[7, 7]))
        whole[:7, :7] += INDEPENDENT * (seen[:7, :7] - shift[:, None] * shift)
        gain = BEND_INDEPENDENT * bend_s * BEND_VARIANCE / TIME_VARIANCE
        whole[RATES, RATES] += gain * bend_s * report.bend_information
        mean = present.copy()
        mean[:7] += report.change[:7]
        pull = gain * report.bend_pull + self._information[RATES] @ (self.mean - mean)
        mean[RATES] += invert(whole[RATES, RATES]) @ pull
        return Belief(mean, invert(whole))

    def rescaled(self, factor: float) -> Belief:
        """With a translation that is all correction multiplied by `factor`."""
        gains = np.ones(13)
        gains[LINEAR] = gains[10:] = factor
        return Belief(self.mean * gains, self.covariance * gains * gains[:, None])

    def without(self, errors: Errors, seconds: float) -> Belief:
        """With the parts that nobody measures coming to rest, after that long without evidence."""
        measured = np.repeat([error is not None for error in errors], 3)
        kept = np.maximum(measured, math.exp(-seconds / COASTS_S))
        return Belief(self.mean * np.r_[kept, True, measured], self.covariance)

    @cached_property
    def _information(self) -> Float[np.ndarray, "13 13"]:
        return invert(self.covariance)


def invert(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Quicker than NumPy's for a small matrix, and zero, not an error, for a singular one."""
    return cv2.invert(matrix.astype(float))[1]

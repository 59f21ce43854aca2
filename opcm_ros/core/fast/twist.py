"""The camera's twist: what was measured, plus a correction that a Kalman filter keeps.

A part that nobody measures is all correction. The correction is a straight line in time, so a
window at the end of a long span gets the twist of its own moment.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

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


GYRO = Error(0.04, 300.0, 0.05, 0.015)
GUESSED_LENS = Error(0.15, 3.0, 2.0, 0.4)
"""Of any angular velocity, as it shows through a focal length that is only a guess."""
ANGULAR_ERRORS = {"imu": GYRO, "pose": Error(0.02, 0.05, 0.5), "lidar": Error(0.02, 0.1, 0.1)}
OTHER_ANGULAR = Error(0.04, 1.0, 0.5)
LINEAR_ERRORS = {"pose": Error(0.02, 0.05, 0.3), "lidar": Error(0.1, 0.2, 0.5)}
OTHER_LINEAR = Error(0.05, 0.3, 0.5)
EXACT = Error(1e-5, 1e-3, 1e-5)
LAG_S = 0.0033
UNKNOWN = 2.0
"""Size of a twist that nobody measured, in rad/s. Translation counts by the parallax it makes."""
AGILITY = (0.3, 0.1)
JERK = (10.0, 2.0)
"""Random walks of such a twist and of its rate, per root second: angular and linear."""
RATE_LASTS_S = 0.3
INDEPENDENT = 0.08
"""Share of the evidence's information that is real: patches overlap, and so do spans."""
BEND_INDEPENDENT = 0.3
SHIFT = 1000.0


@dataclass(frozen=True, eq=False)
class Belief:
    """The filter's state and covariance."""

    mean: Float[np.ndarray, " 13"]
    covariance: Float[np.ndarray, "13 13"]

    @staticmethod
    def first(errors: tuple[Error | None, Error | None], nearness: float) -> Belief:
        """`errors` is None for a part that is not measured. `nearness` is typical inverse depth."""
        sizes, rates = zip(
            *(
                (error.size, error.rate) if error else (UNKNOWN / unit, jerk * 0.3 / unit)
                for error, unit, jerk in zip(errors, (1, nearness), JERK, strict=True)
            ),
            strict=True,
        )
        deviations = np.r_[np.repeat(sizes, 3), LAG_S, np.repeat(rates, 3)]
        return Belief(np.zeros(13), np.diag(deviations**2))

    def after(
        self,
        seconds: float,
        errors: tuple[Error | None, Error | None],
        nearness: float,
        turned: float,
    ) -> Belief:
        """The prediction for that much later, the gyro's rate having changed by `turned` rad/s."""
        keep, noise, follows, time = [1.0] * 13, [0.0] * 13, np.zeros(13), abs(seconds)
        for part, error in enumerate(errors):
            if error:
                kept, rate_kept = math.exp(-time / error.lasts_s), 0.0
                added, rate_added = error.size**2 * (1 - kept * kept), error.rate**2
                added += (error.gain * turned) ** 2
            else:
                unit = nearness if part else 1.0
                kept, rate_kept = 1.0, math.exp(-time / RATE_LASTS_S)
                added, rate_added = ((size[part] / unit) ** 2 * time for size in (AGILITY, JERK))
                follows[3 * part : 3 * part + 3] = seconds
            for k in range(3 * part, 3 * part + 3):
                keep[k], noise[k], keep[7 + k], noise[7 + k] = kept, added, rate_kept, rate_added
        move = np.diag(keep) + np.diag(follows[:6], 7)
        # The noise of a rate acts on the way too, not only at its end.
        rates = np.array(noise[7:]) * follows[:6]
        added = np.diag(noise) + np.diag(rates / 2, 7) + np.diag(rates / 2, -7)
        added[range(6), range(6)] += rates * follows[:6] / 3
        return Belief(move @ self.mean, move @ self.covariance @ move.T + added)

    def prior(self, present: Float[np.ndarray, " 13"], parallax_px: float, share: float) -> Prior:
        """For a step from `present`. A gyro's bias mimics a shift of all inverse depths, so however
        sure each node is, their common level stays loose: the more, the larger the parallax."""
        precision = np.zeros((GLOBALS, GLOBALS), np.float32)
        precision[:7, :7] = np.linalg.inv(self.covariance[:7, :7]) / (INDEPENDENT * share)
        precision[7, 7] = SHIFT / (1 + parallax_px**2)
        return Prior(precision, (precision[:, :7] @ (self.mean - present)[:7]).astype(np.float32))

    def updated(
        self,
        present: Float[np.ndarray, " 13"],
        prior: Prior,
        report: Report,
        span_s: float,
        bends: bool,
    ) -> Belief:
        """With the evidence of the step from `present` taken in."""
        seen = report.information.astype(float)
        information = np.zeros((13, 13))
        shift = seen[:7, 7] / math.sqrt(abs(seen[7, 7]) + prior.precision[7, 7])
        information[:7, :7] = INDEPENDENT * (seen[:7, :7] - shift[:, None] * shift)
        # A rate r bends each path by r span² / 2, where a twist r moves it by r span.
        per_rate = span_s / 2
        gain = bends * BEND_INDEPENDENT * per_rate * BEND_VARIANCE / TIME_VARIANCE
        information[RATES, RATES] = gain * per_rate * report.bend_information
        known = np.linalg.inv(self.covariance)
        whole = known + information
        mean = present.copy()
        mean[:7] += report.change[:7]
        pull = gain * report.bend_pull + known[RATES] @ (self.mean - mean)
        mean[RATES] += np.linalg.solve(whole[RATES, RATES], pull)
        return Belief(mean, np.linalg.inv(whole))

    def rescaled(self, factor: float) -> Belief:
        """With a translation that is all correction multiplied by `factor`."""
        gains = np.ones(13)
        gains[LINEAR] = gains[10:] = factor
        return Belief(self.mean * gains, self.covariance * gains * gains[:, None])

    def without(self, errors: tuple[Error | None, Error | None]) -> Belief:
        """With the parts that nobody measures set to rest, for lack of evidence."""
        kept = np.repeat([error is not None for error in errors], 3)
        return Belief(self.mean * np.r_[kept, True, kept], self.covariance)

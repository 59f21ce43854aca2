"""The camera's twist: what was measured, plus a correction that a Kalman filter keeps.

A part that nobody measures is all correction. The correction is a straight line in time, so a
window at the end of a long span gets the twist of its own moment.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from opcm_ros.core.fast.state import BEND_VARIANCE, TIME_VARIANCE, Report
from opcm_ros.core.kernels import kernel
from opcm_ros.core.matrices import invert
from opcm_ros.core.native.machine import on_stack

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
ANGULAR_ERRORS = {"imu": GYRO, "pose": Error(0.02, 0.05, 0.15), "lidar": Error(0.02, 0.1, 0.1)}
LINEAR_ERRORS = {"pose": Error(0.02, 0.05, 0.15), "lidar": Error(0.1, 0.2, 0.5)}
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

_SIZE, _SEEN = 13, 7
"""Of the state, and of its first part, which a step solves for. The next of the `GLOBALS` is the
shift of inverse depth, and the next of the state is the first of the `RATES`."""


class Belief(NamedTuple):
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
        time, parts = abs(seconds), []
        for error, unit, agility, jerk in zip(errors, (1, nearness), AGILITY, JERK, strict=True):
            if error:
                kept = math.exp(-time / error.lasts_s)
                noise = error.size**2 * (1 - kept * kept) + (error.gain * turned) ** 2
                parts.append((kept, 0.0, 0.0, noise, 0.0, error.rate**2))
            else:  # The noise of a rate acts on the way too, not only at its end.
                rate = (jerk / unit) ** 2 * time
                noise = (agility / unit) ** 2 * time + rate * time**2 / 3
                kept = math.exp(-time / RATE_LASTS_S)
                parts.append((1.0, seconds, kept, noise, rate * seconds / 2, rate))
        later = self._copy()
        _predict(*later, np.array(parts))
        return later

    def updated(
        self, present: Float[np.ndarray, " 13"], held: float, report: Report, bend_s: float
    ) -> Belief:
        """With the evidence of the step from `present` taken in.

        `held` is that step's weight against a shift of inverse depth. A rate r bends each path as
        far as a twist of r * `bend_s` moves it: that is half the span, or 0 to leave the bends out.
        """
        after = self._copy()
        found = report.change, report.information, report.bend_information, report.bend_pull
        _update(*after, present, *found, held, bend_s)
        return after

    def rescaled(self, factor: float) -> Belief:
        """With a translation that is all correction multiplied by `factor`."""
        scaled = self._copy()
        _rescale(*scaled, factor)
        return scaled

    def without(self, errors: Errors, seconds: float) -> Belief:
        """With the parts that nobody measures coming to rest, after that long without evidence."""
        measured = np.repeat([error is not None for error in errors], 3)
        kept = np.maximum(measured, math.exp(-seconds / COASTS_S))
        return Belief(self.mean * np.r_[kept, True, measured], self.covariance)

    def _copy(self) -> Belief:
        return Belief(self.mean.copy(), self.covariance.copy())


@kernel
def write_prior(
    records: np.ndarray,
    which: int,
    mean: Float[np.ndarray, " 13"],
    covariance: Float[np.ndarray, "13 13"],
    present: Float[np.ndarray, " 13"],
    parallax_px: float,
    share: float,
) -> None:
    """A belief as the `Prior` of a step from `present`, in which the evidence has that `share` of
    its usual say.

    A gyro's bias mimics a shift of all inverse depths, so however sure each node is, their common
    level stays loose: the more, the larger the parallax.
    """
    prior, inverse = records[which], on_stack((_SEEN, _SEEN), np.float64)
    for a in range(_SEEN):
        for b in range(_SEEN):
            inverse[a, b] = covariance[a, b] * (INDEPENDENT * share)
    invert(inverse, _SEEN)
    for a in range(_SEEN):
        pull = 0.0
        for b in range(_SEEN):
            prior.precision[a, b] = inverse[a, b]
            pull += inverse[a, b] * (mean[b] - present[b])
        prior.pull[a] = pull
    prior.precision[_SEEN, _SEEN] = SHIFT / (1 + parallax_px**2)


@kernel
def _predict(mean: np.ndarray, covariance: np.ndarray, parts: Float[np.ndarray, "2 6"]) -> None:
    """For the angular and the linear part: what is kept of it, what its rate adds, and what is kept
    of that; then the noise of it, of both together, and of its rate."""
    for now in range(6):
        rate, part = now + _SEEN, parts[now // 3]
        mean[now], mean[rate] = part[0] * mean[now] + part[1] * mean[rate], part[2] * mean[rate]
        for k in range(_SIZE):
            covariance[now, k] = part[0] * covariance[now, k] + part[1] * covariance[rate, k]
            covariance[rate, k] *= part[2]
        for k in range(_SIZE):
            covariance[k, now] = part[0] * covariance[k, now] + part[1] * covariance[k, rate]
            covariance[k, rate] *= part[2]
        covariance[now, now] += part[3]
        covariance[now, rate] += part[4]
        covariance[rate, now] += part[4]
        covariance[rate, rate] += part[5]


@kernel
def _update(
    mean: np.ndarray,
    matrix: np.ndarray,
    present: np.ndarray,
    change: np.ndarray,
    seen: np.ndarray,
    bend_information: np.ndarray,
    bend_pull: np.ndarray,
    held: float,
    bend_s: float,
) -> None:
    """`matrix` is the covariance before and after, and its inverse in between."""
    invert(matrix, _SIZE)
    gain = BEND_INDEPENDENT * bend_s * BEND_VARIANCE / TIME_VARIANCE
    pull, rates = on_stack(6, np.float64), on_stack((6, 6), np.float64)
    for a in range(6):
        pull[a] = gain * bend_pull[a]
        for b in range(_SIZE):
            found = present[b] + (change[b] if b < _SEEN else 0.0)
            pull[a] += matrix[_SEEN + a, b] * (mean[b] - found)
        for b in range(6):
            matrix[_SEEN + a, _SEEN + b] += gain * bend_s * bend_information[a, b]
            rates[a, b] = matrix[_SEEN + a, _SEEN + b]
    invert(rates, 6)
    for a in range(6):
        mean[_SEEN + a] = present[_SEEN + a]
        for b in range(6):
            mean[_SEEN + a] += rates[a, b] * pull[b]

    per_shift = 1 / (abs(seen[_SEEN, _SEEN]) + held)
    for a in range(_SEEN):
        mean[a] = present[a] + change[a]
        for b in range(_SEEN):
            matrix[a, b] += INDEPENDENT * (seen[a, b] - per_shift * seen[a, _SEEN] * seen[b, _SEEN])
    invert(matrix, _SIZE)


@kernel
def _rescale(mean: np.ndarray, covariance: np.ndarray, factor: float) -> None:
    for axis in (3, 4, 5, 10, 11, 12):
        mean[axis] *= factor
        for k in range(_SIZE):
            covariance[axis, k] *= factor
            covariance[k, axis] *= factor

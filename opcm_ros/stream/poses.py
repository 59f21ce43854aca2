"""Twist from a sequence of poses."""

from __future__ import annotations

from collections import deque
from statistics import fmean

import cv2
import numpy as np
from numpy.typing import ArrayLike

from opcm_ros.core.types import Twist
from opcm_ros.stream.frames import Matrix, Mount, Vector, rotation_matrix
from opcm_ros.stream.kalman import KinematicFilter

MAX_GAP_NS = 1_000_000_000
# Spectral densities of jerk, in m^2/s^5 and rad^2/s^5: a brisk flight or a hand-held camera.
LINEAR_AGILITY = 3.0
ANGULAR_AGILITY = 100.0
# A pose that misses its prediction by this many deviations, and by this many metres or radians,
# has jumped: a loop was closed, or markers were confused. If that is frequent, it is noise.
JUMP_SIGMAS = 12.0
JUMP_SIZE = 0.03
MAX_JUMPS_IN_TEN = 2
_FIRST_VARIANCE = 1e-3**2


class PoseDifferentiator:
    """The camera's twist at each pose of its body, from that pose and earlier ones alone.

    Plain differences of motion capture are mostly noise, and an average of them lags. So a
    constant-acceleration filter smooths the poses, by as much as their own noise calls for.
    """

    def __init__(self, mount: Mount | None = None) -> None:
        self.mount = mount or Mount()
        self._last: tuple[int, Matrix] | None = None

    def add(self, t_ns: int, position: ArrayLike, rotation: ArrayLike) -> Twist | None:
        """Take the body's pose in the world: metres, and a matrix or (qx, qy, qz, qw).

        Returns None for the first pose, for a repeated stamp, and after a gap or a step back in
        time. A pose that is not finite gives a twist of NaN, so that the fault can be named.
        """
        t_ns, position = int(t_ns), np.asarray(position, np.float64)
        attitude = np.asarray(rotation, np.float64)
        if attitude.shape == (4,):
            attitude = rotation_matrix(attitude)
        if not (np.abs(position).max() < 1e9 and np.isfinite(attitude).all()):
            return self.mount.twist(t_ns, np.full(3, np.nan), np.full(3, np.nan), "pose")
        if self._last is not None and t_ns == self._last[0]:
            return None
        last, self._last = self._last, (t_ns, attitude)
        if last is None or not 0 < t_ns - last[0] <= MAX_GAP_NS:
            # Turns about the body's axes, summed: no attitude, but its rate is the body's.
            self._turned = np.zeros(3)
            self._linear = _Rate(position, LINEAR_AGILITY)
            self._angular = _Rate(self._turned, ANGULAR_AGILITY)
            return None
        dt_s = (t_ns - last[0]) * 1e-9
        self._turned = self._turned + rotation_vector(last[1].T @ attitude)
        linear = attitude.T @ self._linear.add(dt_s, position)
        return self.mount.twist(t_ns, linear, self._angular.add(dt_s, self._turned), "pose")


def rotation_vector(rotation: Matrix) -> Vector:
    """Axis times angle. OpenCV's own rounds angles below 1e-5 to zero, which a slow turn needs."""
    sine = 0.5 * (rotation - rotation.T)[(2, 0, 1), (1, 2, 0)]
    if np.trace(rotation) > 2.9999:
        return sine
    return cv2.Rodrigues(rotation)[0].ravel()


class _Rate:
    """The rate of a vector whose noise is not known beforehand."""

    def __init__(self, first: Vector, agility: float) -> None:
        self._filter = KinematicFilter(first, (_FIRST_VARIANCE**0.5, 100.0, 3.0), agility)
        self._recent = deque([(0.0, first)], maxlen=4)
        self._variances = deque([_FIRST_VARIANCE], maxlen=50)
        self._jumped: deque[bool] = deque(maxlen=10)

    def add(self, dt_s: float, value: Vector) -> Vector:
        t_s = self._recent[-1][0] + dt_s
        self._filter.advance(dt_s)
        self._jumped.append(
            bool(np.linalg.norm(value - self._filter.state[0]) > JUMP_SIZE)
            and self._filter.surprise(value, fmean(self._variances)) > JUMP_SIGMAS
        )
        if self._jumped[-1] and sum(self._jumped) <= MAX_JUMPS_IN_TEN:
            self._filter.state[0] = value
            self._recent = deque([(t_s, value)], maxlen=4)
            return self._filter.state[1]
        self._recent.append((t_s, value))
        if len(self._recent) == 4:
            self._variances.append(self._noise_variance())
        self._filter.correct(value, fmean(self._variances))
        return self._filter.state[1]

    def _noise_variance(self) -> float:
        """The third divided difference cancels a constant acceleration and leaves the noise."""
        t_s, values = map(np.array, zip(*self._recent, strict=True))
        weights = 1 / (t_s[:, None] - t_s + np.eye(4)).prod(axis=1)
        left = weights @ (values - values[0])
        return float(left @ left / (3 * weights @ weights)) + 1e-12

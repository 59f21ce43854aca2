"""A Kalman filter for the camera's velocity and for the length of the solver's unit.

The state is kept in that unit and not in metres. With k units to a metre, a velocity w, gravity
g and an accelerometer that reads f with a bias b, all in the turning optical frame,

    dw/dt = k f - b + g - angular x w

is linear, and so are both measurements: the solver's travel is w, and its depth is k times a
range. So the filter needs no first guess, and learns k only from what accelerations and ranges
really show. While they show nothing, k stays within its own error of zero.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from opcm_ros.core.kernels import subroutine
from opcm_ros.core.motion import Motion
from opcm_ros.stream.compiled import typed_kernel
from opcm_ros.stream.frames import Matrix, Vector

GRAVITY = 9.81
"""In m/s²."""

# Where each part of the state begins. The solver's errors last for several windows, so they are
# states too, of variance 1. So is the rate at which its unit drifts, in 1/s.
_VELOCITY, _GRAVITY, _BIAS, _UNITS, _DRIFT, _TRAVEL_ERROR, _DEPTH_ERROR = 0, 3, 6, 9, 10, 11, 14
_SIZE = 15

_MOST_UNITS = 3.0
"""To a metre, as a deviation before anything is known."""
_MOST_SPEED, _AGILITY = 10.0, 3.0
"""Deviations of the velocity in m/s, and of its change over a second that nothing measures."""
_FORCE_NOISE = 0.03
"""In m/s per root second: a small drone's vibration, and errors of gain and timing."""
_BIAS_SPREAD, _BIAS_WALK = 0.3, 0.01
"""In m/s², and that per root second. A DAVIS at rest reads gravity up to 0.3 too long."""
_UNIT_WALK, _DRIFT_SPREAD, _DRIFT_LASTS_S = 0.02, 0.02, 3.0
"""The unit's relative change per root second, and that of its steady part per second."""
_TRAVEL_LASTS_S, _DEPTH_LASTS_S, _TURN_LASTS_S = 0.2, 0.5, 1.5
"""How long an error of the solver's travel, depth and angular velocity persists."""
_TRAVEL_FLOOR = 0.01
"""No travel is better known than to this share of its length."""
_LASTING_SHARE = 0.7
"""Of the variance of its travel. The rest is new in each window."""
_DEPTH_SPREAD = 0.025
"""The lasting relative error of the depth on one ray."""
_QUIET, _QUIET_LASTS_S = 0.25, 0.15
"""An acceleration under this many m/s², smoothed over this long, is taken for noise."""
_UNMEASURED_TURN = 1.0
"""The variance of an angular velocity that is not known, in (rad/s)²."""
_GRAVITY_SLACK = 0.1
"""In m/s²: what an error of 8° in its direction does to gravity's length along that direction."""

MOST_SURPRISE = 16.0
"""A squared miss, in variances, that chance gives about once in a thousand windows."""


class InertialFilter:
    """Starts knowing nothing."""

    def __init__(self) -> None:
        self._state = np.zeros(_SIZE)
        lengths = [*[_MOST_SPEED] * 3, *[GRAVITY] * 3, *[_BIAS_SPREAD] * 3, 1.0]
        spreads = [*(_MOST_UNITS * length for length in lengths), _DRIFT_SPREAD, *[1.0] * 4]
        self._covariance = np.diag(np.square(spreads))
        self._acceleration = np.zeros(3)
        self._filter = self._state, self._covariance, np.empty((3, _SIZE, _SIZE))

    @property
    def units_per_metre(self) -> float:
        return float(self._state[_UNITS])

    @property
    def scale_error(self) -> float:
        """The relative deviation of that; infinite unless it is positive."""
        units = self.units_per_metre
        return math.sqrt(self._covariance[_UNITS, _UNITS]) / units if units > 0 else math.inf

    @property
    def reversed(self) -> bool:
        """Whether it is surely negative, as it is for an accelerometer of the wrong sign."""
        return self.units_per_metre < -6 * math.sqrt(self._covariance[_UNITS, _UNITS])

    @property
    def travel(self) -> Vector:
        """The velocity in units per second."""
        return self._state[:_GRAVITY]

    def linear(self) -> tuple[Vector, Vector]:
        """The velocity in m/s, and its variance. The scale must be known."""
        linear, variance = np.empty(3), np.empty(3)
        _in_metres(self._state, self._covariance, linear, variance)
        return linear, variance

    def advance(
        self, dt_s: float, before: Motion, after: Motion, force: Vector | None, slip: float
    ) -> None:
        """Move on from one window to the next.

        Args:
            force: The mean specific force between them, in m/s².
            slip: The variance that the unit's logarithm has gained beyond the usual.
        """
        (a, b, c), (x, y, z) = before.angular.tolist(), after.angular.tolist()
        angular = (a + x) / 2, (b + y) / 2, (c + z) / 2
        variance = min(sum(after.angular_variance.tolist()) / 3, _UNMEASURED_TURN)
        if math.isnan(angular[0]):
            angular, variance = (0.0, 0.0, 0.0), _UNMEASURED_TURN
        felt, force = (False, np.zeros(3)) if force is None else (True, force)
        slip += dt_s * _UNIT_WALK**2
        _advance(*self._filter, self._acceleration, dt_s, angular, variance, force, felt, slip)

    def see_travel(self, motion: Motion) -> float:
        """Take the solver's velocity. Returns the squared miss in variances, 3 on average."""
        travel, spread = motion.travel.astype(float), motion.travel_covariance.astype(float, "C")
        return _see_travel(*self._filter, travel, spread)

    def see_depth(self, units: float, metres: float, spread: float) -> bool:
        """Take one depth in both measures, with its relative noise. False if it is refused."""
        row = np.zeros(_SIZE)
        row[_UNITS], row[_DEPTH_ERROR] = metres, _DEPTH_SPREAD * units
        return _update(*self._filter, row, units, (spread * units) ** 2) <= MOST_SURPRISE

    def see_gravity(self) -> bool:
        """Hold gravity to its known length. False if that is far from what the filter found."""
        *gravity, _, _, _, units = self._state[_GRAVITY:_DRIFT].tolist()
        row, length = np.zeros(_SIZE), math.hypot(*gravity) + 1e-12
        row[_GRAVITY:_BIAS], row[_UNITS] = [part / length for part in gravity], -GRAVITY
        return _update(*self._filter, row, 0.0, (_GRAVITY_SLACK * units) ** 2) <= MOST_SURPRISE

    def change_unit(self, ratio: float) -> None:
        """There are now about `ratio` times as many units to a metre; the next travel says more."""
        gain = np.where(np.arange(_SIZE) < _DRIFT, ratio, 0.0)
        self._state *= gain
        fresh = np.where(gain, 0.0, 1.0)
        fresh[_DRIFT] = _DRIFT_SPREAD**2
        self._covariance *= np.outer(gain, gain)
        self._covariance += np.outer(self._state, self._state) + np.diag(fresh)


State = Float[np.ndarray, " size"]
Covariance = Float[np.ndarray, "size size"]
Room = Float[np.ndarray, "3 size size"]
Triple = tuple[float, float, float]
_FILTER = "f8[::1], f8[:, ::1], f8[:, :, ::1]"


@subroutine
def turn_back(angular: Triple, dt_s: float, turn: Matrix) -> None:
    """What a turn of the camera does to the vectors that it sees, by Rodrigues' formula."""
    rate = math.sqrt(angular[0] ** 2 + angular[1] ** 2 + angular[2] ** 2) + 1e-12
    sin, cos = math.sin(rate * dt_s), math.cos(rate * dt_s)
    for i in range(3):
        for j in range(3):
            turn[i, j] = (1 - cos) * angular[i] * angular[j] / rate**2
        turn[i, i] += cos
        turn[i, (i + 1) % 3] += sin * angular[(i + 2) % 3] / rate
        turn[i, (i + 2) % 3] -= sin * angular[(i + 1) % 3] / rate


@subroutine
def _transform(state: State, covariance: Covariance, step: Covariance, room: Room) -> None:
    """Apply a sparse matrix to the state and to both sides of the covariance, and empty it."""
    half, before = room[1], room[2, 0]
    for i in range(_SIZE):
        before[i], state[i] = state[i], 0.0
        for k in range(_SIZE):
            half[i, k] = 0.0
    for i in range(_SIZE):
        for j in range(_SIZE):
            if step[i, j]:
                state[i] += step[i, j] * before[j]
                for k in range(_SIZE):
                    half[k, i] += step[i, j] * covariance[j, k]
    for i in range(_SIZE):
        for k in range(_SIZE):
            covariance[i, k] = 0.0
        for j in range(_SIZE):
            if step[i, j]:
                for k in range(_SIZE):
                    covariance[i, k] += step[i, j] * half[j, k]
            step[i, j] = 0.0


@subroutine
def _set_noise_apart(
    state: State, recent: Vector, dt_s: float, step: Covariance, change: Vector
) -> None:
    """Move the change of velocity from `step` to `change` while it is mere noise.

    The solver does not see that noise, from which the filter would infer an ever smaller k.
    """
    units = state[_UNITS]
    for i in range(3):
        for j in range(_GRAVITY, _DRIFT):
            change[i] += step[i, j] * state[j]
        recent[i] += (change[i] / units - dt_s * recent[i]) / max(_QUIET_LASTS_S, dt_s)
    quiet = recent[0] ** 2 + recent[1] ** 2 + recent[2] ** 2 < _QUIET**2
    for i in range(3):
        change[i] *= quiet
        step[i, _UNITS] -= change[i] / units


@typed_kernel(f"{_FILTER}, f8[::1], f8, UniTuple(f8, 3), f8, f8[::1], b1, f8")
def _advance(
    state: State,
    covariance: Covariance,
    room: Room,
    recent_acceleration: Vector,
    dt_s: float,
    angular: Triple,
    angular_variance: float,
    force: Vector,
    felt: bool,
    slip: float,
) -> None:
    step, turn, half_turn, noise, change = room[0], room[1], room[1, 3:], room[2, 1], room[2, 2]
    turn_back(angular, dt_s, turn)
    turn_back(angular, dt_s / 2, half_turn)
    for i in range(_SIZE):
        noise[i] = change[i] = 0.0
        for j in range(_SIZE):
            step[i, j] = 0.0
    squared_units = state[_UNITS] ** 2 + covariance[_UNITS, _UNITS]
    for i in range(3):
        for j in range(3):
            step[i, j] = step[_GRAVITY + i, _GRAVITY + j] = turn[i, j]
            step[i, _GRAVITY + j] = felt * dt_s * turn[i, j]
            step[i, _BIAS + j] = -dt_s * felt * half_turn[i, j]
            step[i, _UNITS] += dt_s * half_turn[i, j] * force[j]
        step[_BIAS + i, _BIAS + i] = 1.0
        noise[i] = squared_units * dt_s * (_FORCE_NOISE if felt else _AGILITY) ** 2
        noise[_GRAVITY + i] = squared_units * dt_s * GRAVITY**2 * angular_variance * _TURN_LASTS_S
        noise[_BIAS + i] = squared_units * dt_s * _BIAS_WALK**2
    step[_UNITS, _UNITS] = 1.0
    for i in range(_DRIFT, _SIZE):
        lasts_s = _DEPTH_LASTS_S if i == _DEPTH_ERROR else _TRAVEL_LASTS_S
        step[i, i] = math.exp(-dt_s / (_DRIFT_LASTS_S if i == _DRIFT else lasts_s))
        noise[i] = (1 - step[i, i] ** 2) * (_DRIFT_SPREAD**2 if i == _DRIFT else 1.0)
    if state[_UNITS] ** 2 >= 4 * covariance[_UNITS, _UNITS]:
        _set_noise_apart(state, recent_acceleration, dt_s, step, change)
    _transform(state, covariance, step, room)
    for i in range(3):
        state[i] += change[i]

    # A drift of the unit stretches every length alike.
    stretch = dt_s * state[_DRIFT]
    for i in range(_SIZE):
        step[i, i] = 1.0
        covariance[i, i] += noise[i]
    for i in range(_DRIFT):
        step[i, i], step[i, _DRIFT] = 1 + stretch, dt_s * state[i]
    _transform(state, covariance, step, room)
    for i in range(_DRIFT):
        state[i] *= (1 + stretch) / (1 + 2 * stretch)  # The matrix has counted it twice.
    for i in range(_DRIFT):
        for j in range(_DRIFT):
            covariance[i, j] += slip * state[i] * state[j]


@typed_kernel(f"{_FILTER}, f8[::1], f8, f8")
def _update(
    state: State, covariance: Covariance, room: Room, row: State, value: float, variance: float
) -> float:
    """Take one measurement, unless its squared miss in variances is too large. Returns that."""
    shared = room[1, 0]
    for i in range(_SIZE):
        shared[i] = 0.0
        for j in range(_SIZE):
            shared[i] += covariance[i, j] * row[j]
        value -= row[i] * state[i]
        variance += row[i] * shared[i]
    if value**2 <= MOST_SURPRISE * variance:
        for i in range(_SIZE):
            state[i] += shared[i] * value / variance
            for j in range(i + 1):
                covariance[i, j] -= shared[i] * shared[j] / variance
                covariance[j, i] = covariance[i, j]
    return value**2 / variance


@typed_kernel(f"{_FILTER}, f8[::1], f8[:, ::1]")
def _see_travel(
    state: State, covariance: Covariance, room: Room, travel: Vector, spread: Matrix
) -> float:
    """One axis at a time, each freed of what its error shares with the axes before it."""
    axes, surprise = room[0], 0.0
    floor = _TRAVEL_FLOOR**2 * (travel[0] ** 2 + travel[1] ** 2 + travel[2] ** 2) + 1e-10
    for i in range(3):
        for k in range(_SIZE):
            axes[i, k] = k == i
        spread[i, i] += floor
        for j in range(i):
            shared = spread[i, 0] * axes[j, 0] + spread[i, 1] * axes[j, 1]
            for k in range(3):
                axes[i, k] -= shared * axes[j, k]
        variance = axes[i, 0] * spread[0, i] + axes[i, 1] * spread[1, i] + axes[i, 2] * spread[2, i]
        value = 0.0
        for k in range(3):
            axes[i, k] /= math.sqrt(variance)
            value += axes[i, k] * travel[k]
        axes[i, _TRAVEL_ERROR + i] = math.sqrt(_LASTING_SHARE)
        surprise += _update(state, covariance, room, axes[i], value, 1 - _LASTING_SHARE)
    return surprise


@typed_kernel("f8[::1], f8[:, ::1], f8[::1], f8[::1]")
def _in_metres(state: State, covariance: Covariance, linear: Vector, variance: Vector) -> None:
    units = state[_UNITS]
    for i in range(3):
        speed = linear[i] = state[i] / units
        spread = covariance[i, i] - 2 * speed * covariance[i, _UNITS]
        variance[i] = (spread + speed**2 * covariance[_UNITS, _UNITS]) / units**2

"""Metres for a camera without odometry, from its accelerometer and a rangefinder."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from opcm_ros.core.camera import Camera
from opcm_ros.core.motion import UNKNOWN_VARIANCE, Motion, Scale
from opcm_ros.stream.inertial import MOST_SURPRISE, InertialFilter
from opcm_ros.stream.rangefinder import Rangefinder
from opcm_ros.stream.readings import REACH_NS, Accelerometer, WindowReadings

_FOUND_BELOW, _LOST_ABOVE = 0.2, 0.3
"""The relative error at which the scale becomes known, and unknown again."""
_SEARCH_S = 5.0
"""A search starts over after this long. Noise alone slowly convinces it of a scale of zero."""
_DISPUTE_S = 0.2
"""For this long the filter may hold out against the solver's travel."""
_MISFIT_LASTS_S = 0.5
_PROBATION_S = 0.6
"""For this long an accelerometer must agree with the solver before it gives scale by itself.
Each time that it is caught out, this doubles, up to twice."""
_AT_ODDS = "set aside, since it is at odds with the events: check its axes and its unit"
_CREEP_M_S = 0.15
"""A camera this slow may be taken to stand still."""
_ODOMETRY_ERROR = 0.05
"""Relative, of the metre that odometry leaves behind when it stops."""


class ScaleTracker:
    """Follows the windows of one unbroken stream."""

    def __init__(self, camera: Camera) -> None:
        self._accelerometer, self._rangefinder = Accelerometer(), Rangefinder(camera)
        self._last: tuple[int, Motion] | None = None
        self._epoch, self._strikes, self._benched_s = 0, 0, 0.0
        self._felt_s = 0.0
        """How long the accelerometer has fed the present filter without a break."""
        self._blinded = False
        """Whether the events fell silent without the accelerometer feeling a stop."""
        self._restart()

    @property
    def notes(self) -> list[str]:
        """What was unusual of the last window's readings, each as `keyword: explanation`."""
        said = {"accelerometer": self._accelerometer.note, "range": self._rangefinder.note}
        if self._benched_s > 0 or (self._strikes > 1 and not self._known):
            said["accelerometer"] = _AT_ODDS
        return [f"{name}: {text}" for name, text in said.items() if text]

    def follow(
        self,
        middle_ns: int,
        motion: Motion,
        depth_along: Callable[[float, float], float],
        readings: WindowReadings,
        slip: float = 0.0,
    ) -> Scale:
        """The scale of the next window.

        Args:
            middle_ns: The window's middle, which its mean motion stands for.
            depth_along: The depth in the motion's unit on a normalised ray; NaN where unknown.
            slip: The variance that the unit's logarithm has just gained, beyond the usual.
        """
        last, self._last = self._last, (middle_ns, motion)
        if motion.metric:
            self._accelerometer.note = self._rangefinder.note = ""
            return Scale.of(motion)
        dt_s = 0.0
        if last is None or last[1].metric or not 0 <= middle_ns - last[0] <= REACH_NS:
            self._restart()
            self._epoch = motion.epoch
            if last is not None and last[1].metric and last[1].epoch == motion.epoch:
                self._filter.see_depth(1.0, 1.0, _ODOMETRY_ERROR)
                self._known = True
        elif middle_ns > last[0]:
            dt_s = (middle_ns - last[0]) * 1e-9
            force = self._accelerometer.mean_force(readings.forces, last[0], middle_ns)
            self._benched_s -= dt_s
            force = None if self._benched_s > 0 else force
            self._filter.advance(dt_s, last[1], motion, force, slip)
            self._felt_s = 0.0 if force is None else self._felt_s + dt_s

        self._blinded = motion.still and (self._blinded or self._surely_moves())
        unknown = math.isnan(motion.travel[0]) or motion.travel_covariance[0, 0] >= UNKNOWN_VARIANCE
        if unknown or self._blinded:
            return Scale()  # The filter coasts, to find the scale again at once.
        if motion.epoch != self._epoch:
            self._change_unit(motion)
        disputed = self._see_travel(motion, dt_s)
        if not self._rangefinder.feed(self._filter, readings, middle_ns, depth_along, self._known):
            self._restart()
        return self._conclude(motion, dt_s, disputed)

    def _restart(self) -> None:
        self._filter = InertialFilter()
        self._rangefinder.restart()
        self._known, self._misfit = False, 1.0
        self._searched_s = self._disputed_s = self._felt_s = 0.0

    def _surely_moves(self) -> bool:
        if not self._known or self._filter.scale_error > _LOST_ABOVE:
            return False
        linear, variance = self._filter.linear()
        return bool(linear @ linear > 9 * variance.sum() + _CREEP_M_S**2)

    def _distrust(self) -> None:
        """Start over. If the accelerometer is the likely cause, let a rangefinder work alone."""
        if self._felt_s:
            self._strikes = min(self._strikes + 1, 2)
            if self._strikes > 1 and self._rangefinder.vouches:
                self._benched_s = _SEARCH_S
        self._restart()

    def _change_unit(self, motion: Motion) -> None:
        """The velocity in metres goes on, and so measures the new unit, if the camera moves."""
        self._epoch = motion.epoch
        if self._known and np.isfinite(motion.heading).all():
            linear, variance = self._filter.linear()
            if variance.sum() < _LOST_ABOVE**2 * (linear @ linear):
                ratio = np.linalg.norm(motion.travel) / np.linalg.norm(self._filter.travel)
                self._filter.change_unit(float(ratio))
                return
        self._restart()

    def _see_travel(self, motion: Motion, dt_s: float) -> bool:
        """Returns whether the travel is at odds with what the filter expected."""
        surprise = self._filter.see_travel(motion)
        disputed = not surprise <= MOST_SURPRISE
        self._disputed_s = max(self._disputed_s + (dt_s if disputed else -dt_s), 0.0)
        share = min(dt_s / _MISFIT_LASTS_S, 1.0)
        self._misfit += share * (min(surprise, MOST_SURPRISE) / 3 - self._misfit)
        if self._disputed_s > _DISPUTE_S or math.isnan(surprise):
            self._distrust()
            self._filter.see_travel(motion)
        return disputed

    def _conclude(self, motion: Motion, dt_s: float, disputed: bool) -> Scale:
        # Where the filter's misses exceed its own variances, so do its errors.
        misfit = max(self._misfit, 1.0)
        error = self._filter.scale_error * math.sqrt(misfit)
        vouched = self._rangefinder.vouches or self._felt_s > _PROBATION_S * 2**self._strikes
        self._known = error < _LOST_ABOVE if self._known else vouched and error < _FOUND_BELOW
        self._searched_s = 0.0 if self._known else self._searched_s + dt_s
        if self._searched_s > _SEARCH_S:
            self._restart()
        elif self._felt_s > _PROBATION_S and (
            not self._filter.see_gravity() if self._known else self._filter.reversed
        ):
            self._distrust()
        elif self._known and self._felt_s > _SEARCH_S:
            self._strikes = 0
        if not self._known:
            return Scale.of(motion)
        metres = 1 / self._filter.units_per_metre
        linear, variance = self._filter.linear()
        variance *= misfit
        if motion.still:
            return Scale(metres, np.zeros(3), variance + linear**2)
        # Over flat ground a gyro's bias passes for travel, and no averaging takes that out.
        variance = np.maximum(variance, metres**2 * motion.travel_covariance.diagonal())
        if disputed:
            variance += (metres * motion.travel - linear) ** 2
        return Scale(metres, linear, variance)

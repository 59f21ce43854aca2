"""Which ranges give scale: those that the camera sees, that are new, and that fit the rest."""

from __future__ import annotations

import math
from collections.abc import Callable

from opcm_ros.core.camera import Camera
from opcm_ros.core.readings import Range
from opcm_ros.stream.inertial import InertialFilter
from opcm_ros.stream.readings import WindowReadings

_NOISE_M, _NOISE_SHARE = 0.015, 0.015
"""Of one range held against one depth: the rangefinder's part and the solver's."""
_AGEING = 0.2
"""The relative error that a range gains in a second, for all that the camera may have done."""
_STUCK_S = 1.0
_MOST_CREDIT_S = 3.0
"""Ranges are refused for as long as they agreed before, up to this. Then the scale is wrong."""


class Rangefinder:
    """Feeds a filter at most one range a window."""

    def __init__(self, camera: Camera) -> None:
        self.note = ""
        """What was unusual of the last range."""
        rays, row, column = camera.rays, camera.height // 2, camera.width // 2
        self._left, self._right = rays[row, 0, 0], rays[row, -1, 0]
        self._top, self._bottom = rays[0, column, 1], rays[-1, column, 1]
        self._distance, self._since_ns, self._newest_ns = 0.0, 0, -(2**62)
        self.restart()

    def restart(self) -> None:
        """The filter is a new one."""
        self._spent, self._credit_s, self._taken = False, 0.0, 0

    @property
    def vouches(self) -> bool:
        """Whether more than one range stands behind the filter's scale."""
        return self._taken > 1

    def feed(
        self,
        scale: InertialFilter,
        readings: WindowReadings,
        now_ns: int,
        depth_along: Callable[[float, float], float],
        known: bool,
    ) -> bool:
        """Offer the newest range. False if the ranges have outvoted the filter's scale."""
        samples, beam = readings.ranges, readings.beam
        if isinstance(samples, str) or beam is None:
            self.note = f"set aside, since {samples}" if samples else ""
            return True
        newest = -1 if samples.t_ns[-1] <= now_ns else -2
        t_ns, distance = int(samples.t_ns[newest]), float(samples.values[newest, 0])
        if t_ns == self._newest_ns:
            return True
        step_s, self._newest_ns = min(abs(t_ns - self._newest_ns) * 1e-9, 0.1), t_ns
        # A rangefinder that sticks repeats itself, so a value counts once, from when it came.
        if distance != self._distance:
            self._distance, self._since_ns, self._spent = distance, t_ns, False
        age_s, self.note = (now_ns - self._since_ns) * 1e-9, ""
        if not distance:
            self.note = "set aside, since it measures nothing"
        elif (spot := self._spot(beam, distance)) is None:
            self.note = "" if known else "set aside, since the camera does not see what it measures"
        elif age_s > _STUCK_S:
            self.note = f"set aside, since it is stuck at {distance:.2f} m"
        elif self._spent:
            self._taken += 1
        elif (units := depth_along(*spot[:2])) > 0:
            # The depth is that of now, and the camera has since come nearer.
            units += float(scale.travel[2]) * (now_ns - t_ns) * 1e-9
            spread = math.hypot(_NOISE_M / distance, _NOISE_SHARE, _AGEING * age_s)
            self._spent = scale.see_depth(units, spot[2], spread)
            self._taken += self._spent
            self._credit_s += step_s if self._spent else -step_s
            self._credit_s = min(self._credit_s, _MOST_CREDIT_S)
            if not self._spent:
                self.note = f"set aside, since {distance:.2f} m is at odds with the camera's depth"
        return self._credit_s >= 0

    def _spot(self, beam: Range, distance: float) -> tuple[float, float, float] | None:
        """The normalised ray and the depth of what was measured, if it is in view."""
        x, y, z = (beam.origin + distance * beam.direction).tolist()
        if z > 0 and self._left < x / z < self._right and self._top < y / z < self._bottom:
            return x / z, y / z, z
        return None

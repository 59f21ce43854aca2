"""The camera's own motion over a window, as the solver has found it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

UNKNOWN_VARIANCE = 1e6
"""Of a velocity that nothing is known of, in (m/s)² or (rad/s)²."""
_HEADING_SIGMAS = 3.0
"""A travel that is fewer deviations than this from zero has no direction."""


def _unknown() -> Float[np.ndarray, " 3"]:
    return np.full(3, np.nan)


@dataclass(frozen=True, eq=False)
class Motion:
    """Means over the window, in the optical frame of the raw camera. The default knows nothing.

    Images show translation only up to scale. So unless `metric`, lengths are in a *unit* that the
    remembered depth carries from window to window, and that drifts slowly.
    """

    angular: Float[np.ndarray, " 3"] = field(default_factory=_unknown)
    """Radians per second, the gyro's bias taken out."""
    angular_variance: Float[np.ndarray, " 3"] = field(
        default_factory=lambda: np.full(3, UNKNOWN_VARIANCE)
    )
    travel: Float[np.ndarray, " 3"] = field(default_factory=_unknown)
    """Linear velocity in units per second."""
    travel_covariance: Float[np.ndarray, "3 3"] = field(
        default_factory=lambda: UNKNOWN_VARIANCE * np.eye(3)
    )
    """Given the unit, so without the error of that."""
    metric: bool = False
    """Whether odometry has made the unit a metre."""
    epoch: int = 0
    """Changes whenever the unit is chosen anew."""
    still: bool = False
    """Whether the camera was seen to stand still. `travel` is then zero."""

    @property
    def heading(self) -> Float[np.ndarray, " 3"]:
        """The unit direction of travel; NaN without parallax."""
        speed = np.linalg.norm(self.travel)
        if speed**2 > _HEADING_SIGMAS**2 * np.trace(self.travel_covariance) / 3:
            return self.travel / speed
        return _unknown()


@dataclass(frozen=True, eq=False)
class Scale:
    """What makes a `Motion` metric. The default knows nothing."""

    metres_per_unit: float = np.nan
    linear: Float[np.ndarray, " 3"] = field(default_factory=_unknown)
    """Metres per second, in the optical frame of the raw camera."""
    linear_variance: Float[np.ndarray, " 3"] = field(
        default_factory=lambda: np.full(3, UNKNOWN_VARIANCE)
    )

    @staticmethod
    def of(motion: Motion) -> Scale:
        """What a window shows by itself: odometry's metres, or a standstill, which needs none."""
        if not (motion.metric or motion.still):
            return Scale()
        unit = 1.0 if motion.metric else np.nan
        return Scale(unit, motion.travel, motion.travel_covariance.diagonal())

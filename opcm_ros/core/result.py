"""What the estimator gives for one window."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Float32

from opcm_ros.core.maps import WindowMaps
from opcm_ros.core.motion import Motion, Scale


@dataclass(frozen=True, eq=False)
class FlowResult:
    """Dense flow over one window. All images share its pixels: raw ones, or rectified ones."""

    t_start_ns: int
    t_end_ns: int
    """The window, on the events' clock."""
    stamp_ns: int
    """The window's end in ROS time."""
    flow: Float32[np.ndarray, "height width 2"]
    """Mean image velocity in px/s (x right, y down) of the point at a pixel at the start."""
    prior: str
    """The prior in use: `rigid`, `gyro`, `linear`, `paper` or `none`."""
    notes: tuple[str, ...]
    """What was unusual, each as `keyword: explanation`."""
    solve_ms: float
    """All the work from decoded events and twist to `flow`."""
    stage_ms: Mapping[str, float]
    """Its parts, for profiling. Their names depend on the solver and are no interface."""
    _maps: WindowMaps
    _scale: Scale

    @property
    def status(self) -> str:
        """`ok`, or the notes joined by semicolons."""
        return "; ".join(self.notes) or "ok"

    @property
    def angular(self) -> Float[np.ndarray, " 3"]:
        """The camera's angular velocity in rad/s, the gyro's bias taken out; NaN if unknown."""
        return self._maps.view.rotation @ self._motion.angular

    @property
    def heading(self) -> Float[np.ndarray, " 3"]:
        """The unit direction of travel; NaN without parallax."""
        return self._maps.view.rotation @ self._motion.heading

    @property
    def linear(self) -> Float[np.ndarray, " 3"]:
        """The camera's velocity in m/s; NaN while its scale is unknown, zero at a standstill."""
        return self._maps.view.rotation @ self._scale.linear

    @property
    def twist_variance(self) -> Float[np.ndarray, " 6"]:
        """Of `linear` and then `angular`; very large for a part that is unknown."""
        parts = self._scale.linear_variance, self._motion.angular_variance
        return np.concatenate([self._maps.view.rotation**2 @ part for part in parts])

    @cached_property
    def error_bound(self) -> Float32[np.ndarray, "height width"] | None:
        """In px/s: the true flow is this near `flow` nine times in ten. Fast solver only."""
        return self._maps.error_bound()

    @cached_property
    def confidence(self) -> Float32[np.ndarray, "height width"] | None:
        """From 0 to 1, by `error_bound`. It and the next three are None unless prior is rigid."""
        return self._maps.confidence()

    @cached_property
    def depth(self) -> Float32[np.ndarray, "height width"] | None:
        """The point's z in metres at the window's start; NaN where it cannot be known."""
        return self._maps.depth(self._scale.metres_per_unit)

    @cached_property
    def time_to_contact(self) -> Float32[np.ndarray, "height width"] | None:
        """Depth over forward speed, in s; infinite where it comes no nearer, NaN if unknown."""
        return self._maps.time_to_contact()

    @cached_property
    def moving(self) -> Bool[np.ndarray, "height width"] | None:
        """Where things move by themselves."""
        return self._maps.moving()

    @cached_property
    def orientation_linear(self) -> Float32[np.ndarray, "height width 2"]:
        """Unit direction of the flow that translation causes; zero without that velocity."""
        return self._maps.orientation("linear")

    @cached_property
    def orientation_angular(self) -> Float32[np.ndarray, "height width 2"]:
        """Unit direction of the flow that rotation causes; zero without that velocity."""
        return self._maps.orientation("angular")

    @cached_property
    def event_image(self) -> Float32[np.ndarray, "height width"]:
        """Count of the window's events, where they fired."""
        return self._maps.event_image()

    @cached_property
    def warped_image(self) -> Float32[np.ndarray, "height width"]:
        """Count of the same events, moved along the flow to the window's start."""
        return self._maps.warped_image()

    def points(self, min_confidence: float = 0.5) -> Float32[np.ndarray, "n 3"]:
        """Confident depth in metres, in the images' optical frame at the window's end."""
        return self._maps.points(min_confidence, self._scale.metres_per_unit)

    @property
    def _motion(self) -> Motion:
        return self._maps.solution.motion

    def _scaled(self, scale: Scale) -> FlowResult:
        """The same result, with `linear` and `depth` in the metres that `scale` gives."""
        return replace(self, _scale=scale)

"""What the estimator gives for one window."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.maps import WindowMaps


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

    @property
    def status(self) -> str:
        """`ok`, or the notes joined by semicolons."""
        return "; ".join(self.notes) or "ok"

    @cached_property
    def confidence(self) -> Float32[np.ndarray, "height width"] | None:
        """From 0 to 1. Like `depth` and `moving`, None unless the configured prior is rigid."""
        return self._maps.confidence()

    @cached_property
    def depth(self) -> Float32[np.ndarray, "height width"] | None:
        """The point's z in metres at the window's start; NaN where it cannot be known."""
        return self._maps.depth()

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
        return self._maps.points(min_confidence)

"""What a solver returns, and the images that are made from it on demand."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.motion import Motion
from opcm_ros.core.orientation import orientation_map
from opcm_ros.core.types import Window
from opcm_ros.core.view import View

if TYPE_CHECKING:
    from opcm_ros.core.fast.scene_maps import SceneMaps


@dataclass(frozen=True, eq=False)
class Solution:
    """The fields are those of `FlowResult`."""

    flow: Float32[np.ndarray, "height width 2"]
    prior: str
    notes: tuple[str, ...] = ()
    scene: SceneMaps | None = None
    mapped: bool = False
    """Whether the scene's depth, confidence and movers are given out."""
    motion: Motion = field(default_factory=Motion)


@dataclass(frozen=True, eq=False)
class WindowMaps:
    """The on-demand side of a `FlowResult`. It shares nothing with the solver that made it."""

    view: View
    window: Window
    solution: Solution

    @property
    def _scene(self) -> SceneMaps | None:
        return self.solution.scene if self.solution.mapped else None

    def error_bound(self) -> np.ndarray | None:
        return self.solution.scene.error_bound() if self.solution.scene else None

    def confidence(self) -> np.ndarray | None:
        return self._scene.confidence() if self._scene else None

    def depth(self, metres_per_unit: float) -> np.ndarray | None:
        return self._scene.depth() * np.float32(metres_per_unit) if self._scene else None

    def time_to_contact(self) -> np.ndarray | None:
        if self._scene is None:
            return None
        forward = np.float32(self.view.rotation[2] @ self.solution.motion.travel)
        with np.errstate(divide="ignore"):
            return self._scene.depth() / np.maximum(forward, np.float32(0))

    def moving(self) -> np.ndarray | None:
        return self._scene.moving() if self._scene else None

    def points(self, min_confidence: float, metres_per_unit: float) -> np.ndarray:
        if self._scene is None or np.isnan(metres_per_unit):
            return np.empty((0, 3), np.float32)
        return self._scene.points(min_confidence) * np.float32(metres_per_unit)

    def orientation(self, kind: str) -> np.ndarray:
        velocity = self.window.mean_velocity(kind, since=self.window.start_phase)
        turned = None if velocity is None else self.view.rotation @ velocity
        return orientation_map(self.view.camera, kind, turned)

    def event_image(self) -> np.ndarray:
        return count_events(self._events[0], self.solution.flow.shape[:2])

    def warped_image(self) -> np.ndarray:
        flow = self.solution.flow
        return count_events(warp_to_start(*self._events, flow), flow.shape[:2])

    @cached_property
    def _events(self) -> tuple[Float32[np.ndarray, "n 2"], Float32[np.ndarray, " n"]]:
        """The window's own events: output pixels, and seconds since its start."""
        window, start = self.window, np.float32(self.window.start_phase)
        own = slice(int(np.searchsorted(window.phase, start)), None)
        pixels = self.view.event_pixels[window.y[own], window.x[own]]
        return pixels, (window.phase[own] - start) * np.float32(window.span_s)


def warp_to_start(
    pixels: Float[np.ndarray, "n 2"],
    seconds: Float[np.ndarray, " n"],
    flow: Float[np.ndarray, "height width 2"],
) -> Float[np.ndarray, "n 2"]:
    """Slide events back along the flow. It is indexed by where they started, hence two rounds."""
    height, width = flow.shape[:2]
    start = pixels
    for _ in range(2):
        col, row = (start + 0.5).astype(np.int32).T
        at = row.clip(0, height - 1) * width + col.clip(0, width - 1)
        start = pixels - seconds[:, None] * flow.reshape(-1, 2).take(at, axis=0)
    return start


def count_events(
    pixels: Float[np.ndarray, "n 2"], shape: tuple[int, ...]
) -> Float32[np.ndarray, "height width"]:
    """How many events are nearest to each pixel. Those outside the image are left out."""
    col, row = np.floor(pixels + 0.5).astype(np.int64).T
    inside = (col >= 0) & (col < shape[1]) & (row >= 0) & (row < shape[0])
    counts = np.bincount((row * shape[1] + col)[inside], minlength=shape[0] * shape[1])
    return counts.reshape(shape).astype(np.float32)

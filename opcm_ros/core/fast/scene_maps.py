"""A track in the output's pixels: flow at once, and the other maps on demand.

Flow is worked out on a *lattice* with four points to a node, and interpolated from there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.fast import bound, doubt
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.lattice import Lattice, spread
from opcm_ros.core.fast.redraw import redraw, unblend
from opcm_ros.core.fast.state import INVERSE_DEPTH, MOVER, RESIDUAL_X, RESIDUAL_Y
from opcm_ros.core.fast.track import Track
from opcm_ros.core.kernels import kernel
from opcm_ros.core.motion import Motion
from opcm_ros.core.view import View

MOVING_S = 0.015
"""Evidence from which a mover is marked: about a window's."""
UNEXPLAINED = 0.35
"""Share of a still surface's residual that is given out. With a calibrated lens, most is noise."""


@dataclass(frozen=True, eq=False)
class SceneMaps:
    view: View
    canvas: Canvas
    lattice: Lattice
    track: Track
    motion: Motion

    def flow(self) -> Float32[np.ndarray, "height width 2"] | None:
        """In px/s; None if the solver has diverged."""
        if self.track.still and not self.track.informed and np.isfinite(self.track.nearness):
            return np.zeros((self.view.camera.height, self.view.camera.width, 2), np.float32)
        moved, finite = self._lattice_flow
        return self._draw(moved) if finite else None

    def error_bound(self) -> Float32[np.ndarray, "height width"]:
        return self._enlarge(self._bound)

    def confidence(self) -> Float32[np.ndarray, "height width"]:
        return self._confidence(self.error_bound())

    def depth(self) -> Float32[np.ndarray, "height width"]:
        """In the unit of the track's twist."""
        known = self._known.astype(np.float32)
        x, y = self.lattice.rays[:2]
        a, b, c = self.lattice.rotation[2]
        share, near = self._draw(known), self._draw(known * self._values[0] / (a * x + b * y + c))
        kept = (share > 0.5) & (near > 0) & ~self.moving()
        return np.divide(share, near, out=np.full_like(near, np.nan), where=kept)

    def moving(self) -> Bool[np.ndarray, "height width"]:
        return self._draw(self._values[3]) > 0.5

    def points(self, min_confidence: float) -> Float32[np.ndarray, "n 3"]:
        """One for each point of the lattice; the depth map has no finer detail."""
        sure = self._confidence(self._bound)
        kept = self._known & (self._values[3] < 0.5) & (sure >= min_confidence)
        x, y, z = self._ends[:, kept]
        z = z / self._values[0, kept]
        return np.column_stack([x * z, y * z, z])

    @cached_property
    def _values(self) -> Float32[np.ndarray, "4 rows cols"]:
        """On the lattice: inverse depth, the residual, and whether it moves."""
        report, (rows, cols) = self.track.report, self.canvas.shape
        nodes = report.scene[: MOVER + 1].copy()
        kept = UNEXPLAINED if self.view.sensor.calibrated else 1.0
        _prepare(nodes, self.track.rescale, self.track.informed, kept)
        values = np.empty((4, 2 * rows, 2 * cols), np.float32)
        spread(nodes, values)
        unblend(nodes, report.outlines, values)
        return values

    @cached_property
    def _ends(self) -> Float32[np.ndarray, "3 rows cols"]:
        """At the window's end: each point's ray in the output's frame, and z over its first z."""
        return self.lattice.ends(self._values, self.track.path[0][-1], self.track.window.length_s)

    @cached_property
    def _lattice_flow(self) -> tuple[Float32[np.ndarray, "rows cols 2"], bool]:
        return self.lattice.flow(self._ends, self.track.window.length_s)

    @cached_property
    def _bound(self) -> Float32[np.ndarray, "rows cols"]:
        return bound.error_bound(self.canvas, self.track, self._lattice_flow[0])

    @cached_property
    def _known(self) -> Bool[np.ndarray, "rows cols"]:
        known = doubt.depth_known(self.canvas, self.track, self.motion).reshape(self.canvas.shape)
        return known.repeat(2, axis=0).repeat(2, axis=1) & (self._values[0] > 0)

    def _confidence(self, px_s: np.ndarray) -> np.ndarray:
        return bound.confidence(px_s * np.float32(self.track.window.length_s / self.canvas.zoom))

    def _draw(self, lattice: np.ndarray) -> np.ndarray:
        """Enlarged, with sharp outlines."""
        image = self._enlarge(lattice)
        redraw(np.atleast_3d(lattice), self.track.report.outlines, np.atleast_3d(image))
        return image

    def _enlarge(self, lattice: np.ndarray) -> np.ndarray:
        return cv2.resize(lattice, (self.view.camera.width, self.view.camera.height))


@kernel
def _prepare(
    nodes: Float32[np.ndarray, "4 nodes"], rescale: float, informed: bool, kept: float
) -> None:
    """From the first rows of a scene to the values that are drawn. Noise shows no mover."""
    for n in range(nodes.shape[1]):
        nodes[INVERSE_DEPTH, n] *= np.float32(rescale)
        share = informed * (1.0 if nodes[MOVER, n] > 0 else kept)
        nodes[RESIDUAL_X, n] *= share
        nodes[RESIDUAL_Y, n] *= share
        nodes[MOVER, n] = informed & (nodes[MOVER, n] > MOVING_S)

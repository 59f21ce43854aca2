"""A track in the output's pixels: flow at once, and the other maps on demand.

Flow is worked out on a *lattice* with four points to a node, and interpolated from there.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.camera import turn_rays
from opcm_ros.core.fast import doubt
from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import NEAREST_Z, project
from opcm_ros.core.fast.redraw import redraw, unblend
from opcm_ros.core.fast.state import MOVER
from opcm_ros.core.fast.track import Track
from opcm_ros.core.kernels import kernel
from opcm_ros.core.motion import Motion
from opcm_ros.core.view import View

MOVING_S = 0.015
"""Evidence from which a mover is marked: about a window's."""
STILL_RIM_CELLS = 0.7
"""Added around a mover at a standstill. A still background makes no events that would show where it
begins, so a mover keeps its faint parts and its shadow."""


class Lattice(NamedTuple):
    """What stays the same for a camera."""

    pixels: Float32[np.ndarray, "2 rows cols"]
    rays: Float32[np.ndarray, "6 rows cols"]
    """Normalised x and y in the raw optical frame; their change with canvas x, and with y."""
    rotation: Float32[np.ndarray, "3 3"]
    """From the raw optical frame into the output's."""

    @staticmethod
    def fit(view: View, canvas: Canvas) -> Lattice:
        rows, cols = (2 * count for count in canvas.shape)
        cell = np.array([view.camera.width / cols, view.camera.height / rows])[:, None, None]
        pixels = (np.mgrid[:rows, :cols][::-1] + 0.5) * cell - 0.5
        x, y = np.moveaxis(
            turn_rays(view.camera.unproject(np.dstack(pixels)), view.rotation.T), -1, 0
        )
        lens, nudge = canvas.grid.lens.astype(float), 1e-6
        nudged = np.array([project(lens, x + nudge, y), project(lens, x, y + nudge)])
        jacobian = np.moveaxis((nudged - project(lens, x, y)) / nudge, (0, 1), (2, 3))
        inverse = np.moveaxis(np.linalg.inv(jacobian).reshape(rows, cols, 4), -1, 0)
        parts = pixels, [x, y, *inverse], view.rotation
        return Lattice._make(np.array(part, np.float32, order="C") for part in parts)


@dataclass(frozen=True, eq=False)
class SceneMaps:
    view: View
    canvas: Canvas
    lattice: Lattice
    track: Track
    motion: Motion

    def flow(self) -> Float32[np.ndarray, "height width 2"] | None:
        """In px/s; None if the solver has diverged."""
        moved = self._lattice_flow
        return self._draw(moved) if np.abs(moved).max() < 1e9 else None

    def error_bound(self) -> Float32[np.ndarray, "height width"]:
        return self._enlarge(self._bound)

    def confidence(self) -> Float32[np.ndarray, "height width"]:
        return doubt.confidence(
            self.error_bound() * np.float32(self.track.window.length_s / self.canvas.zoom)
        )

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
        sure = doubt.confidence(
            self._bound * np.float32(self.track.window.length_s / self.canvas.zoom)
        )
        kept = self._known & (self._values[3] < 0.5) & (sure >= min_confidence)
        x, y, z = self._ends[:, kept]
        z = z / self._values[0, kept]
        return np.column_stack([x * z, y * z, z])

    @cached_property
    def _values(self) -> Float32[np.ndarray, "4 rows cols"]:
        """On the lattice: inverse depth, the residual, and whether it moves."""
        report, (rows, cols) = self.track.report, self.canvas.shape
        nodes = report.scene[: MOVER + 1].copy()
        nodes[0] *= self.track.rescale
        nodes[MOVER] = nodes[MOVER] > MOVING_S
        nodes[1:] *= self.track.informed
        values = np.empty((4, 2 * rows, 2 * cols), np.float32)
        for field, out in zip(nodes.reshape(4, rows, cols), values, strict=True):
            cv2.resize(field, out.shape[::-1], out)
        unblend(nodes, report.outlines, values)
        return values

    @cached_property
    def _ends(self) -> Float32[np.ndarray, "3 rows cols"]:
        """At the window's end: each point's ray in the output's frame, and z over its first z."""
        values, track = self._values, self.track
        pose = track.path[0][-1]
        turn = self.lattice.rotation @ pose[:9].reshape(3, 3).T
        ends = np.empty((3, *values.shape[1:]), np.float32)
        seconds = np.float32(track.window.length_s)
        _move(
            self.lattice.rays.reshape(6, -1),
            values.reshape(4, -1),
            turn,
            pose[9:],
            seconds,
            ends.reshape(3, -1),
        )
        return ends

    @cached_property
    def _lattice_flow(self) -> Float32[np.ndarray, "rows cols 2"]:
        with np.errstate(all="ignore"):
            x, y = self.view.camera.project(*self._ends[:2])
            moved = cv2.merge([x - self.lattice.pixels[0], y - self.lattice.pixels[1]])
            return moved * np.float32(1 / self.track.window.length_s)

    @cached_property
    def _bound(self) -> Float32[np.ndarray, "rows cols"]:
        return doubt.error_bound(self.canvas, self.track, self._lattice_flow)

    @cached_property
    def _outlines(self) -> Float32[np.ndarray, "3 links"]:
        report = self.track.report
        if not self.track.still:
            return report.outlines
        front, back, cut = report.outlines
        silent = report.scene[MOVER].take(back.astype(int), mode="clip") <= 0
        return np.stack([front, back, cut + np.float32(STILL_RIM_CELLS) * silent])

    @cached_property
    def _known(self) -> Bool[np.ndarray, "rows cols"]:
        known = doubt.depth_known(self.canvas, self.track, self.motion).reshape(self.canvas.shape)
        return known.repeat(2, axis=0).repeat(2, axis=1) & (self._values[0] > 0)

    def _draw(self, lattice: np.ndarray) -> np.ndarray:
        """Enlarged, with sharp outlines."""
        image = self._enlarge(lattice)
        redraw(np.atleast_3d(lattice), self._outlines, np.atleast_3d(image))
        return image

    def _enlarge(self, lattice: np.ndarray) -> np.ndarray:
        return cv2.resize(lattice, (self.view.camera.width, self.view.camera.height))


@kernel
def _move(
    rays: np.ndarray,
    values: np.ndarray,
    turn: np.ndarray,
    place: np.ndarray,
    seconds: np.float32,
    ends: np.ndarray,
) -> None:
    tx, ty, tz = place[0], place[1], place[2]
    for n in range(rays.shape[1]):
        u, v, depth = values[1, n] * seconds, values[2, n] * seconds, values[0, n]
        c = np.float32(1) - depth * tz
        a = rays[0, n] - depth * tx + (rays[2, n] * u + rays[4, n] * v) * c
        b = rays[1, n] - depth * ty + (rays[3, n] * u + rays[5, n] * v) * c
        z = max(turn[2, 0] * a + turn[2, 1] * b + turn[2, 2] * c, np.float32(NEAREST_Z))
        ends[0, n] = (turn[0, 0] * a + turn[0, 1] * b + turn[0, 2] * c) / z
        ends[1, n] = (turn[1, 0] * a + turn[1, 1] * b + turn[1, 2] * c) / z
        ends[2, n] = z

"""The readout in the output's pixels: flow at once; confidence, depth and movers on demand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from jaxtyping import Bool, Float32

from opcm_ros.core.fast.canvas import Canvas
from opcm_ros.core.fast.geometry import project
from opcm_ros.core.fast.state import Readout
from opcm_ros.core.view import View

_INVERSE_DEPTH, _CONFIDENCE, _KNOWN, _MOVING = range(4)


@dataclass(frozen=True, eq=False)
class SceneMaps:
    view: View
    canvas: Canvas
    readout: Readout

    def flow(self, window_s: float) -> Float32[np.ndarray, "height width 2"] | None:
        """In px/s; None if the solver has diverged."""
        x, y, _ = self.readout.ends
        if self.view.rectify:
            x, y, z = self._in_view(x, y, np.ones_like(x))
            x, y = x / z, y / z
        with np.errstate(all="ignore"):
            moved = cv2.merge(self.view.camera.project(x, y)) - self.canvas.lattice_pixels
            moved *= np.float32(self.readout.belief / window_s)
        return self._enlarge(moved) if np.abs(moved).max() < 1e9 else None

    def confidence(self) -> Float32[np.ndarray, "height width"]:
        return self._maps[_CONFIDENCE].clip(0, 1)

    def error_bound(self) -> Float32[np.ndarray, "height width"]:
        return np.sqrt(1 / self.confidence().clip(1e-4) - 1) * np.float32(10)

    def depth_along(self, x: float, y: float) -> float:
        col, row = np.float32(project(self.canvas.grid.lens, x, y)) / self.canvas.cell_px
        maps = self._look_up(col.reshape(1, 1), row.reshape(1, 1))
        return float(_depth(maps, np.ones((1, 1), np.float32))[0, 0])

    def depth(self) -> Float32[np.ndarray, "height width"]:
        x, y = self.canvas.grid.lattice
        z_ratio = self._in_view(x, y, self.readout.starts[2])[2]
        return _depth(self._maps, self._enlarge(z_ratio))

    def moving(self) -> Bool[np.ndarray, "height width"]:
        return self._maps[_MOVING] > 1

    def points(self, min_confidence: float) -> Float32[np.ndarray, "n 3"]:
        """One for each point of the lattice; the depth map has no finer detail."""
        maps, (x, y, z_ratio) = self._look_up(*self.readout.starts[:2]), self.readout.ends
        z = _depth(maps, z_ratio)
        kept = np.isfinite(z) & (maps[_CONFIDENCE] >= min_confidence)
        return np.column_stack(self._in_view(x[kept], y[kept], z[kept]))

    @cached_property
    def _maps(self) -> list[np.ndarray]:
        return self._look_up(*map(self._enlarge, self.readout.starts[:2]))

    def _look_up(self, col: np.ndarray, row: np.ndarray) -> list[np.ndarray]:
        return [
            cv2.remap(field, col, row, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
            for field in self.readout.maps
        ]

    def _enlarge(self, lattice: np.ndarray) -> np.ndarray:
        return cv2.resize(lattice, (self.view.camera.width, self.view.camera.height))

    def _in_view(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        """The point at depth z on the raw camera's ray (x, y), in the output's optical frame."""
        return [z * (a * x + b * y + c) for a, b, c in self.view.rotation.tolist()]


def _depth(maps: list[np.ndarray], z_ratio: np.ndarray) -> np.ndarray:
    """A mover's parallax cannot be told from its own motion, so it has no depth."""
    known = (maps[_KNOWN] > 1) & (maps[_MOVING] <= 1) & (maps[_INVERSE_DEPTH] > 0)
    return np.divide(z_ratio, maps[_INVERSE_DEPTH], out=np.full_like(z_ratio, np.nan), where=known)

"""Where the solver works: an ideal view from the window's start, and a grid of nodes.

The canvas has a lens of its own, the division model, fitted to the real one. That has a closed
form, and keeps a wide-angle image about as large as the sensor, where a pinhole canvas would have
three times the pixels. The nodes are evenly spaced in the output's pixels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Float32, Int

from opcm_ros.core.camera import Camera, turn_rays
from opcm_ros.core.errors import InputError
from opcm_ros.core.fast.geometry import MARGIN_PX, project
from opcm_ros.core.view import View, coarseness

Field = Any
"""An array: NumPy's for the `cpu` back end, JAX's for the `portable` one."""

SLOPE_NODES = 2.0
"""Radius over which the slope of inverse depth is averaged."""
BACKDROP_NODES = 5.0
"""Radius of the smooth depth by which events are warped: it follows a floor, but not a pole."""
STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, -1), (-1, 1))
"""Rows and columns to each neighbour in `Grid.near`."""
_WIDEST_CELL_PX = 16
"""That a patch can cover. Wider cells get a canvas of half the size."""


class Grid(NamedTuple):
    """The arrays that stay the same for a camera. Nodes are numbered row after row."""

    lens: Float[Field, " 4"]
    rays: Float[Field, "2 nodes"]
    """Normalised coordinates in the raw optical frame."""
    at: Float[Field, "2 nodes"]
    """Canvas pixels."""
    places: Float[Field, "2 nodes"]
    """Column and row on the grid."""
    sensed: Float[Field, "2 nodes"]
    """Where the sensor sees each node, as a column and row of a like grid laid over the sensor."""
    per_px: Float[Field, " 2"]
    """Columns and rows of the grid in one canvas pixel."""
    per_angular: Float[Field, "3 2 nodes"]
    """Flow in canvas px/s for 1 rad/s about each axis."""
    per_linear: Float[Field, "3 2 nodes"]
    """Flow in canvas px/s for 1 m/s along each axis, at a depth of 1 m."""
    near: Int[Field, "8 nodes"]
    """Each node's neighbours; beyond the grid's edge, itself."""
    down: Float[Field, "2 rows rows"]
    across: Float[Field, "2 cols cols"]
    """Gaussian means over `SLOPE_NODES` and over `BACKDROP_NODES`: `down @ image @ across`."""


@dataclass(frozen=True, eq=False)
class Canvas:
    """The canvas of one camera: its size in pixels, and its grid as NumPy arrays."""

    width: int
    height: int
    zoom: int
    """Sensor pixels in one of its own."""
    cell_px: float
    """Spacing of the nodes, in its own pixels."""
    shape: tuple[int, int]
    """Rows and columns of nodes."""
    grid: Grid
    event_rays: Float32[np.ndarray, "height width 2"]
    """Normalised coordinates of each pixel of the sensor."""

    @property
    def backdrop_shift(self) -> int:
        """Events look up the backdrop in an image whose pixels are `1 << this` of the sensor's."""
        return self.zoom.bit_length()

    @property
    def backdrop_size(self) -> tuple[int, int]:
        """Its width and height."""
        height, width = (-(-side >> self.backdrop_shift) for side in self.event_rays.shape[:2])
        return width, height

    @staticmethod
    def fit(view: View, cell_px: int) -> Canvas:
        camera = view.sensor
        spacing = cell_px * coarseness(camera)
        zoom = coarseness(camera) * (1 + (cell_px > _WIDEST_CELL_PX))
        some = camera.pixels[::4, ::4], camera.rays[::4, ::4]
        lens = np.array([(camera.fx + camera.fy) / 2 / zoom, _fit_bend(camera, *some), 0.0, 0.0])
        covered = np.array(project(lens, *some[1].reshape(-1, 2).T))
        low, high = covered.min(axis=1), covered.max(axis=1)
        sides = np.array([camera.width, camera.height])
        if not (high - low < 3 * sides / zoom).all():
            raise InputError(
                "the calibration's distortion cannot be undone at the edge of the image: "
                "calibrate again with the target in the corners, or with the equidistant model"
            )
        size = np.ceil(high - low + 2 * MARGIN_PX).astype(int)
        lens[2:] = (size - low - high) / 2

        cols, rows = counts = np.maximum(np.round(sides / spacing), 3).astype(int)
        cell = (sides / counts)[:, None]
        places = np.mgrid[:rows, :cols].reshape(2, -1)
        # The points that `cv2.resize` takes a small image's pixels to stand for.
        pixels = (places[::-1] + 0.5) * cell - 0.5
        x, y = turn_rays(view.camera.unproject(pixels.T), view.rotation.T).T
        one, zero, nudge = np.ones_like(x), np.zeros_like(x), 1e-6
        at = np.array(project(lens, x, y))
        jacobian = (
            np.array([project(lens, x + nudge, y), project(lens, x, y + nudge)]) - at
        ) / nudge
        angular = np.array([[x * y, 1 + y * y], [-1 - x * x, -x * y], [y, -x]])
        linear = np.array([[-one, zero], [zero, -one], [x, y]])
        floats = (
            lens,
            (x, y),
            at,
            places[::-1],
            (np.array(camera.project(x, y)) + 0.5) / cell - 0.5,
            zoom / cell[:, 0],
            np.einsum("kin,ijn->kjn", angular, jacobian),
            np.einsum("kin,ijn->kjn", linear, jacobian),
        )
        near = [
            np.ravel_multi_index(places + np.array(step)[:, None], (rows, cols), "clip")
            for step in STEPS
        ]
        arrays = [np.array(array, np.float32, order="C") for array in floats]
        across = np.ascontiguousarray(_means(cols).swapaxes(1, 2))
        grid = Grid._make([*arrays, np.array(near, np.int32), _means(rows), across])
        return Canvas(
            *(int(size[0]), int(size[1]), zoom, spacing / zoom, (int(rows), int(cols)), grid),
            camera.rays.astype(np.float32),
        )


def _fit_bend(camera: Camera, pixels: np.ndarray, rays: np.ndarray) -> float:
    """Least squares for k in r_raw = r (1 - k r_raw²). A pincushion lens gets a flat canvas."""
    raw = np.linalg.norm((pixels - (camera.cx, camera.cy)) / (camera.fx, camera.fy), axis=-1)
    ideal = np.linalg.norm(rays, axis=-1)
    return max(0.0, float(((1 - raw / (ideal + 1e-12)) * raw**2).sum() / (raw**4).sum()))


def _means(count: int) -> Float32[np.ndarray, "2 count count"]:
    apart = np.subtract.outer(*[np.arange(count)] * 2)
    weights = np.exp(-0.5 * (apart / np.array([SLOPE_NODES, BACKDROP_NODES])[:, None, None]) ** 2)
    weights[weights < 1e-6] = 0  # Denormal numbers are slow.
    return (weights / weights.sum(axis=2, keepdims=True)).astype(np.float32)

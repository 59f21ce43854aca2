"""Where the solver works: an ideal view from the middle of the span, with a grid of nodes on it.

The canvas has a lens of its own, the division model, fitted to the real one. It and its inverse
have closed forms, and it keeps a wide-angle image about as large as the sensor, where a pinhole
canvas would have three times the pixels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Float32

from opcm_ros.core.camera import Camera, turn_rays
from opcm_ros.core.errors import InputError
from opcm_ros.core.fast.geometry import project, unproject
from opcm_ros.core.view import View

Field = Any
"""A float32 array: NumPy's for the `cpu` back end, JAX's for the `portable` one."""

LATTICE_PX = 8
"""Spacing of the output pixels at which flow is worked out; the rest are interpolated."""


class Grid(NamedTuple):
    """The arrays that stay the same for a camera."""

    lens: Float[Field, " 4"]
    cell_px: Any
    nodes: Float[Field, "2 rows cols"]
    """Canvas pixels of the nodes."""
    rays: Float[Field, "2 rows cols"]
    """Their normalised coordinates."""
    per_angular: Float[Field, "3 2 rows cols"]
    """Flow in canvas px/s for 1 rad/s about each axis."""
    per_linear: Float[Field, "3 2 rows cols"]
    """Flow in canvas px/s for 1 m/s along each axis, at a depth of 1 m."""
    seen: Float[Field, "2 2"]
    """Lowest and highest canvas pixel that the sensor covers."""
    lattice: Float[Field, "2 lattice_rows lattice_cols"]
    """Normalised coordinates, in the raw optical frame, of the output's lattice."""


@dataclass(frozen=True, eq=False)
class Canvas:
    """The canvas of one camera: its size in pixels, and its grid as NumPy arrays."""

    width: int
    height: int
    cell_px: int
    grid: Grid
    event_rays: Float32[np.ndarray, "height width 2"]
    """Normalised coordinates of each pixel of the sensor."""
    lattice_pixels: Float32[np.ndarray, "lattice_rows lattice_cols 2"]

    @staticmethod
    def fit(view: View, cell_px: int) -> Canvas:
        camera = view.sensor
        lens = np.array([(camera.fx + camera.fy) / 2, _fit_bend(camera), 0.0, 0.0])
        covered = np.array(project(lens, *camera.rays.reshape(-1, 2).T))
        low, high = covered.min(axis=1), covered.max(axis=1)
        if not (high - low < 3 * np.array([camera.width, camera.height])).all():
            raise InputError(
                "the calibration's distortion cannot be undone at the edge of the image: "
                "calibrate again with the target in the corners, or with the equidistant model"
            )
        size = (np.ceil((high - low + 2) / cell_px) * cell_px).astype(int)
        lens[2:] = (size - low - high) / 2

        nodes = np.array(np.meshgrid(*(np.arange(0.0, side + 1, cell_px) for side in size)))
        x, y = unproject(lens, *nodes)
        one, zero, nudge = np.ones_like(x), np.zeros_like(x), 1e-6
        centre = np.array(project(lens, x, y))
        jacobian = np.array([project(lens, x + nudge, y), project(lens, x, y + nudge)]) - centre
        angular = np.array([[x * y, 1 + y * y], [-1 - x * x, -x * y], [y, -x]])
        linear = np.array([[-one, zero], [zero, -one], [x, y]])
        pixels = _lattice_pixels(view.camera)
        lattice = turn_rays(view.camera.unproject(pixels), view.rotation.T)
        arrays = (
            lens,
            cell_px,
            nodes,
            (x, y),
            np.einsum("kirc,ijrc->kjrc", angular, jacobian / nudge),
            np.einsum("kirc,ijrc->kjrc", linear, jacobian / nudge),
            (low + lens[2:], high + lens[2:]),
            np.moveaxis(lattice, -1, 0),
        )
        grid = Grid._make(np.array(array, np.float32, order="C")[()] for array in arrays)
        return Canvas(
            int(size[0]),
            int(size[1]),
            cell_px,
            grid,
            camera.rays.astype(np.float32),
            pixels.astype(np.float32),
        )


def _fit_bend(camera: Camera) -> float:
    """Least squares for k in r_raw = r (1 - k r_raw²). A pincushion lens gets a flat canvas."""
    raw = np.linalg.norm((camera.pixels - (camera.cx, camera.cy)) / (camera.fx, camera.fy), axis=-1)
    ideal = np.linalg.norm(camera.rays, axis=-1)
    return max(0.0, float(((1 - raw / (ideal + 1e-12)) * raw**2).sum() / (raw**4).sum()))


def _lattice_pixels(camera: Camera) -> Float[np.ndarray, "lattice_rows lattice_cols 2"]:
    """The points that `cv2.resize` takes a small image's pixels to stand for."""
    axes = []
    for side in (camera.width, camera.height):
        count = -(-side // LATTICE_PX)
        axes.append((np.arange(count) + 0.5) * side / count - 0.5)
    return np.dstack(np.meshgrid(*axes))
